"""The actions of one act."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any
from uuid import uuid4

from erstwhile.cards.stored_cards import StoredCards
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import FIELDS, Card, Kind
from erstwhile.domain.errors import InvalidInput, LimitExceeded, NotFound

MAX_CARDS = 10_000
_NO_ATTRIBUTES: Mapping[str, Any] = MappingProxyType({})


class ActionList:
    """An act's actions, in the order that they were added. One with no parent is a main action."""

    def __init__(self, stored: StoredCards) -> None:
        self._stored = stored
        self._actions: list[Action] = []
        self._by_name: dict[str, Action] = {}
        self._by_id: dict[str, Action] = {}
        self.depth = 0  # at which a new main action starts, which is deeper inside a handler

    def count(self) -> int:
        """How many actions there are, dropped ones included."""
        return len(self._actions)

    def since(self, start: int) -> list[Action]:
        """The actions that were added after the first `start`."""
        return self._actions[start:]

    def drop_since(self, start: int) -> None:
        """Drop all but the first `start` actions, since their attempt has failed."""
        for action in self._actions[start:]:
            action.dropped = True
        del self._actions[start:]

    def mains(self) -> Iterator[Action]:
        """The main actions, with those that are added while the caller loops."""
        return (action for action in self._actions if action.parent is None)

    def add(
        self,
        kind: Kind,
        name: str,
        *,
        card: Card | None,
        parent: Action | None = None,
        attributes: Mapping[str, Any] = _NO_ATTRIBUTES,
    ) -> Action:
        """Add an action on `card`, or on a new one, with its subcards."""
        subcards = _subcards(name, attributes)
        if len(self._actions) + len(subcards) >= MAX_CARDS:
            raise LimitExceeded(f"an act may touch {MAX_CARDS:,} cards")
        action = Action(
            kind=kind,
            id=card.id if card else uuid4().hex,
            given_name=name,
            before=None if kind == "create" else card,
            parent=parent,
            depth=self.depth,
        )
        self._actions.append(action)
        self._by_id[action.card.id] = action
        self._index_name(action)
        action.on_rename = self._index_name
        for field, value in attributes.items():
            left_as_it_is = field in FIELDS and value is None
            if field != "subcards" and not left_as_it_is:
                action.change(field, value)
        for subcard_name, subcard_attributes in subcards.items():
            self.attach(action, subcard_name, subcard_attributes)
        return action

    def _index_name(self, action: Action) -> None:
        self._by_name[names.key(action.card.name)] = action

    def attach(self, parent: Action, name: str, attributes: Mapping[str, Any]) -> Action:
        """Add a subcard: an update if it exists, else a create, or with `delete=True` a delete."""
        if self.pending_named(names.clean(name, parent.card.name)):
            raise InvalidInput(f"the card {name!r} is already in this act")
        # A relative subcard of a card that is being renamed is still stored under the old name.
        stored_parent_name = parent.card.name
        if parent.before and parent.after is None:
            stored_parent_name = parent.before.name
        card = self._stored.latest(names.clean(name, stored_parent_name))
        exists = card is not None and card.state == "live"
        if isinstance(attributes, Mapping) and attributes.get("delete"):
            if not exists:
                raise NotFound(f"there is no card {name!r} to delete")
            return self.add("delete", name, card=card, parent=parent)
        kind: Kind = "update" if exists else "create"
        return self.add(kind, name, card=card, parent=parent, attributes=attributes)

    def pending_named(self, name: str) -> Action | None:
        """The pending action whose card is to have this name."""
        key = names.key(name)
        action = self._by_name.get(key)
        # The index keeps the names that an action had earlier.
        if action and action.is_pending and names.key(action.card.name) == key:
            return action
        return None

    def pending_on(self, card: Card) -> Action | None:
        """The pending action on a card."""
        action = self._by_id.get(card.id)
        return action if action and action.is_pending else None


def _subcards(name: str, attributes: object) -> Mapping[str, Any]:
    if isinstance(attributes, Mapping):
        subcards = attributes.get("subcards") or {}
        if isinstance(subcards, Mapping):
            return subcards
    raise InvalidInput(f"the attributes and subcards of {name!r} must be mappings")
