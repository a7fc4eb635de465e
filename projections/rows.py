"""Folds events into a projection's rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple
from zlib import crc32

from erstwhile.domain.errors import DefinitionError, ProjectionFailed, StoreError
from erstwhile.domain.events import Record
from erstwhile.domain.text import checked
from erstwhile.infrastructure import log
from erstwhile.infrastructure.batch import Key, Row
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.database import Database, packed
from erstwhile.infrastructure.fingerprint import digest
from erstwhile.infrastructure.schema import Table
from erstwhile.projections import states
from erstwhile.projections.layout import Layout
from erstwhile.projections.projection import Projection, R

RowKey = tuple[str, str]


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

    def step(
        self, table: Table, after: int, upto: int, share: Sequence[int] = (0, 1)
    ) -> tuple[Folded, int]:
        """Fold one batch past `after`, and say how far it reached.

        `share` is (i, n): only the ith nth of the row keys. Rows are independent, so the n
        shares together are the whole.
        """
        events, reached = log.batch(self.source, list(self.codecs), after, upto)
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
                events = [event for event in events if event[0] <= reached]

    def _fold(self, table: Table, events: list[Row], share: Sequence[int], careful: bool) -> Folded:
        projection, layout, event = self.projection, self.layout, events[0] if events else ()
        try:
            with_state = self._with_state(events) if projection.needs_state else None
            touched = []
            for event in events:
                record = log.record(self.codecs[event[4]], event)
                record = with_state(record) if with_state else record
                touched.append((event, record, self._keys(record, share)))
            stored = self._stored(table, {key for _, _, keys in touched for key in keys})
            rows: dict[RowKey, tuple[str | None, R | None]] = {}
            for event, record, keys in touched:  # noqa: B007 (a failure names `event`)
                for key in keys:
                    if key not in rows and key in stored:
                        rows[key] = stored[key][2], layout.read(stored[key])
                    workspace, row = rows.get(key, ("", None))
                    workspace = _seen_by(workspace if row is not None else "", record.workspace)
                    row = projection.fold(key[1], row, record)
                    if row is not None and not isinstance(row, projection.row):
                        raise DefinitionError(f"fold returned {row!r}, not a row or None")
                    # In a later batch the fold would get a stored time, which is in UTC.
                    if row is not None and (careful or layout.has_local_time(row)):
                        row = layout.read(layout.write(*key, workspace, row))
                    rows[key] = workspace, row
            return Folded(
                [layout.write(*key, ws, row) for key, (ws, row) in rows.items() if row is not None],
                [key for key, (_, row) in rows.items() if row is None and key in stored],
            )
        except StoreError:
            raise
        except Exception as error:
            where = f"{event[9]} of {event[4]} {event[6]!r}"
            raise ProjectionFailed(projection.name, event[0], where, error) from error

    def _keys(self, record: Record, share: Sequence[int]) -> list[RowKey]:
        given = self.projection.keys(record) or ()
        keys = dict.fromkeys([given] if isinstance(given, str) else given)
        return [
            (record.tenant or "", key)
            for key in (checked("a row key", key) for key in keys)
            if share[1] == 1 or crc32(key.encode()) % share[1] == share[0]
        ]

    def _stored(self, table: Table, keys: set[RowKey]) -> dict[RowKey, Row]:
        if not keys:
            return {}
        sql = self.sink.for_each(
            {"tenant": "text", "key": "text"},
            ", ".join(f'r."{name}"' for name in table.columns),
            f"{table} r",
            "r._tenant = w.tenant AND r._key = w.key",
        )
        return {row[:2]: row for row in self.sink.read(sql, {"wanted": packed(list(keys))})}

    def _with_state(self, events: list[Row]) -> Callable[[Record], Record]:
        firsts = {event[4:7]: (event[7] - 1, event[8]) for event in reversed(events)}
        aggregates: dict[Key, Any] = {}
        for name, codec in self.codecs.items():
            wanted = [(key, *start) for key, start in firsts.items() if key[0] == name]
            found = states.past(self.source, codec, wanted)
            aggregates |= zip((key for key, *_ in wanted), found, strict=True)

        def attach(record: Record) -> Record:
            aggregate = aggregates[record.type, record.tenant or "", record.id]
            event = record.event.model_copy(deep=True)
            _, copy = self.codecs[record.type].apply(aggregate, event, record.target)
            return replace(record, aggregate=copy)

        return attach


def _seen_by(workspace: str | None, writer: str | None) -> str | None:
    """A row that gathers from two workspaces belongs to neither: only the tenant sees it."""
    if not writer or writer == workspace:
        return workspace
    return writer if workspace == "" else None
