"""The page of one record, at any version."""

from collections.abc import Iterator
from typing import Any

from erstwhile.console.visit import Line, Page, Visit, line
from erstwhile.domain.cards.card import Card
from erstwhile.domain.errors import DefinitionError, StoreError, described
from erstwhile.domain.model.actors import SYSTEM, Actor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import Explanation
from erstwhile.domain.model.events import Event, Record
from erstwhile.engine import Engine
from erstwhile.presenting.views import flattened, last_position_of, record_view

_WINDOW = 40


def record(visit: Visit) -> Page:
    """Its fields, values and members at the chosen version, its timeline, and what can fire now."""
    engine, codec, id = visit.engine, visit.codec(), visit.query.get("id", "")
    cls, at = codec.cls, visit.time("at")
    with visit.in_tenant():
        if cls is Card and not visit.browser.exists(Card, id):
            id = engine.cards.get(id).id
        newest = engine.get(cls, id)
        version = visit.number("version")
        shown = engine.get(cls, id, version=version, at=None if version else at)
        moment: dict[str, Any] = (
            {"at": at} if at and not version else {"position": last_position_of(engine, shown)}
        )
        before = (
            _fields(engine.get(cls, id, version=shown.version - 1)) if shown.version > 1 else {}
        )
        start = (shown.version - 1) // _WINDOW * _WINDOW
        history = engine.history(cls, id, after=start, limit=_WINDOW)
        fields = {field.name: field for field in engine.fields.list(cls, **moment)}
        team, actor = engine.memberships.of(cls, id), visit.query.get("actor", SYSTEM)
        return "record.html", {
            "here": codec.name,
            "id": id,
            "shown": shown,
            "newest": newest,
            "start": start,
            "title": shown.name if isinstance(shown, Card) else id,
            "event": line(history[shown.version - 1 - start]),
            "fields": [
                (k, v, before.get(k), before.get(k, ...) != v) for k, v in _fields(shown).items()
            ],
            "timeline": [
                (news, visit.browser.cause_of(each))
                for each, news in zip(history, _news(history), strict=True)
            ],
            "snapshots": {snapshot.version: snapshot for snapshot in engine.snapshots(cls, id)},
            "values": {
                name: fields[name].format(value) if name in fields and value is not None else value
                for name, value in engine.values.get(cls, id, **moment).items()
            },
            "members": team.members(**moment),
            "options": [
                (_explained(engine, newest, event, actor), cls.lifecycle.roles(event, newest.state))
                for event in cls.lifecycle.events
            ],
            "acts": [
                engine.cards.act(act)
                for act in dict.fromkeys(dict(r.event)["act"] for r in history)
            ]
            if cls is Card
            else [],
        }


def _explained(engine: Engine, now: Aggregate, event: type[Event], actor: Actor) -> Explanation:
    try:
        return engine.explain(type(now), now.id, event, actor=actor)
    except StoreError:
        raise
    except Exception as error:  # The record is still worth seeing.
        failed = DefinitionError(f"it could not be checked: {described(error)}")
        return Explanation(event, event.__stored_name__, now.state, (), (), failed)


def _news(history: list[Record]) -> Iterator[Line]:
    """A case's rows repeat their attributes, so only those that differ are shown."""
    before: dict[str, Any] = {}
    for each in map(line, history):
        yield each._replace(data={k: v for k, v in each.data.items() if before.get(k, ...) != v})
        before = each.data if each.record and each.record.type == "case" else {}


def _fields(aggregate: Aggregate) -> dict[str, Any]:
    data = flattened(record_view(aggregate)["data"])
    return {"state": aggregate.state} | {k: v for k, v in data.items() if k != "token_hash"}
