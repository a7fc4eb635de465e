"""Folds events into a projection's rows."""

from collections import defaultdict
from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import blake2b
from typing import Any, Generic, NamedTuple
from zlib import crc32

from erstwhile.domain.erasure.erasures import TOMBSTONE
from erstwhile.domain.errors import (
    DefinitionError,
    ProjectionFailed,
    StoreError,
    UnreadableEvent,
    described,
)
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.identity import checked
from erstwhile.domain.model.running import deriving
from erstwhile.infrastructure.codec.codec import Codec, ReplayFailed, to_record
from erstwhile.infrastructure.store import budget, generations, log
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import EventRow, Key, Row, Unreadable
from erstwhile.infrastructure.store.schema import SOURCES, UNREADABLE, Table
from erstwhile.projections.read_models import skips
from erstwhile.projections.read_models.layout import Layout, StoredRow
from erstwhile.projections.read_models.projection import Projection, R
from erstwhile.projections.state import loading


class RowKey(NamedTuple):
    """What identifies a projection's row."""

    tenant: str
    key: str


class Share(NamedTuple):
    """One of several equal parts of the row keys. Rows are independent, so the parts add up."""

    number: int = 0
    of: int = 1

    def has(self, tenant: str, key: str) -> bool:
        """Whether a row is in this part."""
        return self.of == 1 or crc32(key.encode()) % self.of == self.number


class Among(NamedTuple):
    """The rows of some tenants whose keys have some hashes."""

    hashes: Set[tuple[str, int]]

    def has(self, tenant: str, key: str) -> bool:
        """Whether a row is one of them."""
        return (tenant, key_hash(key)) in self.hashes


def key_hash(key: str) -> int:
    """What `SOURCES` knows a row by."""
    return int.from_bytes(blake2b(key.encode(), digest_size=8).digest(), signed=True)


WHOLE = Share()


@dataclass
class Folded:
    """One batch's changes. After a failure, they cover the events before it."""

    rows: list[Row] = field(default_factory=list)
    deleted: list[RowKey] = field(default_factory=list)
    unreadable: list[Unreadable] = field(default_factory=list)
    sources: list[Row] = field(default_factory=list)
    events: int = 0
    reached: int = 0
    failure: ProjectionFailed | None = None

    def write(self, db: Database, table: Table) -> None:
        """Store the changes."""
        if self.rows:
            db.upsert(table, self.rows)
        if self.deleted:
            db.delete(table, self.deleted)
        if self.unreadable:
            db.upsert(UNREADABLE, self.unreadable)
        if self.sources:
            db.upsert(SOURCES, self.sources)


