"""Imports a status history through a lifecycle."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from erstwhile.core import Core, Key
from erstwhile.domain.cases import Case
from erstwhile.domain.errors import InvalidInput, NotFound, Refused
from erstwhile.domain.model.actors import SYSTEM
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import from_micros, to_micros
from erstwhile.infrastructure.codec.fingerprint import digest
from erstwhile.infrastructure.files import Table, TimeColumn
from erstwhile.infrastructure.files.spool import LogRow, Spool
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database
from erstwhile.operations.importing.events import Source
from erstwhile.operations.importing.faults import Fault
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import Writer

BATCH = 1000


@dataclass(frozen=True)
class Columns:
    """The names of the columns that make a row an event."""

    id: str
    event: str
    time: TimeColumn
    actor: str | None = None

    def others(self, table: Table) -> dict[str, int]:
        """The rest of the table's columns."""
        taken = [
            table.column(name) for name in (self.id, self.event, self.time.name, self.actor) if name
        ]
        return {name: index for index, name in enumerate(table.headers) if index not in taken}


def read_log(table: Table, columns: Columns, source: Source, faults: list[Fault]) -> Spool:
    """Sort the rows of `table`. Those whose id, time or event cannot be read go to `faults`."""
    time = table.column(columns.time.name)
    for line, cells in table.rows():
        try:
            columns.time.observe(line, cells[time])
        except InvalidInput as error:
            faults.append(Fault.of(line, cells[table.column(columns.id)].strip(), error))
    columns.time.settle()
    source.study(_rows(table, columns, source, [*faults]))
    return Spool(_rows(table, columns, source, faults))


def _rows(table: Table, columns: Columns, source: Source, faults: list[Fault]) -> Iterator[LogRow]:
    id, event, time = map(table.column, (columns.id, columns.event, columns.time.name))
    actor = None if columns.actor is None else table.column(columns.actor)
    others = columns.others(table).items()

    def text(line: int, cells: list[str], column: int, what: str) -> str:
        try:
            return checked(what, cells[column].strip())
        except InvalidInput as error:
            raise type(error)(f"line {line}, column {table.headers[column]!r}: {error}") from None

    known = {fault.line for fault in faults}
    for line, cells in table.rows():
        if line in known:
            continue
        acted = actor is not None and cells[actor].strip()
        try:
            yield LogRow(
                line,
                text(line, cells, id, "the id"),
                to_micros(columns.time.parse(line, cells[time])),
                source.name(text(line, cells, event, "the event")),
                text(line, cells, actor, "the actor") if actor is not None and acted else None,
                {name: cells[column] for name, column in others if cells[column].strip()},
            )
        except InvalidInput as error:
            faults.append(Fault.of(line, cells[id].strip(), error))


class _Entangled(Exception):
    """A guard has read a record whose own rows are in another batch."""


@dataclass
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
    spool: Spool
    source: Source
    time_column: str
    timers: bool = False
    as_system: bool = False

    def check(self) -> list[Fault]:
        """Every row that would be refused. Nothing is stored."""
        if self.cls is Case and not log.has_events(self.db, Case.__stored_name__):
            return []  # A case takes any activity.
        new_unit = self.transactions.unit
        if not self.cls.lifecycle.claims:
            # Some whole records at a time keep memory flat, as long as they are independent.
            with suppress(_Entangled):
                faults = []
                for rows in self.spool.records_at_a_time(BATCH):
                    faults += self._try(unit := new_unit(), [rows])
                    if {
                        key[2] for key in unit.heads if key[0] == self.core.types[self.cls].name
                    } - {r.id for r in rows}:
                        raise _Entangled
                return sorted(faults)
        return sorted(self._try(new_unit(), self.spool.batches(BATCH)))

    def _try(self, unit: UnitOfWork, batches: Iterable[list[LogRow]]) -> list[Fault]:
        faults, first_new = [], dict[str, int]()
        for rows in batches:
            new = {row.line for row in self._new(unit, rows)}
            for row in rows:
                if row.line in new:
                    first_new.setdefault(row.id, row.line)
                    try:
                        self._fire(unit, row)
                    except (Refused, NotFound) as error:
                        column = self.time_column if "before the previous" in str(error) else None
                        faults.append(Fault.of(row.line, row.id, error, column))
                elif (line := first_new.pop(row.id, None)) and line not in (
                    f.line for f in faults[-BATCH:]
                ):
                    reason = f"this new row comes before line {row.line}, which is already stored"
                    faults.append(Fault(line, self.time_column, row.id, reason))
        return faults

    def run(self, progress: Callable[[str, int, int], None]) -> int:
        """Commit in batches, and return how many events were added."""
        added = done = 0
        for rows in self.spool.batches(BATCH):
            added += self.transactions.atomically(partial(self._add, rows))
            progress("importing", done := done + len(rows), self.spool.events)
        return added

    def _add(self, rows: list[LogRow], unit: UnitOfWork) -> int:
        new = self._new(unit, rows)
        for row in new:
            self._fire(unit, row)
        return len(new)

    def _fire(self, unit: UnitOfWork, row: LogRow) -> None:
        metadata = {"actor": row.actor} if self.as_system and row.actor else None
        with self.core.ambient.using(unit=unit, importing=True, timers=self.timers):
            actor, at = SYSTEM if self.as_system else row.actor, from_micros(row.at)
            event = self.source.event(row)
            self.writer.fire(self.cls, row.id, event, actor, at, metadata, _key(row))

    def _new(self, unit: UnitOfWork, rows: list[LogRow]) -> list[LogRow]:
        codec, tenant = self.core.types[self.cls], self.core.ambient.over(self.cls).tenant
        keys = [(Key(codec.name, tenant, row.id), _key(row)) for row in rows]
        unit.load(codec, dict.fromkeys(record for record, _ in keys))
        unit.load_keyed(keys)
        return [row for row, keyed in zip(rows, keys, strict=True) if not unit.keyed(*keyed)]


def _key(row: LogRow) -> str:
    return f"row:{row.at}:{digest(row.event)}:{row.repeat}"
