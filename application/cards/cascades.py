"""What an action means for other cards: its parts, its compounds and the cards that link to it."""

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.stored_cards import StoredCards, is_built_on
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
            if self._actions.pending_named(action.workspace, name):
                continue
            if self._stored.seen_from(action.workspace, name):
                continue
            creation = self._actions.create(name, workspace=action.workspace, parent=action)
            creation.automatic = True
            added.append(creation)
        return added

    def carry_along(self, action: Action, *, changes_others: bool = True) -> None:
        """Attach what a delete or a rename carries along, and have actions in the act follow."""
        if action.before is None or action.cascaded:
            return
        if action.kind == "delete":
            self._delete_compounds(action, action.before)
        elif action.card.name != action.before.name:
            self._spread_rename(action, action.before, changes_others)

    def _delete_compounds(self, action: Action, deleted: Card) -> None:
        for card in self._stored.dependents(deleted):
            has_it_as_part = names.is_among(deleted.name, names.foundations(card.name))
            if has_it_as_part and not self._actions.pending_on(card) and not action.undoing:
                deletion = self._actions.add("delete", card.name, card=card, parent=action)
                deletion.carried = deletion.cascaded = True
                # Whoever owns `address` must not be able to delete everybody's `+address`.
                deletion.needs_role = not names.is_below(card.name, deleted.name)

    def _spread_rename(self, action: Action, before: Card, changes_others: bool) -> None:
        old, new = before.name, action.card.name
        others = self._stored.dependents(before)
        _require_renamable(old, new, others)
        if not action.undoing:
            self._follow_references(action, old, old, new)
        for card in others:
            follower = self._actions.pending_on(card)
            if follower is None:
                if card.id in action.spares:
                    continue
                follower = self._actions.add("update", card.name, card=card, parent=action)
                follower.carried, follower.needs_role = True, False
            elif follower.undoing or follower.kind == "delete" or not changes_others:
                continue
            # A card that has a rename of its own must still spread that one.
            if "name" not in follower.changing:
                follower.cascaded = True
            self._follow_references(follower, follower.card.name, old, new)
            follower.card.name = names.renamed(follower.card.name, old, new)

    def _follow_references(self, action: Action, owner: str, old: str, new: str) -> None:
        card, find = action.card, self._stored.finder(action.workspace)
        card.content = relinked(card.content, owner=owner, old=old, new=new, find=find)
        if names.key(card.type) != names.key(DEFAULT_TYPE):
            card.type = names.renamed(card.type, old, new)

    def require_nothing_missing(self, actions: list[Action]) -> None:
        """Refuse an outcome in which a live card lacks a part or its type card."""
        for action in actions:
            if action.after is None:
                continue
            # A later action may have changed or deleted it.
            card = self._stored.held_in(action.workspace, action.after.name)
            if card and not action.changing.isdisjoint({"name", "type"}):
                self._require_met(card, needs(card.name, card.type))
            if action.before and (action.kind == "delete" or "name" in action.changing):
                for card in self._stored.dependents(action.before):
                    if is_built_on(card, action.before.name):
                        self._require_met(card, [action.before.name])

    def _require_met(self, card: Card, needed: list[str]) -> None:
        for name in needed:
            if self._stored.seen_from(card.workspace or "", name) is None:
                role = "type" if names.key(name) == names.key(card.type) else "part"
                raise InvalidCard({"name": [f"{name!r} is still the {role} of {card.name!r}"]})


def _require_renamable(old: str, new: str, others: list[Card]) -> None:
    if names.is_among(old, names.foundations(new)):
        raise InvalidCard({"name": [f"{old!r} cannot become a part of its own name"]})
    if "+" not in new:
        return
    for card in others:
        _first_part, *later_parts = card.name.split("+")
        if names.is_among(old, later_parts):
            raise InvalidCard({"name": [f"{old!r} cannot become a compound inside {card.name!r}"]})
