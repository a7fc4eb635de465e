"""The actions of one act, and whether their cards may have the names that they give them."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any
from uuid import uuid4

from erstwhile.cards.stored_cards import StoredCards
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Action, HandlerChoice, Incarnation
from erstwhile.domain.cards.card import FIELDS, Card, Kind
from erstwhile.domain.errors import InvalidInput, LimitExceeded, NotFound

MAX_CARDS = 10_000
_NO_ATTRIBUTES: Mapping[str, Any] = MappingProxyType({})


class ActionList:
    """An act's actions, in the order that they were added. One with no parent is a main action."""

    def __init__(self, stored: StoredCards, choice: HandlerChoice) -> None:
        self._stored = stored
        self._actions: list[Action] = []
        self._by_name: dict[str, dict[str, Action]] = {}  # and then by workspace
        self._by_id: dict[str, Action] = {}
        # What a new main action starts with. Inside a handler, both follow from that one's action.
        self.depth = 0
        self.choice = choice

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

    def create(
        self,
        name: str,
        *,
        workspace: str | None = None,
        parent: Action | None = None,
        attributes: Mapping[str, Any] = _NO_ATTRIBUTES,
    ) -> Action:
        """Add a new card. It gets the id of one that was deleted under its name in its place."""
        whole = names.clean(name, parent.card.name if parent else "")
        workspace = self._place_for(whole) if workspace is None else workspace
        card = self._stored.deleted_in(workspace, whole)
        if card is None or self.pending_on(card):
            card = Card(id=uuid4().hex, workspace=workspace)
        return self.add("create", name, card=card, parent=parent, attributes=attributes)

    def _place_for(self, name: str) -> str:
        """The caller's, but a compound stays in the workspace of the card that it is below."""
        scope = self._stored.scope
        while scope.tenant and not scope.workspace and (name := names.left_part(name)):
            places = set(self._pending_by_place(name))
            places = places or {card.workspace or "" for card in self._stored.candidates(name)}
            if places:
                return places.pop() if len(places) == 1 else ""
        return scope.workspace

    def add(
        self,
        kind: Kind,
        name: str,
        *,
        card: Card,
        parent: Action | None = None,
        attributes: Mapping[str, Any] = _NO_ATTRIBUTES,
    ) -> Action:
        """Add an action on a card, with its subcards. A new card is at version 0."""
        subcards = _subcards(name, attributes)
        if len(self._actions) + len(subcards) >= MAX_CARDS:
            raise LimitExceeded(f"an act may touch {MAX_CARDS:,} cards")
        action = Action(
            kind=kind,
            id=card.id,
            given_name=name,
            before=None if kind == "create" else card,
            workspace=card.workspace or "",
            choice=parent.choice if parent else self.choice,
            parent=parent,
            depth=self.depth,
        )
        if kind == "create" and card.version > 0:
            action.enters = Incarnation(first_version=card.version + 1)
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
        self._by_name.setdefault(names.key(action.card.name), {})[action.workspace] = action

    def attach(self, parent: Action, name: str, attributes: Mapping[str, Any]) -> Action:
        """Add a subcard: an update if it exists, else a create, or with `delete=True` a delete."""
        whole = names.clean(name, parent.card.name)
        card, workspace = self._stored_subcard(parent, name)
        if self.pending_named(workspace, whole):
            raise InvalidInput(f"the card {name!r} is already in this act")
        if card and (other := self.pending_on(card)):
            if names.is_among(other.card.name, [card.name]) or name.strip().startswith("+"):
                raise InvalidInput(f"the card {name!r} is already in this act")
            card = None  # It gives the name up, so this is a new card, such as a redirect.
        if isinstance(attributes, Mapping) and attributes.get("delete"):
            if card is None:
                raise NotFound(f"there is no card {name!r} to delete")
            return self.add("delete", name, card=card, parent=parent)
        if card is None:
            return self.create(name, workspace=workspace, parent=parent, attributes=attributes)
        return self.add("update", name, card=card, parent=parent, attributes=attributes)

    def _stored_subcard(self, parent: Action, name: str) -> tuple[Card | None, str]:
        """The card that a subcard's name means, if it exists, and its place either way."""
        if name.strip().startswith("+"):
            # Below a card that is being renamed, it is still stored under the old name.
            left = parent.before.name if parent.before and not parent.after else parent.card.name
            workspace = self._stored.scope.workspace or parent.workspace
            card = self._stored.seen_from(workspace, names.clean(name, left))
            if card is None and not workspace and parent.before:
                card = self._stored.live(names.clean(name, left))
        else:
            card = self._stored.live(names.clean(name))
            workspace = "" if card else self._place_for(names.clean(name))
        return card, (card.workspace or "") if card else workspace

    def pending_named(self, workspace: str, name: str) -> Action | None:
        """The pending action whose card is to have this name, as seen from one place."""
        found = self._pending_by_place(name)
        return found.get(workspace) or found.get("")

    def is_taking(self, workspace: str, card: Card) -> bool:
        """Whether a pending action gives this card's name to another one."""
        action = self.pending_named(workspace, card.name)
        return action is not None and action.kind != "delete" and action.card.id != card.id

    def _pending_by_place(self, name: str) -> dict[str, Action]:
        key = names.key(name)
        # The index keeps the names that an action had earlier.
        return {
            workspace: action
            for workspace, action in self._by_name.get(key, {}).items()
            if action.is_pending and names.key(action.card.name) == key
        }

    def pending_on(self, card: Card) -> Action | None:
        """The pending action on a card."""
        action = self._by_id.get(card.id)
        return action if action and action.is_pending else None

    def name_fault(self, action: Action) -> str | None:
        """Why a card may not have the name that an action gives it."""
        if action.kind == "delete" or "name" not in action.changing:
            return None
        name = action.card.name
        # Only a name that somebody chooses is held to today's rules, and kept off the tenant's.
        is_chosen = not (action.carried or action.restoring)
        keeps_key = action.before is not None and names.is_among(name, [action.before.name])
        places = [action.workspace]
        if is_chosen and not keeps_key:
            places += [""] if action.workspace else []
            try:
                names.require_readable(name)
            except InvalidInput as error:
                return f"{name!a} {error}"
        for place in places:
            holder = self._stored.held_in(place, name)
            holders = [holder] if holder else []
            if is_chosen and not keeps_key:
                holders += self._stored.looking_like(place, name)
            for holder in holders:
                # One that this act is changing may yet give the name up. If not, the write fails.
                if holder.id != action.card.id and not self.pending_on(holder):
                    return f"{holder.name!r} already exists"
        return None


def _subcards(name: str, attributes: object) -> Mapping[str, Any]:
    if isinstance(attributes, Mapping):
        subcards = attributes.get("subcards") or {}
        if isinstance(subcards, Mapping):
            return subcards
    raise InvalidInput(f"the attributes and subcards of {name!r} must be mappings")
