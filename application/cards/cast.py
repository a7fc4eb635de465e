"""The cards in one act: those that the caller and the handlers name, and those that follow."""

from collections.abc import Mapping
from typing import Any
from uuid import uuid4

from erstwhile.cards.shelf import Shelf
from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import DEFAULT_TYPE, FIELDS, Card, Kind, needs
from erstwhile.domain.cards.draft import Action
from erstwhile.domain.errors import InvalidCard, InvalidInput, LimitExceeded, NotFound

MAX_CARDS = 10_000


class Cast:
    """An action is pending until it is stored or dropped."""

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self.actions: list[Action] = []
        self.depth = 0  # at which a new main card starts
        self._by_name: dict[str, Action] = {}
        self._by_id: dict[str, Action] = {}

    def add(
        self,
        parent: Action | None,
        kind: Kind,
        name: str,
        card: Card | None,
        attributes: Mapping[str, Any],
    ) -> Action:
        """Add an action on `card`, or on a new one, with its subcards."""
        if not isinstance(attributes, Mapping) or not isinstance(
            subcards := attributes.get("subcards") or {}, Mapping
        ):
            raise InvalidInput(f"the attributes and subcards of {name!r} must be mappings")
        if len(self.actions) + len(subcards) >= MAX_CARDS:
            raise LimitExceeded(f"an act may touch {MAX_CARDS:,} cards")
        before = None if kind == "create" else card
        action = Action(parent, self.depth, kind, card.id if card else uuid4().hex, name, before)
        action.on_rename = self._index
        self.actions.append(action)
        self._index(action)
        self._by_id[action.card.id] = action
        for field, value in attributes.items():
            if field != "subcards" and (value is not None or field not in FIELDS):
                action.change(field, value)
        for given, inner in subcards.items():
            self.attach(action, given, inner)
        return action

    def _index(self, action: Action) -> None:
        self._by_name[names.key(action.card.name)] = action

    def attach(self, parent: Action, name: str, attributes: Mapping[str, Any]) -> Action:
        """Add a subcard: an update if it exists, else a create, or with `delete=True` a delete."""
        # A relative subcard of a card that is being renamed is still stored under the old name.
        stem = parent.before.name if parent.before and parent.after is None else parent.card.name
        if self.named(names.clean(name, parent.card.name)):
            raise InvalidInput(f"the card {name!r} is already in this act")
        card = self._shelf.latest(names.clean(name, stem))
        exists = card is not None and card.state == "live"
        if isinstance(attributes, Mapping) and attributes.get("delete"):
            if not exists:
                raise NotFound(f"there is no card {name!r} to delete")
            return self.add(parent, "delete", name, card, {})
        return self.add(parent, "update" if exists else "create", name, card, attributes)

    def named(self, name: str) -> Action | None:
        """The pending action whose card is to have this name."""
        found = _pending(self._by_name.get(key := names.key(name)))
        return found if found and names.key(found.card.name) == key else None

    def of(self, card: Card) -> Action | None:
        """The pending action on a card."""
        return _pending(self._by_id.get(card.id))

    def forget(self, length: int) -> None:
        """Drop all but the first `length` actions, since their attempt has failed."""
        while len(self.actions) > length:
            self.actions.pop().dropped = True

    def missing(self, action: Action) -> list[Action]:
        """Attach the parts and the type card that a card needs and that do not exist yet."""
        card, added = action.card, []
        for name in needs(card.name, card.type) if action.changing & {"name", "type"} else ():
            if not self.named(name) and not (
                (found := self._shelf.latest(name)) and found.state == "live"
            ):
                added.append(self.add(action, "create", name, found, {}))
                added[-1].automatic = True
        return added

    def cascade(self, action: Action) -> None:
        """Attach what a delete or a rename carries along."""
        if action.before is None or action.cascaded:
            return
        old, new = action.before.name, action.card.name
        if action.kind == "delete":
            for card in self._shelf.mentioning(old):
                built_on = names.key(old) in map(names.key, names.foundations(card.name))
                if built_on and not self.of(card) and not action.undoing:
                    self.add(action, "delete", card.name, card, {}).cascaded = True
        elif old != new:
            others = [card for card in self._shelf.mentioning(old) if card.id != action.card.id]
            _require_renamable(old, new, others)
            if not action.undoing:
                action.change("content", names.relinked(action.card.content, old, old, new))
            for card in others:
                pending = self.of(card)
                if pending is None or not (pending.undoing or pending.kind == "delete"):
                    _follow(pending or self.add(action, "update", card.name, card, {}), old, new)

    def require_whole(self, actions: list[Action]) -> None:
        """Refuse an outcome in which a live card lacks a part or its type card."""
        suspects: list[Card] = []
        for action in actions:
            if action.after is not None and action.changing:
                suspects.append(action.after)
            if (
                action.before
                and action.after
                and (action.kind == "delete" or "name" in action.changing)
            ):
                suspects += self._shelf.mentioning(action.before.name)
        current = {card.id: self._shelf.live(card.name) for card in suspects}
        for card in filter(None, current.values()):
            for name in needs(card.name, card.type):
                if self._shelf.live(name) is None:
                    role = "type" if names.key(name) == names.key(card.type) else "part"
                    raise InvalidCard({"name": [f"{name!r} is still the {role} of {card.name!r}"]})


def _pending(action: Action | None) -> Action | None:
    return action if action and action.after is None and not action.dropped else None


def _follow(action: Action, old: str, new: str) -> None:
    card = action.card
    action.cascaded = action.cascaded or "name" not in action.changing
    card.content = names.relinked(card.content, card.name, old, new)
    card.name = names.renamed(card.name, old, new)
    if names.key(card.type) != names.key(DEFAULT_TYPE):
        card.type = names.renamed(card.type, old, new)


def _require_renamable(old: str, new: str, others: list[Card]) -> None:
    key = names.key(old)
    if key in map(names.key, names.foundations(new)):
        raise InvalidCard({"name": [f"{old!r} cannot become a part of its own name"]})
    for card in others if "+" in new else ():
        if key in names.key(card.name).split("+")[1:]:
            raise InvalidCard({"name": [f"{old!r} cannot become a compound inside {card.name!r}"]})
