"""Imports a status history through a lifecycle, or adopts a table's rows as they stand."""

from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

from erstwhile.core import Core, Key
from erstwhile.domain.cases import Case
from erstwhile.domain.errors import NotFound, Refused
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import SYSTEM
from erstwhile.domain.model.times import from_micros
from erstwhile.infrastructure.codec.fingerprint import digest
from erstwhile.infrastructure.files.cells import RowFault
from erstwhile.infrastructure.files.sorted_log import LogRow, SortedLog
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import Head
from erstwhile.operations.importing.events import EventMapper
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing.adopter import Adopter, Adoption
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import MAX_AHEAD, Writer

BATCH = 1000


@dataclass(kw_only=True)
class LogImport:
    """Adds the rows that the store does not have yet.

    A row is known by its id, time and event, and by how many such rows came before it. So a
    later export matches, even where it has recomputed the other columns.
    """

    db: Database
    core: Core
    transactions: Transactions
    writer: Writer
    cls: type[Aggregate]
    rows: SortedLog
    mapper: EventMapper
    time_column: str | None
    timers: bool = False
    as_system: bool = False
    made_up_ids: Collection[str] = ()

    def check(self) -> list[RowFault]:
        """Every row that would be refused. Nothing is stored."""
        if self._takes_any_row():
            return []
        # A few whole records at a time keep memory flat, as long as they are independent.
        faults = None if self.cls.lifecycle.claims else self._check_record_by_record()
        if faults is None:
            faults = self._dry_run(self.transactions.unit(), self.rows.batches(BATCH))
        return sorted(faults)

    def _takes_any_row(self) -> bool:
        if self.cls is not Case or self._is_ahead(self.rows.latest):
            return False
        return not log.has_events(self.db, Case.__stored_name__)

    def _is_ahead(self, at: int | None) -> bool:
        return at is not None and at > self.core.call_context.now() + MAX_AHEAD

    def _check_record_by_record(self) -> list[RowFault] | None:
        """None if a guard reads a record whose own rows may be in another batch."""
        type_name = self.core.types[self.cls].name
        faults = []
        for rows in self.rows.records_at_a_time(BATCH):
            unit = self.transactions.unit()
            faults += self._dry_run(unit, [rows])
            ids_read = {record.id for record in unit.heads if record.type == type_name}
            if not ids_read <= {row.id for row in rows}:
                return None
        return faults

    def _dry_run(self, unit: UnitOfWork, batches: Iterable[list[LogRow]]) -> list[RowFault]:
        faults = []
        first_new_line: dict[str, int] = {}
        is_another_files: dict[str, bool] = {}
        for rows in batches:
            new_lines = {row.line for row in self._new_rows(unit, rows)}
            for row in rows:
                if row.id in self.made_up_ids and row.id not in is_another_files:
                    # It is this file's record if it has the file's first row for it.
                    is_another_files[row.id] = row.line in new_lines and bool(self._head(unit, row))
                if is_another_files.get(row.id):
                    reason = f"another file has used the made-up id {row.id!r}: name the trace"
                    faults.append(RowFault(line=row.line, column=None, id=row.id, reason=reason))
                    continue
                if row.line in new_lines:
                    first_new_line.setdefault(row.id, row.line)
                    try:
                        self._fire(unit, row)
                    except (Refused, NotFound) as error:
                        column = self.time_column if self._has_wrong_time(unit, row) else None
                        faults.append(RowFault.of(row.line, row.id, error, column))
                    continue
                line = first_new_line.pop(row.id, None)
                if line and not any(fault.line == line for fault in faults[-BATCH:]):
                    reason = f"this new row comes before line {row.line}, which is already stored"
                    faults.append(
                        RowFault(line=line, column=self.time_column, id=row.id, reason=reason)
                    )
        return faults

    def _head(self, unit: UnitOfWork, row: LogRow) -> Head | None:
        tenant = self.core.call_context.over(self.cls).tenant
        return unit.heads.get(Key(self.core.types[self.cls].name, tenant, row.id))

    def _has_wrong_time(self, unit: UnitOfWork, row: LogRow) -> bool:
        head = self._head(unit, row)
        return self._is_ahead(row.at) or (head is not None and row.at < head.at)

    def run(self, progress: Callable[[str, int, int], None]) -> int:
        """Commit in batches, and return how many events were added."""
        added = 0
        done = 0
        for rows in self.rows.batches(BATCH):
            added += self.transactions.atomically(partial(self._add, rows))
            done += len(rows)
            progress("importing", done, self.rows.events)
        return added

    def _add(self, rows: list[LogRow], unit: UnitOfWork) -> int:
        new = self._new_rows(unit, rows)
        with self._importing(unit):
            items = [(row.id, self.mapper.event(row), self._options(row)) for row in new]
            self.core.fire_many(self.cls, items)
        return len(new)

    def _fire(self, unit: UnitOfWork, row: LogRow) -> None:
        with self._importing(unit):
            self.writer.fire(self.cls, row.id, self.mapper.event(row), **self._options(row))

    def _importing(self, unit: UnitOfWork) -> AbstractContextManager[None]:
        return self.core.call_context.using(unit=unit, importing=True, timers=self.timers)

    def _options(self, row: LogRow) -> dict[str, Any]:
        return {
            "actor": SYSTEM if self.as_system else row.actor,
            "at": from_micros(row.at),
            "metadata": {"actor": row.actor} if self.as_system and row.actor else None,
            "key": _idempotency_key(row),
        }

    def _new_rows(self, unit: UnitOfWork, rows: list[LogRow]) -> list[LogRow]:
        codec = self.core.types[self.cls]
        tenant = self.core.call_context.over(self.cls).tenant
        keys = [(Key(codec.name, tenant, row.id), _idempotency_key(row)) for row in rows]
        unit.load(codec, dict.fromkeys(record for record, _ in keys))
        unit.load_keyed(keys)
        return [
            row
            for row, (record, key) in zip(rows, keys, strict=True)
            if not unit.keyed(record, key)
        ]


def _idempotency_key(row: LogRow) -> str:
    return f"row:{row.at}:{digest(row.event)}:{row.repeat}"


@dataclass(kw_only=True)
class TableAdoption(LogImport):
    """It checks, resumes and reports as the import of a status history does."""

    adopter: Adopter

    def _add(self, rows: list[LogRow], unit: UnitOfWork) -> int:
        with self._importing(unit):
            return self.adopter.stage(self.cls, list(map(self._adoption, rows)), unit)

    def _fire(self, unit: UnitOfWork, row: LogRow) -> None:
        self._add([row], unit)

    def _new_rows(self, unit: UnitOfWork, rows: list[LogRow]) -> list[LogRow]:
        new = super()._new_rows(unit, rows)  # It also loads the records, all at once.
        return new if self.time_column else rows

    def _adoption(self, row: LogRow) -> Adoption:
        options: dict[str, Any] = self._options(row) if self.time_column else {"actor": row.actor}
        given = {"id": row.id, **dict(self.mapper.event(row)), **options}
        return self.adopter.checked(self.cls, given)
