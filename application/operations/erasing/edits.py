"""How a record's events are to change, the simplest such changes, and their report."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, Protocol
from uuid import uuid4

import orjson

from erstwhile.domain.erasure.erasures import ERASURE, TOMBSTONE, ErasureRequest
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.model.identity import ActorKind
from erstwhile.domain.runs.run import Completed, Queued, Run
from erstwhile.domain.skips import Skip
from erstwhile.domain.webhooks import Webhook
from erstwhile.infrastructure.codec.erasing import with_extra
from erstwhile.infrastructure.store import log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rewriting import ERASED_TEXT
from erstwhile.infrastructure.store.rows import EventRow, Key
from erstwhile.operations.rebuilding import RUN_TYPE
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.registry import Registry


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


@dataclass(frozen=True)
class ErasureReport:
    """What an erasure changed, or in a dry run would change.

    If a person is erased in a tenant, `in_shared_records` says that records of no tenant know them.
    Outside any scope no tenant is left that knows them, so `elsewhere` is empty.
    If it `needs_compacting`, the database's files may still hold bytes of what was erased.
    If it `needs_resampling`, SQL may still find that in the planner's statistics.
    """

    positions: list[int] = field(default_factory=list)
    records: int = 0
    attachments: int = 0
    pseudonym: str | None = None
    elsewhere: list[str] = field(default_factory=list)
    in_shared_records: bool = False
    needs_compacting: bool = False
    needs_resampling: bool = False


class PastErasure(ErasureRequest, frozen=True, defer_build=True):
    """A request, with who made it and when, where it stands in the log, and how far it has come."""

    actor: str | None
    at: datetime
    position: int
    events: int
    finished: bool
    actor_kind: ActorKind = None


# So that nobody has a role, and nothing is sent, while the rest is under way.
_FIRST = (Membership.__stored_name__, Webhook.__stored_name__)


@dataclass
class OfTenant:
    """It needs none of the application's types. Only the tenant's erasures stay."""

    _store: Store
    _tenant: str

    def records(self, tenants: Collection[str], done: Collection[Key]) -> list[Key]:
        """Those that are not yet tombstones."""
        types = sorted(set(log.types(self._store)) - {ERASURE}, key=lambda t: (t not in _FIRST, t))
        return rewriting.not_erased(self._store, self._tenant, types)

    def edit(self, events: list[EventRow]) -> Edit:
        """Every record goes whole."""
        return Edit(events, tombstones(events))

    def scrubbed(self, event: EventRow) -> EventRow:
        """The erasure's own events stay as they are."""
        return event


class ErrorsKept:
    """Those of skipped events, and those of rebuilds that failed."""

    def __init__(self, store: Store, types: Registry, lookups: Lookups) -> None:
        self._store = store
        self._skips = {
            orjson.loads(event.data)["position"]: event.record
            for event in rewriting.of_type(store, Skip.__stored_name__)
        }
        runs = lookups.ever(types[Run], "active", RUN_TYPE, None)
        histories = (rewriting.events_of(store, run.record) for run in runs)
        self._failures = {
            events[-1].record: " ".join(each["message"] for each in failures)
            for events in histories
            if (failures := orjson.loads(events[-1].data).get("failures"))
        }

    def edits(self, erased: Sequence[Edit]) -> Iterator[Edit]:
        """Takes the text out of those that are about some records."""
        records = {edit.before[0].record for edit in erased}
        positions = {event.position for edit in erased for event in edit.before}
        about = [record for position, record in self._skips.items() if position in positions]
        about += [
            run
            for run, said in self._failures.items()
            if any(f"{record.type} {record.id!r}" in said for record in records)
        ]
        for record in set(about) - records:
            events = rewriting.events_of(self._store, record)
            yield Edit(events, list(map(_without_text, events)))


def _without_text(event: EventRow) -> EventRow:
    data = orjson.loads(event.data)
    if event.type == Skip.__stored_name__ and "error" in data:
        return with_data(event, error=ERASED_TEXT)
    if event.event == Completed.__stored_name__:
        failures = [each | {"message": ERASED_TEXT} for each in data["failures"]]
        return with_data(event, failures=failures)
    return event
