"""Reads a table's rows as a status history, in time order."""

from collections.abc import Iterator
from dataclasses import dataclass

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import to_micros
from erstwhile.infrastructure.files import TableFile, TimeColumn
from erstwhile.infrastructure.files.sorted_log import LogRow, SortedLog
from erstwhile.operations.importing.events import EventMapper
from erstwhile.operations.importing.faults import Fault


@dataclass(frozen=True)
class LogColumns:
    """The names of the columns that make a row an event."""

    id: str
    event: str
    time: TimeColumn
    actor: str | None = None

    def others(self, table: TableFile) -> dict[str, int]:
        """The rest of the table's columns."""
        names = (self.id, self.event, self.time.name, self.actor)
        taken = [table.column(name) for name in names if name]
        return {name: index for index, name in enumerate(table.headers) if index not in taken}


def read_log(
    table: TableFile, columns: LogColumns, mapper: EventMapper
) -> tuple[SortedLog, list[Fault]]:
    """The rows of `table`, sorted, and the faults of those with no readable id, time or event."""
    faults = _settle_time_format(table, columns)
    # This pass gets a copy of the faults, since the next one finds the same again.
    mapper.study(_log_rows(table, columns, mapper, faults=faults.copy()))
    return SortedLog(_log_rows(table, columns, mapper, faults=faults)), faults


def _settle_time_format(table: TableFile, columns: LogColumns) -> list[Fault]:
    faults = []
    time_index = table.column(columns.time.name)
    for line, cells in table.rows():
        try:
            columns.time.observe(line, cells[time_index])
        except InvalidInput as error:
            id = cells[table.column(columns.id)].strip()
            faults.append(Fault.of(line, id, error))
    columns.time.settle()
    return faults


def _log_rows(
    table: TableFile, columns: LogColumns, mapper: EventMapper, *, faults: list[Fault]
) -> Iterator[LogRow]:
    """Rows that are in `faults` are skipped, and other unreadable ones are added to it."""
    id_index = table.column(columns.id)
    event_index = table.column(columns.event)
    time_index = table.column(columns.time.name)
    actor_index = None if columns.actor is None else table.column(columns.actor)
    others = columns.others(table).items()

    def text(line: int, cells: list[str], index: int, what: str) -> str:
        try:
            return checked(what, cells[index].strip())
        except InvalidInput as error:
            raise type(error)(f"line {line}, column {table.headers[index]!r}: {error}") from None

    faulty_lines = {fault.line for fault in faults}
    for line, cells in table.rows():
        if line in faulty_lines:
            continue
        try:
            id = text(line, cells, id_index, "the id")
            at = to_micros(columns.time.parse(line, cells[time_index]))
            event = mapper.event_name(text(line, cells, event_index, "the event"))
            actor = None
            if actor_index is not None and cells[actor_index].strip():
                actor = text(line, cells, actor_index, "the actor")
            filled = {name: cells[index] for name, index in others if cells[index].strip()}
            yield LogRow(line=line, id=id, at=at, event=event, actor=actor, cells=filled)
        except InvalidInput as error:
            faults.append(Fault.of(line, cells[id_index].strip(), error))
