"""The page of one record, at any version."""

from typing import Any, NamedTuple

from erstwhile.cards.history import PastAct
from erstwhile.console.event_lines import EventLine, event_line
from erstwhile.console.hiding import without_secrets
from erstwhile.console.naming import name_of, title_of
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.cards.card import Card
from erstwhile.domain.cases import ActivityRecorded
from erstwhile.domain.errors import DefinitionError, StoreError, described
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import Explanation
from erstwhile.domain.model.events import Event, Record
from erstwhile.domain.model.identity import SYSTEM, Actor
from erstwhile.engine import Engine
from erstwhile.presenting.views import flattened, last_position_of, record_view

_TIMELINE_LENGTH = 40


class _Field(NamedTuple):
    name: str
    value: Any
    previous: Any
    changed: bool


class _TimelineEntry(NamedTuple):
    line: EventLine
    new_data: dict[str, Any]
    cause: EventLine | None


class _NextEvent(NamedTuple):
    explanation: Explanation
    roles: frozenset[str]


def record(visit: Visit) -> Page:
    """Its fields, values and members at the chosen version, its timeline, and what can fire now."""
    engine = visit.engine
    codec = visit.codec()
    cls = codec.cls
    id = visit.query.get("id", "")
    at = visit.time("at")
    with visit.in_tenant():
        if cls is Card and not visit.browser.exists(Card, id):
            id = engine.cards.get(id).id
        newest = engine.get(cls, id)
        version = visit.number("version")
        if version:
            at = None
        shown = engine.get(cls, id, version=version, at=at)
        moment: dict[str, Any] = {"at": at} if at else {"position": last_position_of(engine, shown)}
        fields = _fields(engine, shown)
        start = (shown.version - 1) // _TIMELINE_LENGTH * _TIMELINE_LENGTH
        history = engine.history(cls, id, after=start, limit=_TIMELINE_LENGTH)
        may_see_team = visit.may_see_team(shown)
        # To check as somebody tells which roles they hold.
        actor = visit.query.get("actor", SYSTEM) if may_see_team else SYSTEM
        values = {
            "may_see_team": may_see_team,
            "here": codec.name,
            "id": id,
            "shown": shown,
            "newest": newest,
            "start": start,
            "title": name_of(visit, codec.name, id, shown.tenant)
            if cls is not Card
            else title_of(shown),
            "event": event_line(visit, history[shown.version - 1 - start]),
            "fields": fields,
            "timeline": _timeline(visit, history),
            "snapshots": {snapshot.version: snapshot for snapshot in engine.snapshots(cls, id)},
            "values": _custom_values(engine, shown, moment),
            "members": engine.memberships.of(cls, id).members(**moment) if may_see_team else [],
            "next_events": _next_events(engine, newest, actor),
            "acts": _acts(engine, history) if cls is Card else [],
        }
    return Page("record.html", values)


def _fields(engine: Engine, shown: Aggregate) -> list[_Field]:
    before = {}
    if shown.version > 1:
        before = flat_data(engine.get(type(shown), shown.id, version=shown.version - 1))
    return [
        _Field(name, value, previous=before.get(name), changed=_differs(before, name, value))
        for name, value in flat_data(shown).items()
    ]


def flat_data(aggregate: Aggregate) -> dict[str, Any]:
    """A record's state and own fields, as they are shown."""
    data = without_secrets(aggregate.__stored_name__, record_view(aggregate)["data"])
    return {"state": aggregate.state} | flattened(data)


def _differs(before: dict[str, Any], name: str, value: Any) -> bool:
    return name not in before or before[name] != value


def _timeline(visit: Visit, history: list[Record]) -> list[_TimelineEntry]:
    entries = []
    before: dict[str, Any] = {}
    for event in history:
        line = event_line(visit, event)
        new = {name: value for name, value in line.data.items() if _differs(before, name, value)}
        cause = visit.browser.cause_of(event)
        entries.append(_TimelineEntry(line, new, event_line(visit, cause) if cause else None))
        # A case's rows repeat their attributes, so only those that differ are shown.
        if isinstance(event.event, ActivityRecorded):
            before = line.data
    return entries


def _custom_values(engine: Engine, shown: Aggregate, moment: dict[str, Any]) -> dict[str, Any]:
    fields = {field.name: field for field in engine.fields.list(type(shown), **moment)}
    formatted = {}
    for name, value in engine.values.get(type(shown), shown.id, **moment).items():
        if name in fields and value is not None:
            formatted[name] = fields[name].format(value)
        else:
            formatted[name] = value
    return formatted


def _next_events(engine: Engine, newest: Aggregate, actor: Actor) -> list[_NextEvent]:
    lifecycle = newest.lifecycle
    return [
        _NextEvent(_explain(engine, newest, event, actor), lifecycle.roles(event, newest.state))
        for event in lifecycle.events
    ]


def _explain(engine: Engine, newest: Aggregate, event: type[Event], actor: Actor) -> Explanation:
    try:
        return engine.explain(type(newest), newest.id, event, actor=actor)
    except StoreError:
        raise
    except Exception as error:  # The record is still worth seeing.
        return Explanation(
            event=event,
            name=event.__stored_name__,
            state=newest.state,
            sources=(),
            guards=(),
            refusal=DefinitionError(f"it could not be checked: {described(error)}"),
        )


def _acts(engine: Engine, history: list[Record]) -> list[PastAct]:
    ids = dict.fromkeys(dict(each.event)["act"] for each in history)
    return [engine.cards.act(id) for id in ids]
