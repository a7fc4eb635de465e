"""Reads past acts from the log, and the lives that they have given a card."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Action, HandlerChoice, Incarnation
from erstwhile.domain.cards.card import (
    FIELDS,
    ActionsTaken,
    ActRecord,
    Card,
    CardCreated,
    CardDeleted,
    Kind,
    RecordedAction,
)
from erstwhile.domain.errors import NotFound
from erstwhile.domain.model.aggregate import Change
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.identity import Actor, ActorKind, Scope
from erstwhile.domain.model.times import Moment

_UNCOMMITTED = 2**62


@dataclass(frozen=True)
class PastAction:
    """What an act did to one card. `version` is the card's, afterwards."""

    card: str
    name: str
    action: Kind
    version: int
    changes: dict[str, Change]
    automatic: bool


@dataclass(frozen=True)
class PastAct:
    """An act, with every action that changed a card."""

    id: str
    actor: Actor | None
    at: datetime
    context: Mapping[str, Any]
    actions: list[PastAction]
    actor_kind: ActorKind = None


class LoadedAction(NamedTuple):
    """A past action, with its card on both sides of it."""

    taken: RecordedAction
    before: Card | None  # None if the action created it
    after: Card

    @property
    def changes(self) -> dict[str, Change]:
        """By field."""
        before, after = self.before, None if self.taken.action == "delete" else self.after
        sides = {
            name: Change(getattr(before, name, None), getattr(after, name, None)) for name in FIELDS
        }
        return {name: change for name, change in sides.items() if change.before != change.after}


def acts_of(core: Core, card: Card) -> list[PastAct]:
    """The acts that changed a card, oldest first."""
    records = core.history(Card, card.id)
    act_ids = dict.fromkeys(dict(record.event)["act"] for record in records)
    return [past_act(core, id) for id in act_ids]


def past_act(core: Core, id: str) -> PastAct:
    """An act by its id, with the actions on the cards that the scope sees."""
    (first, *_), done = whole_act(core, id)
    actions = [
        PastAction(
            card=each.taken.card,
            name=each.after.name,
            action=each.taken.action,
            version=each.taken.version,
            changes=each.changes,
            automatic=each.taken.automatic,
        )
        for each in done
        if core.call_context.over(Card).sees(each.after.workspace or "")
    ]
    return PastAct(id, first.actor, first.at, first.metadata, actions, first.actor_kind)


def whole_act(
    core: Core, id: str, *, to_undo: bool = False
) -> tuple[list[Record], list[LoadedAction]]:
    """An act's events and all its actions. It exists for whoever sees one of its cards.

    Those on cards that have been erased are left out, so such an act cannot be undone.
    """
    scope, records = core.call_context.over(Card), _records_of(core, id)
    actions = [taken for taken in _taken_in(records) if taken.changed]
    if not to_undo:
        with _in_whole_tenant(core):
            there = core.scopes_of(Card, [taken.card for taken in actions], required=False)
        actions = [taken for taken in actions if taken.card in there]
    done = _loaded(core, actions)
    if not any(scope.sees(each.after.workspace or "") for each in done):
        raise NotFound(f"{label(ActRecord, id)} does not exist")
    return records, done


def taken_in_act(core: Core, id: str) -> list[RecordedAction]:
    """An act's actions as the log keeps them, whichever cards the scope sees."""
    try:
        return _taken_in(_records_of(core, id))
    except NotFound:
        return []  # It is still running, and is recorded at its end.


def stored_action(core: Core, event: ActionsTaken, index: int) -> Action:
    """An action as it was when its card had been stored, for the worker to go on with."""
    [(taken, before, after)] = _loaded(core, [event.actions[index]])
    action = Action(
        kind=taken.action,
        id=after.id,
        given_name=after.name,
        before=before,
        workspace=after.workspace or "",
        choice=HandlerChoice(
            tuple(taken.skip or event.skip), tuple(taken.request or event.request)
        ),
        parent=None if taken.parent is None else stored_action(core, event, taken.parent),
    )
    for field in FIELDS:
        action.change(field, getattr(after, field))
    action.after, action.automatic, action.carried = after, taken.automatic, taken.carried
    return action


def _in_whole_tenant(core: Core) -> AbstractContextManager[None]:
    return core.call_context.using(scope=Scope(core.call_context.over(Card).tenant))


def _records_of(core: Core, id: str) -> list[Record]:
    with _in_whole_tenant(core):
        return core.history(ActRecord, id)


def _taken_in(records: list[Record]) -> list[RecordedAction]:
    events = (record.event for record in records if isinstance(record.event, ActionsTaken))
    return [taken for event in events for taken in event.actions]


def _loaded(core: Core, actions: Sequence[RecordedAction]) -> list[LoadedAction]:
    wanted = [(taken.card, taken.version) for taken in actions]
    wanted += [_before(taken) for taken in actions if taken.action != "create"]
    with _in_whole_tenant(core):
        found = core.get_versions(Card, wanted)
    if missing := {card for card, version in wanted if (card, version) not in found}:
        raise NotFound(f"the card {min(missing)} of this act is not in the store")
    return [
        LoadedAction(
            taken,
            before=None if taken.action == "create" else found[_before(taken)],
            after=found[taken.card, taken.version],
        )
        for taken in actions
    ]


def _before(taken: RecordedAction) -> tuple[str, int]:
    return taken.card, taken.version - 1 if taken.changed else taken.version


class _Stretch(NamedTuple):
    life: int  # its first version
    from_version: int
    from_position: int


class Incarnations:
    """The lives of one card. A deleted name that is created again keeps its id, and begins one.

    An undo can go back to an earlier life, so one life may have several stretches of versions.
    """

    def __init__(self, core: Core, card: Card) -> None:
        self._core, self._card = core, card
        with core.call_context.using(scope=Scope(card.tenant or "")):
            self._records = core.history(Card, card.id)
        self._stretches = [_Stretch(life=1, from_version=1, from_position=0)]
        for record in self._records[1:]:
            if isinstance(record.event, CardCreated | CardDeleted):
                for taken in taken_in_act(core, record.event.act):
                    if taken.life and (taken.card, taken.version) == (card.id, record.version):
                        position = record.position or _UNCOMMITTED
                        self._stretches.append(_Stretch(taken.life, record.version, position))

    def earlier(self, version: int) -> Incarnation | None:
        """The life that a version belongs to, unless that is the present one."""
        life = [each.life for each in self._stretches if each.from_version <= version][-1]
        last = max(index for index, each in enumerate(self._stretches) if each.life == life)
        if last == len(self._stretches) - 1:
            return None
        return Incarnation(life, Moment(position=self._stretches[last + 1].from_position - 1))

    def moment_of(self, version: int) -> Moment:
        """When the card reached a version."""
        return Moment(position=self._records[version - 1].position or _UNCOMMITTED)

    def began_in_passing(self) -> bool:
        """Whether the present life began as a missing type or part, other than a left part.

        Whoever creates `Acme+address` has chosen the name `Acme`, but `address` is everybody's.
        """
        first = self._records[self._stretches[-1].life - 1]
        assert isinstance(first.event, CardCreated)
        name, place = first.event.name, (self._card.id, first.version)
        if not taken_in_act(self._core, first.event.act):
            return False  # Its act is still running.
        _, done = whole_act(self._core, first.event.act)
        made = (each.taken for each in done if (each.taken.card, each.taken.version) == place)
        is_left_part = any(names.is_below(each.after.name, name) for each in done)
        return any(taken.automatic for taken in made) and not is_left_part