class RowFolder(Generic[R]):
    """Reads events from `source`, and previous rows from `table` in `sink`. It writes nothing."""

    def __init__(
        self, projection: Projection[R], codecs: list[Codec[Any]], source: Database, sink: Database
    ) -> None:
        self.projection, self._codecs, self.source, self.sink = projection, codecs, source, sink
        self.layout = Layout(projection, sink)
        self._allowance = budget.Allowance()

    def step(
        self, generation: int, table: Table, after: int, upto: int, share: Share | Among
    ) -> Folded:
        """Fold one batch past `after`."""
        codecs = {codec.name: codec for codec in self._codecs}
        events, reached = log.batch(self.source, EventRow, list(codecs), after, upto)
        fitting = events
        if self.projection.needs_state:
            fitting = events[
                : EventReader(self.source, self.sink, codecs, generation).fitting(events)
            ]
        with deriving("a projection"):
            folded, count = self._allowance.fit(
                fitting, partial(self._some, generation, table, share)
            )
        if folded.failure:
            reached = folded.failure.position - 1
        elif count < len(events):
            reached = events[count - 1].position
        return replace(folded, reached=reached)

    def rows_touched(self, generation: int, events: list[EventRow]) -> dict[RowKey, set[int]]:
        """The rows that some events go into, each with their positions."""
        codecs = {codec.name: codec for codec in self._codecs}
        skipped = {each.position for each in skips.of(self.source, self.projection)}
        found: dict[RowKey, set[int]] = defaultdict(set)

        def read(some: list[EventRow]) -> list[Record]:
            reader = EventReader(self.source, self.sink, codecs, generation)
            return reader.records(some, with_state=self.projection.needs_state)

        while events:
            with deriving("a projection"):
                records, count = self._allowance.fit(events, read)
                for record in (each for each in records if each.position not in skipped):
                    try:
                        keys = self._keys(record, WHOLE)
                    except Exception as error:
                        raise self._failure(record, error) from error
                    for key in keys:
                        found[key].add(record.position)
            events = events[count:]
        return found

    def fold_again(
        self, generation: int, table: Table, events: list[EventRow], rows: Among
    ) -> None:
        """Fold events into some rows alone, and write those."""
        while events:
            with deriving("a projection"):
                folded, count = self._allowance.fit(
                    events, partial(self._some, generation, table, rows)
                )
            if folded.failure:
                raise folded.failure
            folded.write(self.sink, table)
            events = events[count:]

    def _failure(self, record: Record, error: Exception) -> ProjectionFailed:
        where = f"{record.name} of {record.type} {record.id!r}"
        return ProjectionFailed(self.projection.name, record.position, where, error)

    def _some(
        self, generation: int, table: Table, share: Share | Among, events: list[EventRow]
    ) -> Folded:
        codecs = {codec.name: codec for codec in self._codecs}
        failure, careful = None, False
        skipped = (
            {each.position for each in skips.of(self.source, self.projection)} if events else ()
        )
        while True:
            reader = EventReader(self.source, self.sink, codecs, generation)
            records = reader.records(events, with_state=self.projection.needs_state)
            records = [record for record in records if record.position not in skipped]
            try:
                folded = self._fold(generation, table, records, share, careful)
                break
            except ProjectionFailed as error:
                # Again, checking each row as it changes, until only events before it are left.
                if careful:
                    failure = error
                    events = [event for event in events if event.position < error.position]
                careful = True
        return replace(
            folded,
            unreadable=reader.unreadable,
            events=len(events),
            failure=failure,
        )

    def _fold(
        self,
        generation: int,
        table: Table,
        records: list[Record],
        share: Share | Among,
        careful: bool,
    ) -> Folded:
        if not records:
            return Folded()
        record = records[0]  # A failure names the event in hand.
        try:
            touched = []
            for record in records:
                touched.append((record, self._keys(record, share)))
            stored = self._stored(table, {key for _, keys in touched for key in keys}, len(records))
            rows: dict[RowKey, StoredRow[R] | None] = {}
            next_weighing = 2
            for record, keys in touched:
                for key in keys:
                    if key not in rows and key in stored:
                        rows[key] = self.layout.read(stored[key], to_fold=True)
                    rows[key] = self._next_row(key, rows.get(key), record, careful)
                    if len(rows) >= next_weighing and len(records) > 1:
                        self._require_room(rows[key], len(rows))
                        next_weighing += next_weighing // 2 + 1
            return Folded(
                [self.layout.write(row) for row in rows.values() if row is not None],
                [key for key, row in rows.items() if row is None and key in stored],
                sources=_sources(generation, touched) if self.sink is self.source else [],
            )
        except (StoreError, budget.OverBudget):
            raise
        except Exception as error:
            raise self._failure(record, error) from error

    def _require_room(self, sample: StoredRow[R] | None, rows: int) -> None:
        """Small events can make large rows. Weighing every row would double the work."""
        values = self.layout.write(sample) if sample else ()
        if rows * sum(len(each) for each in values if isinstance(each, str)) > budget.BYTES:
            raise budget.OverBudget

    def _next_row(
        self, key: RowKey, before: StoredRow[R] | None, record: Record, careful: bool
    ) -> StoredRow[R] | None:
        row = self.projection.fold(key.key, before.row if before else None, record)
        if row is None:
            return None
        if not isinstance(row, self.projection.row):
            raise DefinitionError(f"fold returned {row!r}, not a row or None")
        workspace = _seen_by(before.workspace if before else "", record.workspace)
        after = StoredRow(key.tenant, key.key, workspace, row)
        # The fold must get the same row whether or not a batch ends here.
        if careful or not self.layout.has_stored_scalars(row):
            return self.layout.read(self.layout.write(after), to_fold=True)
        return after

    def _keys(self, record: Record, share: Share | Among) -> list[RowKey]:
        given = self.projection.keys(record) or ()
        distinct = dict.fromkeys([given] if isinstance(given, str) else given)
        keys = [checked("a row key", key) for key in distinct]
        tenant = record.tenant or ""
        return [RowKey(tenant, key) for key in keys if share.has(tenant, key)]

    def _stored(self, table: Table, keys: set[RowKey], events: int) -> dict[RowKey, Row]:
        if not keys:
            return {}
        sink, wanted = self.sink, packed(list(keys))
        key, same = {"tenant": "text", "key": "text"}, "r._tenant = w.tenant AND r._key = w.key"
        query = budget.Query(
            list(table.columns),
            table.long_texts if events > 1 else (),  # One event's rows cannot be split.
            lambda select: sink.sql.for_each(key, select, f"{table} r", same),
            lambda sql: sink.read(sql, {"wanted": wanted}),
            most=len(keys),
            alias="r.",
        )
        rows = budget.read(sink.sql, query).or_over_budget()
        return {RowKey(tenant, key): (tenant, key, *rest) for tenant, key, *rest in rows}


