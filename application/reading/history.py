"""Reads of events: a record's history, chains of causes, and the log as it grows."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

import orjson

from erstwhile.domain.erasure.erasures import ERASURE, type_erased
from erstwhile.domain.errors import NotFound
from erstwhile.domain.model.aggregate import Aggregate, Change, changes, fields
from erstwhile.domain.model.events import Audience, Record, shown_to
from erstwhile.domain.model.identity import SHARED, Id, count
from erstwhile.domain.model.snapshots import Snapshot, Snapshots
from erstwhile.domain.model.times import NOW, Moment, from_micros
from erstwhile.infrastructure.codec.codec import to_record
from erstwhile.infrastructure.store import log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import EventRow, Key
from erstwhile.infrastructure.store.watching import Subscription
from erstwhile.projections.state import loading
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.reading.reader import Reader
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.unit_of_work import PendingEvent


class HistoryReader:
    """Inside a transaction, a record's history includes its uncommitted events."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        call_context: CallContext,
        reader: Reader,
        states: StateGenerations,
    ) -> None:
        self._states = states
        self._store, self._registry = store, registry
        self._call_context, self._reader = call_context, reader

    def of_record(
        self, cls: type[Aggregate], id: Id, after: int = 0, limit: int | None = None
    ) -> list[Record]:
        """As `Engine.history`."""
        after = count("after", after)
        upto = after + (2**62 if limit is None else count("limit", limit))
        found = rewriting.undisturbed(
            self._store, lambda: list(self._records(cls, id, after, upto))
        )
        audience = self._call_context.audience()
        return [shown_to(audience, record) for record in found]

    def _records(self, cls: type[Aggregate], id: Id, after: int, upto: int) -> Iterator[Record]:
        codec, record, scope = self._reader.address(cls, id)
        unit, pending = self._call_context.unit(), self._pending(record)
        if first := next(iter(pending.values()), None):
            stored, workspace = first.after.version - 1, first.after.workspace
        else:
            _, stored, workspace = log.locate(self._store, record, NOW)
        if not (stored or pending) or not scope.sees(workspace):
            raise self._reader.absence(cls, record.id)
        for row in log.history(self._store, record, after, min(stored, upto)):
            yield to_record(codec, row)
        for offset, each in pending.items():
            if unit and after < each.after.version <= upto:
                yield unit.record(offset, self._call_context.now())

    def _pending(self, record: Key) -> dict[int, PendingEvent]:
        """A record's uncommitted events, by their offset in the transaction."""
        unit = self._call_context.unit()
        events = enumerate(unit.events if unit else ())
        return {offset: pending for offset, pending in events if pending.record == record}

    def of_commit(self, cls: type[Aggregate], first: int) -> list[Record]:
        """One type's events, of any scope, in the commit whose first position is `first`."""
        codec, rows = self._registry[cls], log.transaction(self._store, first)
        audience = self._call_context.audience()
        return [shown_to(audience, to_record(codec, row)) for row in rows if row.type == codec.name]

    def diff(
        self, cls: type[Aggregate], id: Id, *moments: int | datetime | None
    ) -> dict[str, Change]:
        """As `Engine.diff`."""

        def at(moment: int | datetime | None) -> Aggregate:
            if isinstance(moment, datetime):
                return self._reader.get(cls, id, Moment.of(at=moment))
            return self._reader.get(cls, id, Moment.of(version=moment))

        return rewriting.undisturbed(self._store, lambda: changes(*map(at, moments)))

    def blame(self, cls: type[Aggregate], id: Id, moment: Moment) -> dict[str, Record]:
        """As `Engine.blame`."""
        return rewriting.undisturbed(self._store, lambda: self._blamed(cls, id, moment))

    def _blamed(self, cls: type[Aggregate], id: Id, moment: Moment) -> dict[str, Record]:
        codec, last = self._registry[cls], self._reader.get(cls, id, moment)
        aggregate = codec.blank(last.tenant or "", last.id, last.workspace or "")
        final = fields(last)
        # A field last changed at the event after the last one that left it with another value.
        versions = dict.fromkeys(final, 1)
        for record in self._records(cls, id, 0, last.version - 1):
            codec.apply_record(aggregate, record, record.event)
            for name, value in final.items():
                if getattr(aggregate, name) != value:
                    versions[name] = record.version + 1
        # Read anew, since `apply` may have changed the events that it was given.
        records = {
            version: self.of_record(cls, id, version - 1, 1)[0]
            for version in set(versions.values())
        }
        return {name: records[version] for name, version in versions.items()}

    def snapshots(self, cls: type[Aggregate], id: Id) -> Snapshots:
        """As `Engine.snapshots`."""
        codec, record, scope = self._reader.address(cls, id)
        audience = self._call_context.audience()
        with self._states.reading(codec) as ready:
            generation, reached, *_ = ready[codec.name]
            rows = loading.snapshots_taken(self._store, generation, record)
            found = Snapshots(_snapshot(record, audience, *row) for row in rows)
            _, version, workspace = log.locate(self._store, record, Moment(position=reached))
        for pending in self._pending(record).values():
            version, workspace = pending.after.version, pending.after.workspace
            if reason := pending.snapshot_reason:
                at, extra = pending.row.at, pending.row.extra
                found.append(_snapshot(record, audience, version, reason, at, extra))
        if not version or not scope.sees(workspace):
            raise self._reader.absence(cls, record.id)
        found.events_since = version - (found.last.version if found.last else 0)
        return found

    def subscribe(self, types: Sequence[type[Aggregate]], after: int) -> Subscription[Record]:
        """As `Engine.subscribe`."""
        codecs = [self._registry[cls] for cls in types] or self._registry.by_name.values()
        scopes = {codec.name: self._call_context.over(codec.cls, query=True) for codec in codecs}

        kept = self._call_context.scope_to_keep()

        def is_seen(row: EventRow) -> bool:
            about = row.type
            if row.type == ERASURE and type_erased(row.id) in scopes:
                about = type_erased(row.id)  # Whoever has had a type's events may keep copies.
            return about in scopes and scopes[about].reaches(row.tenant, row.workspace)

        def fetch(after: int, upto: int) -> tuple[list[Record], int]:
            rows, reached = log.batch(self._store, EventRow, [*scopes, ERASURE], after, upto)
            seen = filter(is_seen, rows)
            return [to_record(self._registry.by_name[row.type], row) for row in seen], reached

        def shown(record: Record) -> Record:
            if record.tenant:
                return record
            with self._call_context.back_in(kept):
                return shown_to(self._call_context.audience(), record)

        return Subscription(self._store.watch(), count("after", after), fetch, shown)


