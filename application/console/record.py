"""The page of one record, at any version."""

from contextlib import suppress
from typing import Any

from erstwhile.console.visit import Page, Visit, line
from erstwhile.domain.actors import SYSTEM
from erstwhile.domain.aggregate import Aggregate
from erstwhile.domain.cards.card import Card
from erstwhile.domain.errors import NotFound
from erstwhile.domain.events import Record
from erstwhile.views import flattened, last_position_of, record_view

_WINDOW = 40


def record(visit: Visit) -> Page:
    """Its fields, values and members at the chosen version, its timeline, and what can fire now."""
    engine, codec, id = visit.engine, visit.codec(), visit.query.get("id", "")
    cls, at = codec.cls, visit.time("at")
    with visit.in_tenant():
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
            "event": history[shown.version - 1 - start],
            "fields": [
                (k, v, before.get(k), before.get(k, ...) != v) for k, v in _fields(shown).items()
            ],
            "timeline": [(line(each), _cause(visit, each)) for each in history],
            "snapshots": {snapshot.version: snapshot for snapshot in engine.snapshots(cls, id)},
            "values": {
                name: fields[name].format(value) if name in fields and value is not None else value
                for name, value in engine.values.get(cls, id, **moment).items()
            },
            "members": team.members(**moment),
            "options": [
                (found, sorted(cls.lifecycle.roles(found.event, newest.state)))
                for found in visit.parts.explainer.every(cls, id, actor)
            ],
            "acts": [
                engine.cards.act(act)
                for act in dict.fromkeys(dict(r.event)["act"] for r in history)
            ]
            if cls is Card
            else [],
        }


def _fields(aggregate: Aggregate) -> dict[str, Any]:
    data = flattened(record_view(aggregate)["data"])
    return {"state": aggregate.state} | {k: v for k, v in data.items() if k != "token_hash"}


def _cause(visit: Visit, record: Record) -> Record | None:
    causes = visit.parts.causes
    with suppress(NotFound):
        return causes.records([causes.row(record.cause)])[0] if record.cause else None
    return None
