"""What an action means for other cards: its parts, its compounds and the cards that link to it."""

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.stored_cards import StoredCards
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import DEFAULT_TYPE, Card, needs
from erstwhile.domain.cards.links import relinked
from erstwhile.domain.errors import InvalidCard


class Cascades:
    """Adds the actions that nobody asked for, but that keep the cards consistent."""

    def __init__(self, stored: StoredCards, actions: ActionList) -> None:
        self._stored = stored
        self._actions = actions

    def create_missing(self, action: Action) -> list[Action]:
        """Attach the parts and the type card that a card needs and that do not exist yet."""
        if action.kind == "delete" or action.changing.isdisjoint({"name", "type"}):
            return []
        added = []
        for name in needs(action.card.name, action.card.type):
            if self._actions.pending_named(name):
                continue
            card = self._stored.latest(name)
            if card and card.state == "live":
                continue
            creation = self._actions.add("create", name, card=card, parent=action)
            creation.automatic = True
            added.append(creation)
        return added

    def carry_along(self, action: Action) -> None:
        """Attach what a delete or a rename carries along."""
        if action.before is None or action.cascaded:
            return
        if action.kind == "delete":
            self._delete_compounds(action, action.before.name)
        elif action.card.name != action.before.name:
            self._spread_rename(action, old=action.before.name, new=action.card.name)

    def _delete_compounds(self, action: Action, name: str) -> None:
        for card in self._stored.mentioning(name):
            built_on_it = names.is_among(name, names.foundations(card.name))
            if built_on_it and not self._actions.pending_on(card) and not action.undoing:
                deletion = self._actions.add("delete", card.name, card=card, parent=action)
                deletion.cascaded = True

    def _spread_rename(self, action: Action, *, old: str, new: str) -> None:
        others = [card for card in self._stored.mentioning(old) if card.id != action.card.id]
        _require_renamable(old, new, others)
        if not action.undoing:
            action.change("content", relinked(action.card.content, owner=old, old=old, new=new))
        for card in others:
            follower = self._actions.pending_on(card)
            if follower is None:
                follower = self._actions.add("update", card.name, card=card, parent=action)
            elif follower.undoing or follower.kind == "delete":
                continue
            _follow_rename(follower, old, new)

    def require_nothing_missing(self, actions: list[Action]) -> None:
        """Refuse an outcome in which a live card lacks a part or its type card."""
        affected: list[Card] = []
        for action in actions:
            if action.after is None:
                continue
            if action.changing:
                affected.append(action.after)
            gives_up_name = action.kind == "delete" or "name" in action.changing
            if action.before and gives_up_name:
                affected += self._stored.mentioning(action.before.name)
        # A later action may have changed or deleted any of them.
        current = {card.id: self._stored.live(card.name) for card in affected}
        for card in current.values():
            if card is not None:
                self._require_needs_met(card)

    def _require_needs_met(self, card: Card) -> None:
        for name in needs(card.name, card.type):
            if self._stored.live(name) is None:
                role = "type" if names.key(name) == names.key(card.type) else "part"
                raise InvalidCard({"name": [f"{name!r} is still the {role} of {card.name!r}"]})


def _follow_rename(action: Action, old: str, new: str) -> None:
    # A card that has a rename of its own must still spread that one.
    if "name" not in action.changing:
        action.cascaded = True
    card = action.card
    card.content = relinked(card.content, owner=card.name, old=old, new=new)
    card.name = names.renamed(card.name, old, new)
    if names.key(card.type) != names.key(DEFAULT_TYPE):
        card.type = names.renamed(card.type, old, new)


def _require_renamable(old: str, new: str, others: list[Card]) -> None:
    if names.is_among(old, names.foundations(new)):
        raise InvalidCard({"name": [f"{old!r} cannot become a part of its own name"]})
    if "+" not in new:
        return
    for card in others:
        _first_part, *later_parts = card.name.split("+")
        if names.is_among(old, later_parts):
            raise InvalidCard({"name": [f"{old!r} cannot become a compound inside {card.name!r}"]})
