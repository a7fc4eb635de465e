"""The application's handlers, their order, and which cards each is for."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import STAGES, Action, Draft, HandlerChoice
from erstwhile.domain.cards.card import FIELDS, Card, Kind
from erstwhile.domain.errors import DefinitionError, unknown

Function = Callable[[Any, Any], object]


@dataclass(frozen=True, kw_only=True)
class Handler:
    """An empty limit is no limit. Types, names and right parts are held as their looks."""

    function: Function
    name: str
    actions: frozenset[str]
    types: frozenset[str]
    names: frozenset[str]
    rights: frozenset[str]
    changed: frozenset[str]
    when: Function | None
    skippable: bool
    on_request: bool

    def __post_init__(self) -> None:
        _require_defined("action", self.actions, get_args(Kind))
        _require_defined("field", self.changed, FIELDS)

    def is_chosen(self, choice: HandlerChoice) -> bool:
        """Whether the caller's `skip` and `request` let it run."""
        if self.skippable and self.name in choice.skip:
            return False
        return not self.on_request or self.name in choice.request

    def concerns(self, action: Action) -> bool:
        """Whether every limit but the predicate lets this action through."""
        if self.actions and action.kind not in self.actions:
            return False
        # Also as it was, or a rename or a new type would get a card past its lock.
        if not (self._is_for(action.card) or (action.before and self._is_for(action.before))):
            return False
        if self.changed and action.kind == "update":
            return not self.changed.isdisjoint(action.changing)
        return True

    def _is_for(self, card: Card | Draft) -> bool:
        if self.types and names.look(card.type) not in self.types:
            return False
        if self.names and names.look(card.name) not in self.names:
            return False
        return not self.rights or _right_part_key(card.name) in self.rights


class Handlers:
    """The registered handlers, by stage, in the order that they run."""

    def __init__(self) -> None:
        self._by_stage: list[list[Handler]] = [[] for _ in STAGES]

    def add(self, stage: str, handler: Handler, *, before: str | None, after: str | None) -> None:
        """Add a handler last, or next to one that is already there."""
        _require_defined("stage", [stage], STAGES)
        handlers = self._by_stage[STAGES.index(stage)]
        known = [other.name for other in handlers]
        for neighbour in (before, after):
            if neighbour is not None:
                _require_defined(f"handler of {stage}", [neighbour], known)
        if before and after and known.index(before) <= known.index(after):
            raise DefinitionError(
                f"{handler.name} cannot be both before {before} and after {after}"
            )
        if before:
            handlers.insert(known.index(before), handler)
        elif after:
            handlers.insert(known.index(after) + 1, handler)
        else:
            handlers.append(handler)

    def check(self, choice: HandlerChoice) -> None:
        """Refuse to skip or to request a handler that does not allow it."""
        every = [handler for handlers in self._by_stage for handler in handlers]
        skippable = {handler.name for handler in every if handler.skippable}
        if strange := set(choice.skip) - skippable:
            raise unknown("skippable handler", min(strange), skippable)
        on_request = {handler.name for handler in every if handler.on_request}
        if strange := set(choice.request) - on_request:
            raise unknown("handler that runs on request", min(strange), on_request)

    def names(self) -> list[str]:
        """Those of every stage's handlers."""
        return [handler.name for handlers in self._by_stage for handler in handlers]

    def any_in(self, stage: int) -> bool:
        """Whether a stage has a handler, for whichever cards."""
        return bool(self._by_stage[stage])

    def due(self, stage: int, action: Action) -> Iterator[Handler]:
        """The handlers for an action.

        Each is judged when its turn comes, on the card as it then is.
        """
        for handler in self._by_stage[stage]:
            if handler.is_chosen(action.choice) and handler.concerns(action):
                yield handler


def _right_part_key(name: str) -> str | None:
    """Only a compound has a right part."""
    _, plus, right = names.look(name).rpartition("+")
    return right if plus else None


def _require_defined(what: str, given: Collection[str], known: Sequence[str]) -> None:
    if strange := [name for name in given if name not in known]:
        raise DefinitionError(str(unknown(what, min(strange), known)))
