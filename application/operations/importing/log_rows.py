"""Reads a table's rows as a status history, in time order."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.model.identity import checked
from erstwhile.domain.model.times import to_micros
from erstwhile.infrastructure.files import xes
from erstwhile.infrastructure.files.cells import BadCell, RowFault
from erstwhile.infrastructure.files.columns import Formats
from erstwhile.infrastructure.files.sorted_log import LogRow, SortedLog
from erstwhile.infrastructure.files.tables import TableFile
from erstwhile.infrastructure.files.times import TimeColumn
from erstwhile.operations.importing.events import CaseMapper, EventMapper

_SUGGESTED_FROM = 100


@dataclass(frozen=True)
class LogColumns:
    """The names of the columns that make a row an event."""

    id: str
    event: str
    time: TimeColumn | None  # Without one, every row has the time 0.
    actor: str | None = None

    @classmethod
    def of(cls, table: TableFile, formats: Formats, **given: str | None) -> "LogColumns":
        """Those that are given by their options' names, and for the others, those of XES."""
        usual = {"id": xes.ID, "event": xes.EVENT, "time": xes.TIME}
        names = {option: given[option] or name for option, name in usual.items()}
        if missing := [o for o in usual if not given[o] and usual[o] not in table.headers]:
            options = " and ".join(f"--{option}" for option in missing)
            raise InvalidInput(f"give {options}; the columns are {', '.join(table.headers[:20])}")
        actor = given["actor"]
        # Whoever names all the other columns names this one too, if they want it.
        if actor is None and xes.ACTOR in table.headers and not all(given[o] for o in usual):
            actor = xes.ACTOR
        return cls(names["id"], names["event"], formats.times(names["time"]), actor)

    def others(self, table: TableFile) -> dict[str, int]:
        """The rest of the table's columns."""
        names = (self.id, self.event, self.time and self.time.name, self.actor)
        taken = [table.column(name) for name in names if name]
        return {name: index for index, name in enumerate(table.headers) if index not in taken}


def read_log(
    table: TableFile, columns: LogColumns, mapper: EventMapper, newest_first: bool | None = None
) -> tuple[SortedLog, list[RowFault]]:
    """The rows of `table`, sorted, and the faults of those with no readable id, time or event."""
    faults = _settle_time_format(table, columns)
    # This pass gets a copy of the faults, since the next one finds the same again.
    mapper.study(_log_rows(table, columns, mapper, faults=faults.copy()))
    if newest_first is None and table.is_in_order:
        newest_first = False
    rows = SortedLog(_log_rows(table, columns, mapper, faults=faults), newest_first)
    if rows.newest_first and newest_first is None:
        table.note(
            "the file runs newest first, so rows with equal times are read from the bottom up; "
            "--oldest-first reads them from the top"
        )
    return rows, faults


def runs_newest_first(table: TableFile, columns: LogColumns) -> bool | None:
    """True if the whole file does, which the rows that a filter keeps may be too few to show."""
    with suppress(InvalidInput):
        rows, _ = read_log(table, columns, CaseMapper())
        rows.close()
        return rows.newest_first or None
    return None


def keep_where(table: TableFile, conditions: Sequence[str]) -> None:
    """Each is COLUMN=VALUE. A row must have one of the values for every column that is named."""
    wanted: dict[int, set[str]] = {}
    for condition in conditions:
        column, equals, value = condition.partition("=")
        if not equals:
            raise InvalidInput(f"--where takes COLUMN=VALUE, not {condition!r}")
        wanted.setdefault(table.column(column.strip()), set()).add(value.strip())
    for index, values in wanted.items():
        _require_some(table, index, values)

    def is_wanted(cells: list[str]) -> bool:
        return all(cells[index].strip() in values for index, values in wanted.items())

    if wanted:
        table.keep(lambda rows: ((line, cells) for line, cells in rows if is_wanted(cells)))


def _require_some(table: TableFile, index: int, values: set[str]) -> None:
    """A misspelt value would import nothing, and say nothing."""
    seen: set[str] = set()
    for _, cells in table.rows():
        if cells[index].strip() in values:
            return
        if len(seen) < _SUGGESTED_FROM:
            seen.add(cells[index].strip()[:100])
    raise unknown(f"value of the column {table.headers[index]!r}", min(values), seen)


def _settle_time_format(table: TableFile, columns: LogColumns) -> list[RowFault]:
    faults: list[RowFault] = []
    if columns.time is None:
        return faults
    time_index = table.column(columns.time.name)
    for line, cells in table.rows():
        try:
            columns.time.observe(line, cells[time_index])
        except InvalidInput as error:
            id = cells[table.column(columns.id)].strip()
            faults.append(RowFault.of(line, id, error))
    columns.time.settle()
    return faults


def _log_rows(
    table: TableFile, columns: LogColumns, mapper: EventMapper, *, faults: list[RowFault]
) -> Iterator[LogRow]:
    """Rows that are in `faults` are skipped, and other unreadable ones are added to it."""
    id_index = table.column(columns.id)
    event_index = table.column(columns.event)
    time_index = table.column(columns.time.name) if columns.time else 0
    actor_index = None if columns.actor is None else table.column(columns.actor)
    others = columns.others(table).items()

    def text(line: int, cells: list[str], index: int, what: str) -> str:
        try:
            return checked(what, cells[index].strip())
        except InvalidInput as error:
            raise BadCell(line, table.headers[index], None, str(error)) from None

    faulty_lines = {fault.line for fault in faults}
    for line, cells in table.rows():
        if line in faulty_lines:
            continue
        try:
            id = text(line, cells, id_index, "the id")
            at = to_micros(columns.time.parse(line, cells[time_index])) if columns.time else 0
            event = mapper.event_name(text(line, cells, event_index, "the event"))
            actor = None
            if actor_index is not None and cells[actor_index].strip():
                actor = text(line, cells, actor_index, "the actor")
            filled = {name: cells[index] for name, index in others if cells[index].strip()}
            yield LogRow(line=line, id=id, at=at, event=event, actor=actor, cells=filled)
        except InvalidInput as error:
            faults.append(RowFault.of(line, cells[id_index].strip(), error))
