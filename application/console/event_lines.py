"""Events, as the console's lists show them."""

from typing import Any, NamedTuple

from erstwhile.console.visit import Visit
from erstwhile.domain.cases import ActivityRecorded
from erstwhile.domain.model.events import Record
from erstwhile.presenting.views import flattened
from erstwhile.runtime.doors import RESERVED

# These fields of built-in events would crowd out the rest.
_BOOKKEEPING = ("act", "at", "key")


class EventLine(NamedTuple):
    """An event in a list. `record` is None if this code cannot read it."""

    position: int
    record: Record | None
    data: dict[str, Any]
    title: str = ""


def event_line(record: Record) -> EventLine:
    """An event with its data laid flat. A case's goes by its activity."""
    event = record.event
    if isinstance(event, ActivityRecorded):
        return EventLine(record.position, record, data=dict(event.attributes), title=event.activity)
    data = event.model_dump(mode="json", exclude={"token_hash"}, exclude_none=True)
    if record.type.startswith(RESERVED):
        for name in _BOOKKEEPING:
            data.pop(name, None)
    filled = {name: value for name, value in data.items() if value not in ({}, [])}
    return EventLine(record.position, record, data=flattened(filled), title=record.name)


def latest_events(
    visit: Visit, *, limit: int, type: str | None = None
) -> tuple[list[EventLine], int]:
    """The latest events that match the request's filters, and where the earlier ones end."""
    before = min(visit.number("before") or 2**62, visit.engine.position() + 1)
    scopes = {name: scope for name, scope in visit.scopes.items() if type in (None, name)}
    found, reached = visit.browser.latest(
        scopes, before=before, limit=limit, event=visit.text("event"), actor=visit.text("actor")
    )
    lines = []
    for each in found:
        if isinstance(each, Record):
            lines.append(event_line(each))
        else:
            lines.append(EventLine(each.position, record=None, data={"problem": each.problem}))
    return lines, reached
