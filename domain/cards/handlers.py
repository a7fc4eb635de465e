"""The application's handlers, their order, and which cards each is for."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import FIELDS
from erstwhile.domain.cards.director import STAGES
from erstwhile.domain.cards.draft import Action
from erstwhile.domain.errors import DefinitionError, unknown

Function = Callable[[Any, Any], object]


@dataclass(frozen=True)
class Handler:
    """An empty limit is no limit. Types, names and right parts are held as keys."""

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
        for what, given, known in (
            ("action", self.actions, ("create", "update", "delete")),
            ("field", self.changed, FIELDS),
        ):
            if strange := given.difference(known):
                raise DefinitionError(str(unknown(what, min(strange), known)))

    def concerns(self, action: Action) -> bool:
        """Whether every limit but the predicate lets this action through."""
        key = names.key(action.card.name)
        facts = (
            (self.actions, action.kind),
            (self.types, names.key(action.card.type)),
            (self.names, key),
            (self.rights, key.rpartition("+")[2] if "+" in key else None),
        )
        unchanged = (
            self.changed and action.kind == "update" and self.changed.isdisjoint(action.changing)
        )
        return not unchanged and all(not limit or fact in limit for limit, fact in facts)


class Handlers:
    """By stage, in the order that they run."""

    def __init__(self) -> None:
        self.by_stage: list[list[Handler]] = [[] for _ in STAGES]

    def add(self, stage: str, handler: Handler, before: str | None, after: str | None) -> None:
        """Add a handler last, or next to one that is already there."""
        if stage not in STAGES:
            raise DefinitionError(str(unknown("stage", stage, STAGES)))
        handlers = self.by_stage[STAGES.index(stage)]
        known = [other.name for other in handlers]
        for neighbour in (before, after):
            if neighbour is not None and neighbour not in known:
                raise DefinitionError(str(unknown(f"handler of {stage}", neighbour, known)))
        earliest = known.index(after) + 1 if after else 0
        place = known.index(before) if before else earliest if after else len(known)
        if place < earliest:
            raise DefinitionError(
                f"{handler.name} cannot be both before {before} and after {after}"
            )
        handlers.insert(place, handler)

    def check(self, skip: Collection[str], request: Collection[str]) -> None:
        """Refuse to skip or to request a handler that does not allow it."""
        every = [handler for handlers in self.by_stage for handler in handlers]
        for what, given, known in (
            ("skippable handler", skip, {h.name for h in every if h.skippable}),
            ("handler that runs on request", request, {h.name for h in every if h.on_request}),
        ):
            if strange := set(given) - known:
                raise unknown(what, min(strange), known)

    def due(
        self, stage: int, action: Action, skip: Collection[str], request: Collection[str]
    ) -> Iterator[Handler]:
        """The handlers for an action.

        Each is judged when its turn comes, on the card as it then is.
        """
        for handler in self.by_stage[stage]:
            skipped = handler.skippable and handler.name in skip
            if (
                not skipped
                and (not handler.on_request or handler.name in request)
                and handler.concerns(action)
            ):
                yield handler
