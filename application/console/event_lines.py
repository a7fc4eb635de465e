"""Events, as the console's lists show them."""

from typing import Any, NamedTuple

from erstwhile.console.hiding import without_secrets
from erstwhile.console.naming import EventSubject, changed_values, subject_of
from erstwhile.console.visit import Visit
from erstwhile.domain.cases import ActivityRecorded
from erstwhile.domain.model.aggregate import Adopted
from erstwhile.domain.model.events import Record
from erstwhile.domain.values.values import ValuesChanged
from erstwhile.presenting.views import flattened
from erstwhile.reading.browser import Undecodable
from erstwhile.runtime.registry import RESERVED

# These fields of built-in events would crowd out the rest.
_BOOKKEEPING = ("act", "actions", "at", "key")


class EventLine(NamedTuple):
    """An event in a list. `record` is None if this code cannot read it."""

    position: int
    record: Record | None
    data: dict[str, Any]
    title: str = ""
    subject: EventSubject | None = None


def event_line(visit: Visit, record: Record | Undecodable) -> EventLine:
    """An event with its data laid flat. A case's goes by its activity."""
    if isinstance(record, Undecodable):
        return EventLine(record.position, record=None, data={"problem": record.problem})
    title = record.name.removeprefix(RESERVED)
    if isinstance(record.event, ActivityRecorded):
        title = record.event.activity
    data = _data(visit, record)
    return EventLine(record.position, record, data, title, subject_of(visit, record))


def _data(visit: Visit, record: Record) -> dict[str, Any]:
    event = record.event
    if isinstance(event, ActivityRecorded):
        return dict(event.attributes)
    if isinstance(event, Adopted):
        return flattened(event.fields)
    if isinstance(event, ValuesChanged):
        return changed_values(visit, record, event)
    data = without_secrets(record.type, event.model_dump(mode="json", exclude_none=True))
    if record.type.startswith(RESERVED):
        for name in _BOOKKEEPING:
            data.pop(name, None)
    return flattened({name: value for name, value in data.items() if value not in ({}, [])})


def latest_events(
    visit: Visit, *, limit: int, type: str | None = None
) -> tuple[list[EventLine], int]:
    """The latest events that match the request's filters, and where the earlier ones end."""
    before = min(visit.number("before") or 2**62, visit.engine.position() + 1)
    scopes = {name: scope for name, scope in visit.scopes.items() if type in (None, name)}
    if visit.is_guest and "actor" in visit.query:
        # Otherwise the filter would tell who has acted on a shared record.
        scopes = {name: scope for name, scope in scopes.items() if scope.tenant}
    found, reached = visit.browser.latest(
        scopes, before=before, limit=limit, event=visit.text("event"), actor=visit.text("actor")
    )
    return [event_line(visit, each) for each in found], reached
