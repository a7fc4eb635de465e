"""What an action means for other cards: its parts, its compounds and the cards that link to it.

A stranger's card is one on which the actor has no role. It never blocks: if it cannot be carried
along it stays as it is, and an empty stand-in keeps the name that it is built on.
"""

from collections.abc import Collection, Iterable
from uuid import uuid4

import orjson

from erstwhile.cards.actions import ActionList
from erstwhile.cards.roles import CardRoles
from erstwhile.cards.stored_cards import StoredCards, is_built_on
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import DEFAULT_TYPE, Card, Kind, needs
from erstwhile.domain.cards.links import relinked
from erstwhile.domain.errors import InvalidCard, LimitExceeded
from erstwhile.domain.model.storable import MAX_EVENT, MAX_TRANSACTION

_MOST_CONTENT = MAX_EVENT - 2**13  # The rest is for the event's name and type.
_MOST_FOR_STRANGERS = MAX_TRANSACTION // 2


class Cascades:
    """Adds the actions that nobody asked for, but that keep the cards consistent."""

    def __init__(self, stored: StoredCards, roles: CardRoles, actions: ActionList) -> None:
        self._stored = stored
        self._roles = roles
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
            self._spread_delete(action, action.before)
        elif action.card.name != action.before.name:
            self._spread_rename(action, action.before, changes_others)

    # Deleting

    def _spread_delete(self, action: Action, deleted: Card) -> None:
        going = {deleted.id: deleted}
        strangers = []
        for card in self._stored.dependents(deleted):
            if self._actions.pending_on(card):
                continue
            is_ours = self._roles.allows("delete", card)
            if not names.is_among(deleted.name, names.foundations(card.name)):
                if not is_ours and not self._roles.allows("update", card):
                    strangers.append(card)
            elif is_ours and action.undoing:
                continue  # An undo takes none of the actor's later work, and so is refused.
            elif is_ours or self._is_below(card, deleted, going):
                self._carry("delete", card, action).cascaded = True
                going[card.id] = card
            else:
                # Whoever owns `address` must not be able to delete everybody's `+address`.
                strangers.append(card)
        needed = [
            gone for gone in going.values() if any(is_built_on(s, gone.name) for s in strangers)
        ]
        if needed and self._roles.reach_others(deleted):
            self._leave_stand_ins(action, needed)

    def _is_below(self, card: Card, deleted: Card, going: Collection[str]) -> bool:
        if names.is_below(card.name, deleted.name):
            return True
        left = self._stored.seen_from(card.workspace or "", names.left_part(card.name))
        return left is not None and left.id in going

    def _carry(self, kind: Kind, card: Card, parent: Action) -> Action:
        action = self._actions.add(kind, card.name, card=card, parent=parent)
        action.carried, action.needs_role = True, False
        return action

    def _leave_stand_ins(self, action: Action, cards: Iterable[Card]) -> None:
        """Each is a new card that nobody owns, with none of the old one's history."""
        for card in cards:
            place = card.workspace or ""
            tenants_serves = bool(place) and self._stored.held_in("", card.name) is not None
            if not tenants_serves and not self._actions.is_taking(place, card):
                blank = Card(id=uuid4().hex, name=card.name, workspace=place)
                self._carry("create", blank, action).automatic = True

    # Renaming

    def _spread_rename(self, action: Action, before: Card, changes_others: bool) -> None:
        old, new = before.name, action.card.name
        if names.is_among(old, names.foundations(new)):
            raise InvalidCard({"name": [f"{old!r} cannot become a part of its own name"]})
        others = [card for card in self._stored.dependents(before) if card.id not in action.spares]
        self._require_not_hidden(action, old, others)
        staying = [card for card in others if self._must_stay(card, old, new)]
        if not action.undoing:
            action.card.content = self._relinked(action, old, old, new)
            self._follow_in_type(action, old, new)
        needing_role = self._out_of_reach(before, others)
        room = _MOST_FOR_STRANGERS
        for card in others:
            follower = self._actions.pending_on(card)
            if follower is None:
                follower = self._carry("update", card, action)
                follower.needs_role = card.id in needing_role
            elif follower.undoing or follower.kind == "delete" or not changes_others:
                continue
            # A card that has a rename of its own must still spread that one.
            if "name" not in follower.changing:
                follower.cascaded = True
            restored = action.restored.get(card.id, ())
            if "content" not in restored:
                room -= self._follow_in_content(follower, card, old, new, room)
            if "type" not in restored:
                self._follow_in_type(follower, old, new)
            if "name" not in restored:
                follower.card.name = names.renamed(follower.card.name, old, new)
        if staying and not names.is_among(old, [new]):
            self._leave_stand_ins(action, [before])

    def _require_not_hidden(self, action: Action, old: str, others: list[Card]) -> None:
        """Refuse a name that would mean another card to a workspace that uses this one."""
        new = action.card.name
        for workspace in {card.workspace or "" for card in others} - {"", action.workspace}:
            holder = self._stored.held_in(workspace, new)
            if holder and not self._actions.pending_on(holder):
                fault = f"a workspace that uses {old!r} has its own card {new!r}"
                raise InvalidCard({"name": [fault]})

    def _must_stay(self, card: Card, old: str, new: str) -> bool:
        """Whether it is a stranger's card that cannot follow. One's own refuses the rename."""
        if names.can_follow(card.name, old, new) or self._actions.pending_on(card):
            return False
        if not self._roles.allows("update", card):
            return True
        if names.would_nest(card.name, old, new):
            raise InvalidCard({"name": [f"{old!r} cannot become a compound inside {card.name!r}"]})
        raise LimitExceeded(
            f"a card's name may have {names.MAX_LENGTH} characters, and {card.name!r} would "
            "have more: rename or delete it first"
        )

    def _out_of_reach(self, renamed: Card, others: list[Card]) -> set[str]:
        """The strangers' cards whose last part or type is a card that was only made in passing."""

        def uses_it(card: Card) -> bool:
            *left, last = card.name.split("+")
            return names.is_among(renamed.name, [card.type, last] if left else [card.type])

        strangers = {c.id for c in others if uses_it(c) and not self._roles.allows("update", c)}
        return strangers if strangers and not self._roles.reach_others(renamed) else set()

    def _follow_in_content(
        self, follower: Action, card: Card, old: str, new: str, room: int
    ) -> int:
        """Rewrite its links if that fits. Returns how much of the strangers' `room` it took."""
        content = self._relinked(follower, follower.card.name, old, new)
        if content == follower.card.content:
            return 0
        size = len(orjson.dumps(content))
        is_ours = self._stored.scope.sees(follower.workspace) and self._roles.allows("update", card)
        if is_ours and size > MAX_EVENT:
            raise LimitExceeded(f"the new name would make the content of {card.name!r} too large")
        if not is_ours and size > min(room, _MOST_CONTENT):
            return 0
        follower.card.content = content
        return 0 if is_ours else size

    def _relinked(self, action: Action, owner: str, old: str, new: str) -> str:
        find = self._stored.finder(action.workspace)
        return relinked(action.card.content, owner=owner, old=old, new=new, find=find)

    def _follow_in_type(self, action: Action, old: str, new: str) -> None:
        if names.key(action.card.type) != names.key(DEFAULT_TYPE):
            action.card.type = names.renamed(action.card.type, old, new)

    # The outcome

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
                raise still_needed(name, card)


def still_needed(name: str, card: Card) -> InvalidCard:
    """The error for taking away a name that a card is built on."""
    if names.is_among(name, names.foundations(card.name)):
        return InvalidCard({"name": [f"{name!r} is still the part of {card.name!r}"]})
    return InvalidCard({"name": [f"{card.type!r} is still the type of {card.name!r}"]})
