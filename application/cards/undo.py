"""The actions of a rollback and of an undo."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from erstwhile.cards.actions import ActionList
from erstwhile.cards.history import Incarnations, LoadedAction, PastAction, whole_act
from erstwhile.cards.stored_cards import StoredCards, is_built_on
from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Action, Incarnation
from erstwhile.domain.cards.card import DEFAULT_TYPE, FIELDS, Card, Kind, placed
from erstwhile.domain.cards.links import maybe_linked, relinked
from erstwhile.domain.errors import AccessDenied, Conflict, InvalidInput
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.aggregate import Change
from erstwhile.domain.model.identity import count
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.values import ValuesRecord, values_id


class _Restoration(NamedTuple):
    """What is to become of one card. `then` is None for the time before its creation."""

    card: Card
    then: Card | None
    fields: Mapping[str, str]  # for a card that is to be live
    life: Incarnation | None  # that of `then`, unless it is the present one
    is_carried: bool = False


def add_rollback(
    core: Core, stored: StoredCards, actions: ActionList, card: Card, to: PastAction | int
) -> Action:
    """Add the action that makes a card as it was after a past action, or at a version."""
    if isinstance(to, PastAction) and to.card != card.id:
        raise InvalidInput(f"that action is of {to.name!r}, another card")
    version = count("a version", to.version if isinstance(to, PastAction) else to)
    then = core.get(Card, card.id, Moment(version=version))
    fields, lives = _fields_of(then), Incarnations(core, card)
    if card.state != "live":
        renames = LaterRenames(core, stored, lives.moment_of(then.version), [card.id])
        fields = renames.followed(fields, card.workspace or "")
    return _add(actions, _Restoration(card, then, fields, lives.earlier(then.version)), parent=None)


def _fields_of(card: Card) -> dict[str, str]:
    return {field: getattr(card, field) for field in FIELDS}


def _add(actions: ActionList, wanted: _Restoration, parent: Action | None) -> Action:
    card, then, fields, life, _ = wanted
    kind: Kind = "update"
    if then is None or then.state != "live":
        # A card that is already deleted gets an update that changes nothing.
        kind, fields = "delete" if card.state == "live" else "update", {}
    elif card.state != "live":
        kind = "create"
    name = fields["name"] if kind == "create" else card.name
    action = actions.add(kind, name, card=card, parent=parent, attributes=fields)
    action.restoring = True
    action.enters = None if kind == "update" else life
    action.draws_on = life if fields else None
    return action


class Undo:
    """Puts back every field that an act changed, unless one has changed since."""

    def __init__(self, core: Core, stored: StoredCards, act_id: str) -> None:
        self._core, self._stored, self._act_id = core, stored, act_id
        records, done = whole_act(core, act_id, to_undo=True)
        self._just_after = Moment(position=records[-1].position) if records[-1].position else NOW
        updates = (each.changes for each in done if each.taken.action == "update")
        self._renames = [changes["name"] for changes in updates if "name" in changes]
        self._by_card: dict[str, list[LoadedAction]] = {}
        for each in reversed(done):
            self._by_card.setdefault(each.taken.card, []).append(each)
        named = {each.taken.card for each in done if "name" in each.changes}
        self._later = LaterRenames(core, stored, self._just_after, restored=named)
        self._left_alone: set[str] = set()

    def add_to(self, actions: ActionList) -> Action:
        """The first of its actions is the main one, and the rest are its subcards."""
        wanted = self._restorations()
        if all(each.is_carried for each in wanted):
            raise InvalidInput(f"nothing of act {self._act_id!r} is left to undo")
        # The main action is one that the caller sees.
        sees = self._stored.scope.sees
        wanted.sort(key=lambda each: not sees(each.card.workspace or ""))
        restored = {each.card.id: each.fields.keys() for each in wanted}
        coming_back = {_place(each.card, each.fields.get("name", "")) for each in wanted}
        main = None
        for each in wanted:
            action = _add(actions, each, parent=main)
            action.undoing, action.restored = True, restored
            if action.kind == "delete" and _place(each.card, each.card.name) in coming_back:
                action.cascaded = True  # What is built on its name gets the card that comes back.
            action.carried, action.needs_role = each.is_carried, not each.is_carried
            if "name" in each.fields and action.kind == "update":
                action.spares = self._linking_by_chance(each.card.name)
            main = main or action
        assert main is not None
        return main

    def _restorations(self) -> list[_Restoration]:
        found = {}
        # Compounds first, since one that stays keeps its parts.
        for id in sorted(self._by_card, key=lambda id: -self._by_card[id][0].after.name.count("+")):
            if restoration := self._restoration(self._by_card[id]):
                found[id] = restoration
            else:
                self._left_alone.add(id)
        return [found[id] for id in self._by_card if id in found]

    def _linking_by_chance(self, name: str) -> frozenset[str]:
        """The cards that linked to a new name before any card had it."""
        found = self._stored.everywhere("mentions", name, self._just_after)
        return frozenset(card.id for card in found) - self._by_card.keys()

    def _restoration(self, done: list[LoadedAction]) -> _Restoration | None:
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
        # Only a create or a delete changes lives, and mostly a card has had neither since.
        is_plain = card.version == after.version and all(e.taken.life is None for e in done)
        lives = None if is_plain else Incarnations(self._core, card)
        if lives and card.state == "live" and lives.earlier(after.version):
            edited.add("life")  # It is another card now, however alike.
        if first.taken.action == "create":
            if card.state != "live":
                return None
            # A stand-in, which is carried, gives its name back to the card that it stands in for.
            is_part = first.taken.automatic and not is_carried
            if is_part and (edited or self._is_needed(card) or self._has_gained(card)):
                return None  # A part that was made in passing stays, once it is in use.
        elif before and card.content != after.content and self._only_relinked(before, after):
            fields["content"] = self._relinked_back(card, before, after)
            edited.discard("content")
        if edited and is_carried:
            return None  # The undone rename carries it along as it now is.
        if edited:
            raise Conflict("card", card.name, after.version, card.version)
        if before is None or before.state != "live":
            fields = {}
        elif card.state != "live":
            fields = _fields_of(before)
        fields = self._later.followed(fields, card.workspace or "")
        life = lives.earlier(before.version) if lives and before else None
        return _Restoration(card, before, fields, life, is_carried)

    def _has_gained(self, card: Card) -> bool:
        """Whether it has custom values, members or invitations that it got after the act."""
        core, type = self._core, Card.__stored_name__

        def attached(moment: Moment) -> set[tuple[str, int]]:
            team = Target(type, card.id).key()
            values = core.get_or_none(ValuesRecord, values_id(type, card.id), moment)
            found = [
                *([values] if values and values.slots else []),
                *core.lookup(Membership, "target", team, moment),
                *core.lookup(Invitation, "target", team, moment),
            ]
            return {(each.id, each.version) for each in found}

        now = attached(NOW)
        return bool(now and now - attached(self._just_after))

    def _is_needed(self, card: Card) -> bool:
        """Whether it is a part or the type of a card that the undo does not touch."""
        return any(
            is_built_on(other, card.name)
            and self._stored.seen_from(other.workspace or "", card.name) == card
            for other in self._stored.everywhere("mentions", card.name)
            if other.id not in self._by_card or other.id in self._left_alone
        )

    def _only_relinked(self, before: Card, after: Card) -> bool:
        """Whether the act did no more to a card's content than make its links follow."""
        return self._relinked(before, before.content, self._renames) == after.content

    def _relinked_back(self, card: Card, before: Card, after: Card) -> str:
        """Later edits are kept.

        A link that had the new name all along can be told apart only if they left its text whole.
        """
        linked = maybe_linked(before.content, before.name)
        renames = [
            Change(before=new, after=old)
            for old, new in reversed(self._renames)
            if names.is_among(old, linked) or not names.is_among(new, linked)
        ]
        pieces = card.content.split(after.content, 1) if after.content else [card.content]
        return before.content.join(self._relinked(card, piece, renames) for piece in pieces)

    def _relinked(self, card: Card, content: str, renames: list[Change]) -> str:
        owner, find = card.name, self._stored.finder(card.workspace)
        for old, new in renames:
            content = relinked(content, owner=owner, old=old, new=new, find=find)
            owner = names.renamed(owner, old, new)
        return content


