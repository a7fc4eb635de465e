"""How one record's events are to change."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Protocol
from uuid import uuid4

import orjson

from erstwhile.domain.erasure.erasures import TOMBSTONE
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.runs.run import Queued, Run
from erstwhile.infrastructure.codec.erasing import with_extra
from erstwhile.infrastructure.store.rows import EventRow, Key


class Edit(NamedTuple):
    """A record's whole history before and after, and the event that is to close it, if any."""

    before: list[EventRow]
    after: list[EventRow]
    closing: tuple[str, str] | None = None  # its name, and the state that it leads to

    def changes(self) -> list[tuple[EventRow, EventRow]]:
        """Each event that differs, before and after."""
        return [(old, new) for old, new in zip(self.before, self.after, strict=True) if old != new]


class Subject(Protocol):
    """What is being erased."""

    def records(self, tenants: Collection[str], done: Collection[Key]) -> list[Key]:
        """Those of some of its tenants that may still have to change, now that some are done."""

    def edit(self, events: list[EventRow]) -> Edit:
        """How one of them changes."""

    def scrubbed(self, event: EventRow) -> EventRow:
        """An event with its actor and context as they may stay."""


def tombstones(events: Sequence[EventRow]) -> list[EventRow]:
    """What is left of a record that is wholly erased."""
    if events[0].event == TOMBSTONE:
        return list(events)
    # A membership's id is a hash of its member, and so would confirm a guess.
    id = uuid4().hex if events[0].type == Membership.__stored_name__ else events[0].id
    nothing: dict[str, Any] = dict.fromkeys(("actor", "metadata", "key", "extra"))
    return [event._replace(id=id, event=TOMBSTONE, data="{}", **nothing) for event in events]


def without_context(event: EventRow, keys: Collection[str]) -> EventRow:
    """An event without some keys of its context, of its observations, and of a run's context."""
    if not keys:
        return event
    if (event.type, event.event) == (Run.__stored_name__, Queued.__stored_name__):
        own = orjson.loads(event.data)["context"]
        event = with_data(event, context={key: own[key] for key in own if key not in keys})
    context = orjson.loads(event.metadata or "{}")
    if not context.keys().isdisjoint(keys):
        kept = {key: value for key, value in context.items() if key not in keys}
        event = event._replace(metadata=orjson.dumps(kept).decode() if kept else None)
    observations = orjson.loads(event.extra or "{}").get("observations") or {}
    if not observations.keys().isdisjoint(keys):
        kept = {key: value for key, value in observations.items() if key not in keys}
        event = event._replace(extra=with_extra(event.extra, observations=kept))
    return event


def with_data(event: EventRow, **changes: Any) -> EventRow:
    """A built-in type's event with some fields of its JSON replaced."""
    data = orjson.loads(event.data)
    if data | changes == data:
        return event
    return event._replace(data=orjson.dumps(data | changes).decode())
