"""Folds events into a projection's rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple
from zlib import crc32

from erstwhile.domain.errors import DefinitionError, ProjectionFailed, StoreError
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.text import checked
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.fingerprint import digest
from erstwhile.infrastructure.codec.records import to_record
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import EventRow, Key, Row
from erstwhile.infrastructure.store.table import Table, prefixed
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

    def has(self, key: str) -> bool:
        """Whether a row is in this part."""
        return self.of == 1 or crc32(key.encode()) % self.of == self.number


WHOLE = Share()


class Folded(NamedTuple):
    """Rows to write and to delete. After a failure, they cover the events before it."""

    rows: list[Row]
    deleted: list[RowKey]
    failure: ProjectionFailed | None = None

    def write(self, db: Database, table: Table) -> None:
        """Store the changes."""
        if self.rows:
            db.upsert(table, self.rows)
        if self.deleted:
            db.delete(table, self.deleted)


class Folder(Generic[R]):
    """Reads events from `source`, and previous rows from `table` in `sink`. It writes nothing."""

    def __init__(
        self,
        projection: Projection[R],
        codecs: dict[str, Codec[Any]],
        source: Database,
        sink: Database,
    ) -> None:
        self.projection, self.codecs, self.source, self.sink = projection, codecs, source, sink
        self.layout = Layout(projection, exact_numbers=sink.exact_numbers)
        self.signature = f"{projection.version} {digest(self.layout.fingerprint, sorted(codecs))}"

    def step(self, table: Table, after: int, upto: int, share: Share = WHOLE) -> tuple[Folded, int]:
        """Fold one batch past `after`, and say how far it reached."""
        events, reached = log.batch(self.source, EventRow, list(self.codecs), after, upto)
        try:
            return self._fold(table, events, share, careful=False), reached
        except ProjectionFailed:
            pass
        # Again, checking each row as it changes, until only events before the failure are left.
        failure = None
        while True:
            try:
                folded = self._fold(table, events, share, careful=True)
                return folded._replace(failure=failure), reached
            except ProjectionFailed as error:
                failure, reached = error, error.position - 1
                events = [event for event in events if event.position <= reached]

    def _fold(self, table: Table, events: list[EventRow], share: Share, careful: bool) -> Folded:
        if not events:
            return Folded([], [])
        event = events[0]  # A failure names the event in hand.
        try:
            with_state = self._with_state(events) if self.projection.needs_state else None
            touched = []
            for event in events:
                record = to_record(self.codecs[event.type], event)
                record = with_state(record) if with_state else record
                touched.append((event, record, self._keys(record, share)))
            stored = self._stored(table, {key for _, _, keys in touched for key in keys})
            rows: dict[RowKey, StoredRow[R] | None] = {}
            for event, record, keys in touched:  # noqa: B007
                for key in keys:
                    if key not in rows and key in stored:
                        rows[key] = self.layout.read(stored[key])
                    rows[key] = self._next_row(key, rows.get(key), record, careful)
            return Folded(
                [self.layout.write(row) for row in rows.values() if row is not None],
                [key for key, row in rows.items() if row is None and key in stored],
            )
        except StoreError:
            raise
        except Exception as error:
            where = f"{event.event} of {event.type} {event.id!r}"
            raise ProjectionFailed(self.projection.name, event.position, where, error) from error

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
        # In a later batch the fold would get a stored time, which is in UTC.
        if careful or self.layout.has_local_time(row):
            return self.layout.read(self.layout.write(after))
        return after

    def _keys(self, record: Record, share: Share) -> list[RowKey]:
        given = self.projection.keys(record) or ()
        distinct = dict.fromkeys([given] if isinstance(given, str) else given)
        keys = [checked("a row key", key) for key in distinct]
        return [RowKey(record.tenant or "", key) for key in keys if share.has(key)]

    def _stored(self, table: Table, keys: set[RowKey]) -> dict[RowKey, Row]:
        if not keys:
            return {}
        sql = self.sink.for_each(
            {"tenant": "text", "key": "text"},
            prefixed("r", table.columns),
            f"{table} r",
            "r._tenant = w.tenant AND r._key = w.key",
        )
        rows = self.sink.read(sql, {"wanted": packed(list(keys))})
        return {RowKey(tenant, key): (tenant, key, *rest) for tenant, key, *rest in rows}

    def _with_state(self, events: list[EventRow]) -> Callable[[Record], Record]:
        starts = {
            event.record: Version(event.record, event.version - 1, event.workspace)
            for event in reversed(events)
        }
        aggregates: dict[Key, Any] = {}
        for name, codec in self.codecs.items():
            wanted = [start for start in starts.values() if start.record.type == name]
            found = loading.past(self.source, codec, wanted)
            aggregates |= zip((start.record for start in wanted), found, strict=True)

        def attach(record: Record) -> Record:
            aggregate = aggregates[Key(record.type, record.tenant or "", record.id)]
            event = record.event.model_copy(deep=True)
            _, copy = self.codecs[record.type].apply(aggregate, event, record.target)
            return replace(record, aggregate=copy)

        return attach


def _seen_by(workspace: str | None, writer: str | None) -> str | None:
    """A row that gathers from two workspaces belongs to neither: only the tenant sees it."""
    if not writer or writer == workspace:
        return workspace
    return writer if workspace == "" else None