def _place(card: Card, name: str) -> str:
    return placed(names.key(name), card.workspace)


def _edited_since(card: Card, after: Card, fields: set[str]) -> set[str]:
    """Which of `fields`, or the state, differ from how the act left them."""
    if card.state == after.state == "deleted":
        return set()
    return {field for field in (*fields, "state") if getattr(card, field) != getattr(after, field)}


class LaterRenames:
    """What comes back from the past follows the parts and types that were renamed `since`.

    That leaves out the renames of the cards that are `restored` themselves.
    """

    def __init__(
        self, core: Core, stored: StoredCards, since: Moment, restored: Collection[str]
    ) -> None:
        self._core, self._stored, self._since, self._restored = core, stored, since, restored
        self._found: dict[tuple[str, str], str] = {}

    def followed(self, fields: Mapping[str, str], workspace: str) -> dict[str, str]:
        """A card's fields, with today's names for its parts and its type."""
        followed = dict(fields)
        if "name" in fields:
            followed["name"] = self._by_parts(fields["name"], workspace)
        if not names.is_among(fields.get("type", DEFAULT_TYPE), [DEFAULT_TYPE]):
            followed["type"] = self._today(fields["type"], workspace)
        return followed

    def _by_parts(self, name: str, workspace: str) -> str:
        left, plus, last = name.rpartition("+")
        return f"{self._today(left, workspace)}+{self._today(last, workspace)}" if plus else name

    def _today(self, name: str, workspace: str) -> str:
        if (workspace, name) not in self._found:
            found = self._new_name(name, workspace) or self._by_parts(name, workspace)
            self._found[workspace, name] = found
        return self._found[workspace, name]

    def _new_name(self, name: str, workspace: str) -> str | None:
        then = self._stored.seen_from(workspace, name, self._since)
        if then is None or then.id in self._restored:
            return None
        with self._stored.within(""):
            now = self._core.get(Card, then.id)
        if now.state != "live" or names.is_among(now.name, [name]):
            return None
        return None if Incarnations(self._core, now).earlier(then.version) else now.name
