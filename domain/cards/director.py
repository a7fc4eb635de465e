"""Orders the nine stages over a tree of cards. It knows nothing of stores or handlers."""

from collections.abc import Iterator, Sequence
from typing import Generic, Protocol, Self, TypeVar

from erstwhile.domain.errors import LimitExceeded

STAGES = (
    *("initialize", "prepare_to_validate", "validate"),
    *("prepare_to_store", "store", "finalize"),
    *("integrate", "after_integrate", "integrate_with_delay"),
)
VALIDATE, PREPARE_TO_STORE, STORE, FINALIZE, INTEGRATE, AFTER_INTEGRATE, DELAYED = range(2, 9)
MAX_DEPTH = 32


class Stop(BaseException):
    """Ends a card quietly. Not an Exception, so that a handler's own `except` lets it by."""


class Node:
    """A card in an act. `stage` is the last one that it has entered."""

    def __init__(self, parent: Self | None = None, depth: int = 0) -> None:
        self.parent, self.stage = parent, -1
        self.depth: int = parent.depth + 1 if parent else depth
        self.children: list[Self] = []
        self.dropped = self.stopped = False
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


class Stagehand(Protocol[N]):
    """Does the work that the director orders."""

    def handle(self, node: N) -> None:
        """Run a card's own handlers for its present stage."""

    def validated(self, node: N) -> None:
        """Raise if this card or its subcards have errors."""

    def prerequisites(self, node: N) -> Sequence[N]:
        """Attach the cards that must be stored before this one, and return them."""

    def write(self, node: N) -> None:
        """Store a card."""


class Director(Generic[N]):
    """Each stage runs once for each card: its own handlers, then its subcards, depth first."""

    def __init__(self, hand: Stagehand[N]) -> None:
        self._hand = hand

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
                self._hand.validated(node)

    def _enter(self, node: N) -> None:
        try:
            if not node.stopped:
                self._hand.handle(node)
        except Stop:
            node.stopped = True
            if node.stage < FINALIZE:
                return node.drop()
        if node.stage == STORE:
            for needed in self._hand.prerequisites(node):
                self.advance(needed, STORE)
            self._hand.write(node)