def _sources(generation: int, touched: list[tuple[Record, list[RowKey]]]) -> list[Row]:
    """Which events each row has had, so that an erasure can fold it again from those alone."""
    by_key: dict[RowKey, list[int]] = defaultdict(list)
    for record, keys in touched:
        for key in keys:
            by_key[key].append(record.position)
    rows = {
        (generation, tenant, key_hash(key), first): " ".join(map(str, later))
        for (tenant, key), (first, *later) in by_key.items()
    }
    return [(*place, later) for place, later in rows.items()]


def _seen_by(workspace: str | None, writer: str | None) -> str | None:
    """A row that gathers from two workspaces belongs to neither: only the tenant sees it."""
    if not writer or writer == workspace:
        return workspace
    return writer if workspace == "" else None


class EventReader:
    """From the first event of a record that this code cannot read, it leaves that record out.

    Its later events would make no sense without that one, and other records must not wait for it.
    `unreadable` has those that this batch has found.
    """

    def __init__(
        self, source: Database, sink: Database, codecs: Mapping[str, Codec[Any]], generation: int
    ) -> None:
        self._source, self._sink, self._codecs, self._generation = source, sink, codecs, generation
        self.unreadable: list[Unreadable] = []
        self._stops_at: dict[Key, int] = {}

    def records(self, events: list[EventRow], *, with_state: bool) -> list[Record]:
        """The events that can be read, each with its aggregate afterwards if that is wanted."""
        if begun := list({event.record for event in events if event.version > 1}):
            for each in generations.unreadable_among(self._sink, self._generation, begun):
                self._stops_at[Key(each.type, each.tenant, each.id)] = each.version
        events = [
            event for event in events if event.event != TOMBSTONE and not self._is_left_out(event)
        ]
        aggregates = self._before(events) if with_state else {}
        found: list[Record] = []
        size = 0
        for event in events:
            if self._is_left_out(event):
                continue
            codec = self._codecs[event.type]
            try:
                record = to_record(codec, event)
                if with_state:
                    aggregate = aggregates.get(event.record)
                    if aggregate is None or aggregate.version != event.version - 1:
                        aggregate = self._one_before(event)
                    aggregates[event.record] = aggregate
                    data, after = codec.reapply(aggregate, record)
                    record = replace(record, aggregate=after)
                    size += len(data)
                    if found and size > 2 * budget.BYTES:
                        raise budget.OverBudget  # Its record was larger then than it is now.
            except UnreadableEvent as error:
                self._leave_out(event, error)
            else:
                found.append(record)
        return found

    def fitting(self, events: list[EventRow]) -> int:
        """How many of the first events fit in a batch, if each comes with its aggregate."""
        sizes: dict[Key, int] = {}
        for name, codec in self._codecs.items():
            records = (event.record for event in events if event.type == name)
            sizes |= loading.sizes(self._source, codec, records)
        return len(next(budget.portions(events, lambda event: sizes[event.record]), []))

    def _is_left_out(self, event: EventRow) -> bool:
        return bool(self._stops_at) and event.version >= self._stops_at.get(event.record, 2**62)

    def _leave_out(self, event: EventRow, error: UnreadableEvent) -> None:
        self._stops_at[event.record] = event.version
        problem, code_failed = described(str(error)), int(isinstance(error, ReplayFailed))
        self.unreadable.append(
            Unreadable(self._generation, *event.record, event.version, problem, code_failed)
        )

    def _before(self, events: list[EventRow]) -> dict[Key, Any]:
        """Each record before its first event here. If one is unreadable, each is read by itself."""
        starts = {event.record: _previous(event) for event in reversed(events)}
        aggregates: dict[Key, Any] = {}
        for name, codec in self._codecs.items():
            wanted = [start for start in starts.values() if start.record.type == name]
            try:
                found = loading.past(self._source, codec, wanted, any_state=True)
            except UnreadableEvent:
                continue
            aggregates |= zip((start.record for start in wanted), found, strict=True)
        return aggregates

    def _one_before(self, event: EventRow) -> Any:
        codec = self._codecs[event.type]
        [aggregate] = loading.past(self._source, codec, [_previous(event)], any_state=True)
        return aggregate


def _previous(event: EventRow) -> Version:
    return Version(event.record, event.version - 1, event.workspace)