def _snapshot(
    record: Key, audience: Audience, version: int, reason: str, at: int, extra: str | None
) -> Snapshot:
    """One snapshot. `extra` is its event's. Observations are shown as its context is."""
    noted = orjson.loads(extra or "{}")
    is_shown = audience is None or (record.tenant or noted.get("tenant", "")) in audience
    observations = noted.get("observations", {}) if is_shown else {}
    return Snapshot(version, reason, from_micros(at), observations)


class Causes:
    """Events that the current scope does not see are left out."""

    def __init__(self, store: Store, registry: Registry, call_context: CallContext) -> None:
        self._store, self._registry, self._call_context = store, registry, call_context

    def causes(self, event: Record | int) -> list[Record]:
        """As `Engine.causes`."""
        chain: list[EventRow] = []
        row = self._row(event)
        while row.cause and (cause := log.at_positions(self._store, [row.cause]).get(row.cause)):
            chain.append(cause)
            row = cause
        return self._seen(reversed(chain))

    def consequences(self, event: Record | int) -> list[Record]:
        """As `Engine.consequences`."""
        found: list[EventRow] = []
        frontier = [self._row(event)]
        while frontier := log.caused_by(self._store, [row.position for row in frontier]):
            found += frontier
        return self._seen(sorted(found))

    def event_at(self, position: int) -> Record:
        """The event at a position, which the current scope must see."""
        [record] = self._seen([self._row(position)])
        return record

    def _row(self, event: Record | int) -> EventRow:
        position = event.position if isinstance(event, Record) else count("a position", event)
        row = log.at_positions(self._store, [position]).get(position)
        if row is None or not self._seen([row]):
            raise NotFound(f"there is no event at position {position} in this scope")
        return row

    def _seen(self, rows: Iterable[EventRow]) -> list[Record]:
        scope, audience, found = self._call_context.scope(), self._call_context.audience(), []
        for row in rows:
            codec = self._registry.stored(row.type)
            if (scope if codec.scoped else SHARED).reaches(row.tenant, row.workspace):
                found.append(shown_to(audience, to_record(codec, row)))
        return found
