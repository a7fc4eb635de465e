"""Imports a status history as cases."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from erstwhile.core.parts import Parts
from erstwhile.core.unit import Unit
from erstwhile.domain.cases import ActivityRecorded, Case
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.text import checked
from erstwhile.domain.times import from_micros, to_micros
from erstwhile.infrastructure import log
from erstwhile.infrastructure.fingerprint import digest
from erstwhile.infrastructure.spool import LogRow, Spool
from erstwhile.infrastructure.tables import Table, TimeColumn

BATCH = 1000


@dataclass(frozen=True)
class Columns:
    """The names of the columns that make a row an event."""

    id: str
    event: str
    time: TimeColumn
    actor: str | None = None


def read_log(table: Table, columns: Columns) -> Spool:
    """Check every row of `table`, and sort them."""
    time = table.column(columns.time.name)
    for line, cells in table.rows():
        columns.time.observe(line, cells[time])
    columns.time.settle()
    return Spool(_rows(table, columns))


def _rows(table: Table, columns: Columns) -> Iterator[LogRow]:
    id, event, time = map(table.column, (columns.id, columns.event, columns.time.name))
    actor = None if columns.actor is None else table.column(columns.actor)
    others = [pair for pair in enumerate(table.headers) if pair[0] not in (id, event, time, actor)]

    def text(line: int, cells: list[str], column: int, what: str) -> str:
        try:
            return checked(what, cells[column].strip())
        except InvalidInput as error:
            raise type(error)(f"line {line}, column {table.headers[column]!r}: {error}") from None

    for line, cells in table.rows():
        yield LogRow(
            line,
            text(line, cells, id, "the id"),
            to_micros(columns.time.parse(line, cells[time])),
            text(line, cells, event, "the event"),
            text(line, cells, actor, "the actor")
            if actor is not None and cells[actor].strip()
            else None,
            {name: cells[column] for column, name in others if cells[column].strip()},
        )


class LogImport:
    """Adds the rows that the store does not have yet.

    A row is known by its id, time and event, and by how many such rows came before it. So a
    later export matches, even where it has recomputed the other columns.
    """

    def __init__(self, parts: Parts, spool: Spool, time_column: str) -> None:
        self._parts, self._spool, self._time_column = parts, spool, time_column
        if parts.registry.named("case").cls is not Case:
            raise InvalidInput("the app has a type `case` of its own, which hides the built-in one")
        self._codec = parts.registry[Case]
        self._scope = parts.ambient.over(Case)

    def check(self) -> None:
        """Refuse the file if a new row cannot follow what is stored."""
        if not log.has_events(self._parts.store, self._codec.name):
            return
        instant, tied = 0, dict[str, int]()
        for rows in self._spool.batches(BATCH):
            unit = self._parts.transactions.unit()
            new = {row.line for row in self._new(unit, rows)}
            for row in rows:
                head = unit.heads[self._codec.name, self._scope.tenant, row.id]
                if row.at != instant:
                    instant, tied = row.at, {}
                if head is None:
                    continue
                if not self._scope.sees(head.workspace):
                    raise InvalidInput(f"line {row.line}: case {row.id!r} is in another workspace")
                if row.line in new:
                    tied.setdefault(row.id, row.line)
                if row.id in tied and (row.line not in new or row.at < head.at):
                    raise InvalidInput(
                        f"line {tied[row.id]}, column {self._time_column!r}: this new row comes "
                        f"before a stored event of case {row.id!r}, whose last is at "
                        f"{from_micros(head.at).isoformat()}"
                    )

    def run(self, progress: Callable[[str, int, int], None]) -> int:
        """Commit in batches, and return how many events were added."""
        added = done = 0
        for rows in self._spool.batches(BATCH):
            with self._parts.ambient.using(importing=True, timers=False):
                added += self._parts.transactions.atomically(partial(self._add, rows))
            progress("importing", done := done + len(rows), self._spool.events)
        return added

    def _add(self, rows: list[LogRow], unit: Unit) -> int:
        new = self._new(unit, rows)
        for row in new:
            event = ActivityRecorded(activity=row.event, attributes=row.cells)
            at = from_micros(row.at)
            self._parts.writer.fire(Case, row.id, event, row.actor, at, key=_key(row))
        return len(new)

    def _new(self, unit: Unit, rows: list[LogRow]) -> list[LogRow]:
        keys = [(self._codec.name, self._scope.tenant, row.id, _key(row)) for row in rows]
        unit.load(self._codec, dict.fromkeys(key[:3] for key in keys))
        unit.load_keys(keys)
        return [row for row, key in zip(rows, keys, strict=True) if not unit.keyed(key[:3], key[3])]


def _key(row: LogRow) -> str:
    return f"row:{row.at}:{digest(row.event)}:{row.repeat}"
