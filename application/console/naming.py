"""Calls built-in records what people call them, since their ids mean nothing to anyone."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from erstwhile.console.visit import Visit
from erstwhile.domain.cards.card import ActRecord, Card
from erstwhile.domain.erasure.erasures import Tombstone
from erstwhile.domain.errors import ErstwhileError
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.runs.run import Run
from erstwhile.domain.values.cells import from_atoms
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.values import ValuesChanged, owner_of
from erstwhile.runtime.registry import RESERVED


class EventSubject(NamedTuple):
    """What an event is about. An erased record has no page to link to."""

    type: str
    name: str
    link: str | None


def subject_of(visit: Visit, record: Record) -> EventSubject:
    """A change of custom values is about the record that has them."""
    where = {"tenant": record.tenant}
    if isinstance(record.event, Tombstone):
        return EventSubject(record.type, record.id, None)
    if isinstance(record.event, ValuesChanged):
        type, id = owner_of(record.id)
        if type in visit.scopes:
            name = name_of(visit, type, id, record.tenant)
            return EventSubject(type, name, visit.link("record", type=type, id=id, **where))
    link = visit.link("record", type=record.type, id=record.id, version=record.version, **where)
    if record.type == ActRecord.__stored_name__ and (actions := dict(record.event)["actions"]):
        card = name_of(visit, Card.__stored_name__, actions[0].card, record.tenant)
        return EventSubject(record.type, f"on {card}", link)
    if record.type == Run.__stored_name__:
        link = visit.link("run", id=record.id, **where)
    return EventSubject(record.type, name_of(visit, record.type, record.id, record.tenant), link)


def name_of(visit: Visit, type: str, id: str, tenant: str | None) -> str:
    """A record's present name, or else its id."""
    if not type.startswith(RESERVED):
        return id
    return visit.remembered(("name", type, id, tenant), partial(_name, visit, type, id, tenant))


def _name(visit: Visit, type: str, id: str, tenant: str | None) -> str:
    scope = Scope(tenant or "") if visit.scope.everything else visit.scope
    with suppress(ErstwhileError), visit.browser.within(scope):
        record: Any = visit.engine.get(visit.registry.by_name[type].cls, id)
        match type.removeprefix(RESERVED):
            case "card" | "run":
                return title_of(record)
            case "membership" if visit.may_see_team(record):
                return f"{record.member} in {record.target}"
            case "invitation" if visit.may_see_team(record):
                return f"{record.address} to {record.target}"
            case "webhook":
                return str(urlsplit(record.url).hostname)
    return id


def title_of(record: Any) -> str:
    """A card's name, a run's type and identity, or else an id."""
    if isinstance(record, Run):
        return " ".join([record.type, *(f"{k}={v}" for k, v in (record.identity or {}).items())])
    return str(record.name if isinstance(record, Card) else record.id)


def changed_values(visit: Visit, record: Record, event: ValuesChanged) -> dict[str, str]:
    """Each field's change, by the field's name."""
    type, _ = owner_of(record.id)
    scope = Scope(record.tenant or "", record.workspace or "")

    def fields(position: int | None) -> dict[str, Rules]:
        query = partial(visit.browser.rules_by_slot, type, scope, position)
        return visit.remembered(("fields", type, scope, position), query)

    changes = {}
    for slot in dict.fromkeys([*event.after, *event.before]):
        rules = fields(None).get(slot) or fields(record.position).get(slot)
        if rules is not None and slot not in event.hidden:
            before, after = (_shown(rules, side.get(slot)) for side in (event.before, event.after))
            changes[rules.name] = f"{before} → {after}" if slot in event.before else after
    return changes


def _shown(rules: Rules, atoms: list[str] | None) -> str:
    if atoms is None or not rules.is_known:
        return "\N{EM DASH}"
    return rules.field_type.format(rules.field_type.assemble(from_atoms(atoms)))
