"""Orders the nine stages over a tree of cards. It knows nothing of stores or handlers."""

from collections.abc import Iterator, Sequence
from typing import Generic, Protocol, Self, TypeVar

from erstwhile.domain.cards.stages import FINALIZE, NOT_STARTED, STORE, VALIDATE
from erstwhile.domain.errors import LimitExceeded

MAX_DEPTH = 32


class Stop(BaseException):
    """Ends a card quietly. Not an Exception, so that a handler's own `except` lets it by."""


class Node:
    """A card's place in an act. `depth` is given for a main card, and follows for a subcard."""

    def __init__(self, parent: Self | None = None, depth: int = 0) -> None:
        self.parent = parent
        self.children: list[Self] = []
        self.depth: int = parent.depth + 1 if parent else depth
        self.stage = NOT_STARTED  # the last one that it has entered
        self.dropped = False  # it is no longer a part of the act
        self.stopped = False  # its remaining handlers are skipped
        if self.depth > MAX_DEPTH:
            raise LimitExceeded(f"subcards and subsaves may nest {MAX_DEPTH} deep")
        if parent is not None:
            parent.children.append(self)

    def tree(self) -> Iterator[Self]:
        """This card and its subcards, depth first, without those that were dropped."""
        if not self.dropped:
            yield self
            for child in self.children:
                yield from child.tree()

    def drop(self) -> None:
        """Take this card and its subcards out of the act."""
        for node in list(self.tree()):
            node.dropped = True


N = TypeVar("N", bound=Node)


class Steps(Protocol[N]):
    """What is done to a card as it passes through the stages."""

    def handle(self, node: N, /) -> None:
        """Run a card's own handlers for its present stage."""

    def validated(self, node: N, /) -> None:
        """Raise if this card or its subcards have errors."""

    def prerequisites(self, node: N, /) -> Sequence[N]:
        """Attach the cards that must be stored before this one, and return them."""

    def write(self, node: N, /) -> None:
        """Store a card."""


class StageRunner(Generic[N]):
    """Each stage runs once for each card: its own handlers, then its subcards, depth first."""

    def __init__(self, steps: Steps[N]) -> None:
        self._steps = steps

    def advance(self, node: N, upto: int) -> None:
        """Bring a card and its subcards up to a stage, through any that they have missed."""
        while node.stage < upto and not node.dropped:
            node.stage += 1
            self._enter(node)
            # The list grows when a handler attaches a card, and the loop reaches that one too.
            for child in node.children:
                self.advance(child, node.stage)
            # Errors wait until all that is being validated together has been.
            if node.stage == VALIDATE and (node.parent is None or node.parent.stage > VALIDATE):
                self._steps.validated(node)

    def _enter(self, node: N) -> None:
        try:
            if not node.stopped:
                self._steps.handle(node)
        except Stop:
            node.stopped = True
            if node.stage < FINALIZE:
                node.drop()
                return
        if node.stage == STORE:
            for needed in self._steps.prerequisites(node):
                self.advance(needed, STORE)
            self._steps.write(node)
