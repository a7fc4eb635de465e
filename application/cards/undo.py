"""The actions of a rollback and of an undo."""

from collections.abc import Mapping
from typing import NamedTuple

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.history import Done, PastAction, before_first_reset, whole_act
from erstwhile.cards.stored_cards import StoredCards, is_built_on
from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import FIELDS, Card, Kind
from erstwhile.domain.cards.links import maybe_linked, relinked
from erstwhile.domain.errors import AccessDenied, Conflict, InvalidInput
from erstwhile.domain.model.changes import Change
from erstwhile.domain.model.text import count
from erstwhile.domain.model.times import NOW, Moment


class _Restoration(NamedTuple):
    """What is to become of one card. `then` is None for the time before its creation."""

    card: Card
    then: Card | None
    fields: Mapping[str, str]  # for a card that is live, and stays so
    is_carried: bool = False


def add_rollback(core: Core, actions: ActionList, card: Card, to: PastAction | int) -> Action:
    """Add the action that makes a card as it was after a past action, or at a version."""
    if isinstance(to, PastAction) and to.card != card.id:
        raise InvalidInput(f"that action is of {to.name!r}, another card")
    version = count("a version", to.version if isinstance(to, PastAction) else to)
    then = core.get(Card, card.id, Moment(version=version))
    return _add(core, actions, _Restoration(card, then, _fields_of(then)), parent=None)


def _fields_of(card: Card) -> dict[str, str]:
    return {field: getattr(card, field) for field in FIELDS}


def _add(core: Core, actions: ActionList, wanted: _Restoration, parent: Action | None) -> Action:
    card, then, fields, _ = wanted
    kind: Kind = "update"
    if then is None or then.state != "live":
        # A card that is already deleted gets an update that changes nothing.
        kind, fields = "delete" if card.state == "live" else "update", {}
    elif card.state != "live":
        kind, fields = "create", _fields_of(then)
    name = fields["name"] if kind == "create" else card.name
    action = actions.add(kind, name, card=card, parent=parent, attributes=fields)
    action.restoring = True
    if then is not None and kind != "update":
        action.resets_to = before_first_reset(core, card, then.version)
    action.resets = action.resets_to is not None
    return action


class Undo:
    """Puts back every field that an act changed, unless one has changed since."""

    def __init__(self, core: Core, stored: StoredCards, act_id: str) -> None:
        self._core, self._stored, self._act_id = core, stored, act_id
        records, done = whole_act(core, act_id)
        self._just_after = Moment(position=records[-1].position) if records[-1].position else NOW
        updates = (each.changes for each in done if each.taken.action == "update")
        self._renames = [changes["name"] for changes in updates if "name" in changes]
        self._by_card: dict[str, list[Done]] = {}
        for each in reversed(done):
            self._by_card.setdefault(each.taken.card, []).append(each)

    def add_to(self, actions: ActionList) -> Action:
        """The first of its actions is the main one, and the rest are its subcards."""
        wanted = list(filter(None, map(self._restoration, self._by_card.values())))
        if all(each.is_carried for each in wanted):
            raise InvalidInput(f"nothing of act {self._act_id!r} is left to undo")
        # The main action is one that the caller sees.
        sees = self._stored.scope.sees
        wanted.sort(key=lambda each: not sees(each.card.workspace or ""))
        main = None
        for each in wanted:
            action = _add(self._core, actions, each, parent=main)
            action.undoing = True
            action.carried, action.needs_role = each.is_carried, not each.is_carried
            if "name" in each.fields:
                action.spares = self._linking_by_chance(each.card.name)
            main = main or action
        assert main is not None
        return main

    def _linking_by_chance(self, name: str) -> frozenset[str]:
        """The cards that linked to a new name before any card had it."""
        found = self._stored.everywhere("mentions", name, self._just_after)
        return frozenset(card.id for card in found) - self._by_card.keys()

    def _restoration(self, done: list[Done]) -> _Restoration | None:
        """None where the card is to be left as it is."""
        first = min(done, key=lambda each: each.taken.version)
        after = max(done, key=lambda each: each.taken.version).after
        changed = {field for each in done for field in each.changes}
        is_carried = all(each.taken.carried for each in done)
        is_link = is_carried and changed == {"content"}
        if not is_link and not self._stored.scope.sees(after.workspace or ""):
            raise AccessDenied("the act changed another workspace's cards: undo it from the tenant")
        with self._stored.within(""):
            card = self._core.get(Card, after.id)
            before = self._core.get_or_none(Card, card.id, Moment(version=first.taken.version - 1))

        edited = _edited_since(card, after, changed)
        fields = {field: getattr(before, field) for field in changed} if before else {}
        if first.taken.action == "create":
            if card.state != "live":
                return None
            if first.taken.automatic and (edited or self._is_needed(card)):
                return None  # A part that was made in passing stays, once it is in use.
        elif before and card.content != after.content and self._only_relinked(before, after):
            fields["content"] = self._relinked_back(card, before)
            edited.discard("content")
        if edited and is_carried:
            return None  # The undone rename carries it along as it now is.
        if edited:
            raise Conflict("card", card.name, after.version, card.version)
        return _Restoration(card, before, fields, is_carried)

    def _is_needed(self, card: Card) -> bool:
        """Whether it is a part or the type of a card that the act did not touch."""
        return any(
            is_built_on(other, card.name)
            and self._stored.seen_from(other.workspace or "", card.name) == card
            for other in self._stored.everywhere("mentions", card.name)
            if other.id not in self._by_card
        )

    def _only_relinked(self, before: Card, after: Card) -> bool:
        """Whether the act did no more to a card's content than make its links follow."""
        return self._relinked(before, self._renames) == after.content

    def _relinked_back(self, card: Card, before: Card) -> str:
        """Later edits are kept. A link that had the new name all along cannot be told apart."""
        linked = maybe_linked(before.content, before.name)
        renames = [
            Change(before=new, after=old)
            for old, new in reversed(self._renames)
            if names.is_among(old, linked) or not names.is_among(new, linked)
        ]
        return self._relinked(card, renames)

    def _relinked(self, card: Card, renames: list[Change]) -> str:
        content, owner, find = card.content, card.name, self._stored.finder(card.workspace)
        for old, new in renames:
            content = relinked(content, owner=owner, old=old, new=new, find=find)
            owner = names.renamed(owner, old, new)
        return content


def _edited_since(card: Card, after: Card, fields: set[str]) -> set[str]:
    """Which of `fields`, or the state, differ from how the act left them."""
    if card.state == after.state == "deleted":
        return set()
    return {field for field in (*fields, "state") if getattr(card, field) != getattr(after, field)}
