"""Reads past acts from the log."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from erstwhile.core import Core
from erstwhile.domain.cards.act_record import ActionsTaken, ActRecord, Taken
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import FIELDS, Card, Kind
from erstwhile.domain.cards.choice import HandlerChoice
from erstwhile.domain.errors import NotFound
from erstwhile.domain.model.actors import Actor, ActorKind
from erstwhile.domain.model.changes import Change
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.scope import Scope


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


class Done(NamedTuple):
    """A past action, with its card on both sides of it."""

    taken: Taken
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
        if core.ambient.over(Card).sees(each.after.workspace or "")
    ]
    return PastAct(id, first.actor, first.at, first.metadata, actions, first.actor_kind)


def whole_act(core: Core, id: str, *, to_undo: bool = False) -> tuple[list[Record], list[Done]]:
    """An act's events and all its actions. It exists for whoever sees one of its cards.

    Those on cards that have been erased are left out, so such an act cannot be undone.
    """
    scope, records = core.ambient.over(Card), _records_of(core, id)
    actions = [taken for taken in _taken_in(records) if taken.changed]
    if not to_undo:
        with _in_whole_tenant(core):
            there = core.scopes_of(Card, [taken.card for taken in actions], required=False)
        actions = [taken for taken in actions if taken.card in there]
    done = _done(core, actions)
    if not any(scope.sees(each.after.workspace or "") for each in done):
        raise NotFound(f"{label(ActRecord, id)} does not exist")
    return records, done


def taken_in_act(core: Core, id: str) -> list[Taken]:
    """An act's actions as the log keeps them, whichever cards the scope sees."""
    try:
        return _taken_in(_records_of(core, id))
    except NotFound:
        return []  # It is still running, and is recorded at its end.


def stored_action(core: Core, event: ActionsTaken, index: int) -> Action:
    """An action as it was when its card had been stored, for the worker to go on with."""
    [(taken, before, after)] = _done(core, [event.actions[index]])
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
    return core.ambient.using(scope=Scope(core.ambient.over(Card).tenant))


def _records_of(core: Core, id: str) -> list[Record]:
    with _in_whole_tenant(core):
        return core.history(ActRecord, id)


def _taken_in(records: list[Record]) -> list[Taken]:
    events = (record.event for record in records if isinstance(record.event, ActionsTaken))
    return [taken for event in events for taken in event.actions]


def _done(core: Core, actions: Sequence[Taken]) -> list[Done]:
    wanted = [(taken.card, taken.version) for taken in actions]
    wanted += [_before(taken) for taken in actions if taken.action != "create"]
    with _in_whole_tenant(core):
        found = core.get_versions(Card, wanted)
    if missing := {card for card, version in wanted if (card, version) not in found}:
        raise NotFound(f"the card {min(missing)} of this act is not in the store")
    return [
        Done(
            taken,
            before=None if taken.action == "create" else found[_before(taken)],
            after=found[taken.card, taken.version],
        )
        for taken in actions
    ]


def _before(taken: Taken) -> tuple[str, int]:
    return taken.card, taken.version - 1 if taken.changed else taken.version
