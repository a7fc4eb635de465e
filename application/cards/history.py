"""Reads past acts from the log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from erstwhile.core import Core
from erstwhile.domain.cards.act_record import ActionsTaken, ActRecord, Taken
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import FIELDS, Card, Kind
from erstwhile.domain.errors import NotFound
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.changes import Change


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


class _States(NamedTuple):
    """A card on both sides of an action. Both are None if the scope does not see it."""

    before: Card | None  # None too if the action created it
    after: Card | None


def acts_of(core: Core, card: Card) -> list[PastAct]:
    """The acts that changed a card, oldest first."""
    records = core.history(Card, card.id)
    act_ids = dict.fromkeys(dict(record.event)["act"] for record in records)
    return [past_act(core, id) for id in act_ids]


def past_act(core: Core, id: str) -> PastAct:
    """An act by its id."""
    records = core.history(ActRecord, id)
    events = [record.event for record in records if isinstance(record.event, ActionsTaken)]
    changed = [taken for event in events for taken in event.actions if taken.changed]
    actions = []
    for taken, (before, after) in zip(changed, _states_around(core, changed), strict=True):
        if after is None:
            continue
        action = PastAction(
            card=taken.card,
            name=after.name,
            action=taken.action,
            version=taken.version,
            changes=_changes(before, None if taken.action == "delete" else after),
            automatic=taken.automatic,
        )
        actions.append(action)
    first = records[0]
    return PastAct(id=id, actor=first.actor, at=first.at, context=first.metadata, actions=actions)


def stored_action(core: Core, taken: Taken) -> Action:
    """An action as it was when its card had been stored, for the worker to go on with."""
    [(before, after)] = _states_around(core, [taken])
    if after is None:
        raise NotFound(f"the card {taken.card} of this act is not in the store")
    action = Action(kind=taken.action, id=after.id, given_name=after.name, before=before)
    for field in FIELDS:
        action.change(field, getattr(after, field))
    action.after = after
    return action


def _changes(before: Card | None, after: Card | None) -> dict[str, Change]:
    changes = {}
    for field in FIELDS:
        change = Change(before=getattr(before, field, None), after=getattr(after, field, None))
        if change.before != change.after:
            changes[field] = change
    return changes


def _states_around(core: Core, actions: Sequence[Taken]) -> list[_States]:
    wanted = []
    for taken in actions:
        wanted.append((taken.card, taken.version))
        if taken.action != "create":
            wanted.append((taken.card, _version_before(taken)))
    found = core.get_versions(Card, wanted)
    states = []
    for taken in actions:
        before = None
        if taken.action != "create":
            before = found.get((taken.card, _version_before(taken)))
        states.append(_States(before=before, after=found.get((taken.card, taken.version))))
    return states


def _version_before(taken: Taken) -> int:
    return taken.version - 1 if taken.changed else taken.version
