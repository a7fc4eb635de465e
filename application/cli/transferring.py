"""The commands that bring data in and out."""

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import asdict, dataclass
from datetime import tzinfo
from functools import partial
from typing import Annotated, Any, Literal

from typer import Argument, Option

from erstwhile.cli.options import ActorName, AsSystem, Shared, TypeName, chosen_actor, flag
from erstwhile.cli.output import bars, note, print_json, say
from erstwhile.domain.cases import Case
from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.engine import Engine
from erstwhile.infrastructure.files import exports
from erstwhile.infrastructure.files.cells import RowFault
from erstwhile.infrastructure.files.columns import Formats
from erstwhile.infrastructure.files.opening import open_table
from erstwhile.infrastructure.files.sorted_log import SortedLog
from erstwhile.infrastructure.files.tables import TableFile
from erstwhile.operations.importing.events import (
    AdoptionMapper,
    CaseMapper,
    EventMapper,
    LifecycleMapper,
)
from erstwhile.operations.importing.log_rows import (
    LogColumns,
    keep_where,
    read_log,
    runs_newest_first,
)
from erstwhile.operations.importing.logs import LogImport
from erstwhile.operations.importing.values import ValueImport
from erstwhile.presenting.views import counted

File = Annotated[str, Argument(metavar="FILE", help="CSV, TSV, JSON, XES or xlsx; - for stdin.")]
DryRun = Annotated[bool, flag("--dry-run", help="Report every row that would be refused.")]
SkipInvalid = Annotated[bool, flag("--skip-invalid", help="Leave out bad rows, and report them.")]
ActorColumn = Annotated[str | None, Option(metavar="COL", help="The column of actors.")]
RowFilters = Annotated[
    list[str] | None, Option(metavar="COL=VALUE", help="Take only rows with this value.")
]
NewestFirst = Annotated[
    bool | None, flag("--newest-first/--oldest-first", help="The order of rows with equal times.")
]
Timers = Annotated[bool, flag("--timers", help="Let the history start timers.")]


def _file_option(*names: str, **settings: Any) -> Any:
    return Option(*names, **settings, rich_help_panel="How the file is written")


@dataclass
class FileOptions:
    """How a file is written. What is None, but for the encoding, is decided from its content."""

    day_first: Annotated[
        bool | None,
        _file_option("--day-first/--month-first", metavar="", help="How to read 03/04/2024."),
    ] = None
    time_format: Annotated[
        str | None,
        _file_option(metavar="PATTERN", help="A strptime pattern, epoch, epoch-ms or excel."),
    ] = None
    clock_change: Annotated[
        Literal["earlier", "later"] | None,
        _file_option(help="For a local time that is repeated or skipped."),
    ] = None
    decimal_comma: Annotated[
        bool | None,
        _file_option("--decimal-comma/--decimal-point", metavar="", help="How to read 1,234."),
    ] = None
    currency: Annotated[
        str | None, _file_option(metavar="CODE", help="The code for $, or for no symbol.")
    ] = None
    list_separator: Annotated[
        str | None, _file_option(metavar="TEXT", help="What parts the elements of a list.")
    ] = None
    encoding: Annotated[
        str | None, _file_option(metavar="NAME", help="If not UTF-8: cp1252, utf-16 ...")
    ] = None
    delimiter: Annotated[
        str | None, _file_option(metavar="CHAR", help="One character, or tab.")
    ] = None
    sheet: Annotated[str | None, _file_option(metavar="NAME", help="The sheet of a workbook.")] = (
        None
    )

    def formats(self, zone: tzinfo) -> Formats:
        """How to read times and numbers."""
        return Formats(
            zone=zone,
            day_first=self.day_first,
            time_format=self.time_format,
            clock_change=self.clock_change,
            decimal_comma=self.decimal_comma,
            currency=self.currency,
            list_separator=self.list_separator,
        )

    def open(self, file: str, columns: list[str]) -> AbstractContextManager[TableFile]:
        """Open a table that is expected to have `columns`."""
        return open_table(
            file,
            columns=columns,
            encoding=self.encoding,
            delimiter=self.delimiter,
            sheet=self.sheet,
        )


def import_log(
    shared: Shared,
    *,
    file: File,
    id: Annotated[str | None, Option(metavar="COL", help="The column of record ids.")] = None,
    event: Annotated[str | None, Option(metavar="COL", help="The column of activities.")] = None,
    time: Annotated[str | None, Option(metavar="COL", help="The column of times.")] = None,
    actor: ActorColumn = None,
    type: Annotated[
        str, Option(metavar="NAME", help="Whose lifecycle the rows go through.")
    ] = "case",
    where: RowFilters = None,
    final: Annotated[
        list[str] | None, Option(metavar="STATE", help="A state in which a case is over.")
    ] = None,
    newest_first: NewestFirst = None,
    skip_invalid: SkipInvalid = False,
    dry_run: DryRun = False,
    timers: Timers = False,
    as_system: AsSystem = False,
    file_options: FileOptions,
) -> int:
    """Load a status history, as the built-in type `case` or through your own lifecycle."""
    return _LogLoading(
        type_name=type,
        expected=[id, event, time],
        columns=partial(LogColumns.of, id=id, event=event, time=time, actor=actor),
        mapper=_mapper,
        where=where,
        newest_first=newest_first,
        skip_invalid=skip_invalid,
        dry_run=dry_run,
        timers=timers,
        as_system=as_system,
        final=final,
    ).run(shared, file, file_options)


def _mapper(cls: type[Aggregate], headers: list[str], formats: Formats) -> EventMapper:
    return CaseMapper() if cls is Case else LifecycleMapper(cls, headers, formats)


def adopt(
    shared: Shared,
    *,
    type: TypeName,
    file: File,
    id: Annotated[str, Option(metavar="COL", help="The column of record ids.")] = "id",
    state: Annotated[str, Option(metavar="COL", help="The column of states.")] = "state",
    time: Annotated[
        str | None, Option(metavar="COL", help="The column that dates each version of a row.")
    ] = None,
    actor: ActorColumn = None,
    where: RowFilters = None,
    newest_first: NewestFirst = None,
    skip_invalid: SkipInvalid = False,
    dry_run: DryRun = False,
    timers: Timers = False,
    file_options: FileOptions,
) -> int:
    """Record a table's rows as they stand, without inventing events for them."""

    def columns(_: TableFile, formats: Formats) -> LogColumns:
        return LogColumns(id, state, formats.times(time) if time else None, actor)

    return _LogLoading(
        type_name=type,
        expected=[id, state, time],
        columns=columns,
        mapper=AdoptionMapper,
        where=where,
        newest_first=newest_first,
        skip_invalid=skip_invalid,
        dry_run=dry_run,
        timers=timers,
    ).run(shared, file, file_options)


@dataclass(kw_only=True)
class _LogLoading:
    """`columns` and `mapper` say how the table is read, once it is open."""

    type_name: str
    expected: Sequence[str | None]
    columns: Callable[[TableFile, Formats], LogColumns]
    mapper: Callable[[type[Aggregate], list[str], Formats], EventMapper]
    where: list[str] | None
    newest_first: bool | None
    skip_invalid: bool
    dry_run: bool
    timers: bool
    as_system: bool = False
    final: list[str] | None = None

    def run(self, shared: Shared, file: str, options: FileOptions) -> int:
        """Returns the exit status."""

        def job(engine: Engine) -> LogImport:
            return engine.internals.imports.of_log(
                shared.type(engine, self.type_name),
                rows,
                mapper,
                time_column=columns.time.name if columns.time else None,
                timers=self.timers,
                as_system=self.as_system,
                made_up_ids=table.made_up_ids,
            )

        with ExitStack() as stack:
            # Until the file has passed, a store that does not exist is not created.
            with (
                options.open(file, [name for name in self.expected if name]) as table,
                shared.engine(or_empty=True) as engine,
            ):
                cls = shared.type(engine, self.type_name)
                formats = options.formats(shared.zone()).of(table)
                columns = self.columns(table, formats)
                newest_first = self.newest_first
                if self.where and newest_first is None:
                    newest_first = runs_newest_first(table, self.columns(table, formats))
                keep_where(table, self.where or [])
                mapper = self.mapper(cls, list(columns.others(table)), formats)
                rows, unreadable = read_log(table, columns, mapper, newest_first)
                stack.enter_context(closing(rows))
                if self.final:
                    _require_states_of_cases(engine, cls, rows, self.final)
                faults = sorted(unreadable + job(engine).check())
            if self.dry_run:
                _print_notes(table, [])
                return _report_dry_run(shared, rows.events + len(unreadable), faults)
            if not self.skip_invalid:
                _require_no_faults(faults)
            rows.leave_out({fault.line for fault in faults})
            _print_notes(table, mapper.unused)
            with shared.engine(create=True) as engine, bars(hidden=shared.json) as progress:
                added = job(engine).run(progress)
                if self.final:
                    engine.internals.imports.name_final_states(set(self.final))
        noun = "case" if cls is Case else "record"
        _report_log(
            shared, rows, added=added, noun=noun, skipped=faults if self.skip_invalid else None
        )
        return 0


def _require_states_of_cases(
    engine: Engine, cls: type[Aggregate], rows: SortedLog, states: list[str]
) -> None:
    if cls is not Case:
        raise InvalidInput("--final is for cases; a lifecycle names its own terminal states")
    known = rows.activities()
    if not known.issuperset(states):
        known |= set(engine.counts(Case))
    for state in states:
        if state not in known:
            raise unknown("state", state, known)


def _report_log(
    shared: Shared, rows: SortedLog, *, added: int, noun: str, skipped: list[RowFault] | None
) -> None:
    if shared.json:
        found: dict[str, object] = {"events": rows.events, f"{noun}s": rows.records, "added": added}
        if skipped is not None:
            found |= {"skipped": len(skipped), "invalid": [each._asdict() for each in skipped]}
        return print_json(found)
    for fault in skipped or ():
        say(str(fault))
    say(f"{counted(rows.events, 'event')} in {counted(rows.records, noun)}")
    if added < rows.events:
        say(f"{added:,} added; {rows.events - added:,} were already there")
    if skipped:
        say(f"{counted(len(skipped), 'row')} skipped")


def import_values(
    shared: Shared,
    *,
    type: TypeName,
    file: File,
    id: Annotated[str | None, Option(metavar="COL", help="The column of record ids.")] = None,
    field: Annotated[
        list[str] | None, Option(metavar="COL=TYPE", help="Define this field if it is missing.")
    ] = None,
    skip_invalid: SkipInvalid = False,
    dry_run: DryRun = False,
    actor: ActorName = None,
    as_system: AsSystem = False,
    file_options: FileOptions,
) -> int:
    """Load a table's columns into the custom fields of the same names."""
    formats = file_options.formats(shared.zone())
    field_types = _parse_field_types(field or [])
    columns = [id, *field_types] if id else list(field_types)
    who = chosen_actor(actor, as_system)

    def job(engine: Engine, table: TableFile) -> ValueImport:
        cls = shared.type(engine, type)
        return engine.internals.imports.of_values(
            cls, table, id_column=id, field_types=field_types, formats=formats
        )

    with file_options.open(file, columns) as table:
        # Until the file has passed, a store that does not exist is not created.
        with shared.engine(or_empty=True) as engine, engine.context(actor=who):
            trial = job(engine, table)
            trial.require_allowed()
            rows = sum(1 for _ in table.rows())
            if dry_run:
                return _report_dry_run(shared, rows, list(trial.check()))
            if not skip_invalid:
                _require_no_faults(trial.check())
        _print_notes(table, trial.unused)
        invalid = []

        def on_skip(fault: RowFault) -> None:
            if shared.json:
                invalid.append(fault)
            else:
                say(str(fault))

        with (
            shared.engine(create=True) as engine,
            engine.context(actor=who),
            bars(hidden=shared.json) as bar,
        ):
            real = job(engine, table)
            counts = real.run(progress=lambda done: bar("importing", done, rows), on_skip=on_skip)
    if shared.json:
        faults = [fault._asdict() for fault in invalid]
        print_json(asdict(counts) | {"left_out": real.unused, "invalid": faults})
    else:
        say(
            f"{counted(rows, 'row')}: {counts.created:,} created, "
            f"{counts.changed:,} changed, {counts.skipped:,} skipped"
        )
    return 0


def _parse_field_types(options: list[str]) -> dict[str, str]:
    field_types = {}
    for option in options:
        column, _, field_type = option.rpartition("=")
        if not column.strip():
            raise InvalidInput("--field takes COL=TYPE, such as total_cost=decimal")
        field_types[column.strip()] = field_type.strip()
    return field_types


def _print_notes(table: TableFile, unused_columns: list[str]) -> None:
    """Say what was assumed or left out."""
    for text in table.notes:
        note(f"note: {text}")
    if unused_columns:
        names = ", ".join(unused_columns)
        note(f"note: no field takes these columns, so they are left out: {names}")


def _require_no_faults(faults: Iterable[RowFault]) -> None:
    """Raise the first fault, with a count of the others."""
    remaining = iter(faults)
    first = next(remaining, None)
    if first is None:
        return
    message = f"{first}; nothing was stored"
    if more := sum(1 for _ in remaining):
        message += f" ({more:,} more: --dry-run lists them all, and --skip-invalid leaves them out)"
    raise InvalidInput(message)


def _report_dry_run(shared: Shared, rows: int, faults: list[RowFault]) -> int:
    """List the rows that would be refused, and return the exit status."""
    if shared.json:
        print_json({"rows": rows, "refused": [fault._asdict() for fault in faults]})
    else:
        for fault in faults:
            say(str(fault))
        refused = len({fault.line for fault in faults})
        say(f"{refused:,} of {counted(rows, 'row')} would be refused")
    return 1 if faults else 0


def export(
    shared: Shared,
    file: Annotated[str, Argument(metavar="FILE", help="Gzipped if it ends in .gz.")] = "-",
    secrets: Annotated[bool, flag("--secrets", help="Include webhooks' secrets.")] = False,
) -> None:
    """Write the store, or with --tenant one tenant, as JSON Lines."""
    with shared.engine() as engine:
        if file == "-":
            return engine.export(sys.stdout.buffer, secrets=secrets)
        engine.export(file, secrets=secrets)
    if shared.json:
        return print_json({"file": file})
    say(f"exported to {file}")


def restore(
    shared: Shared, file: Annotated[str, Argument(metavar="FILE", help="An export; - for stdin.")]
) -> None:
    """Fill an empty store from an export."""
    with ExitStack() as stack:
        given = sys.stdin.buffer if file == "-" else stack.enter_context(open(file, "rb"))
        source = stack.enter_context(exports.rereadable(given))
        exports.check(source)  # Before a store is created for it.
        engine = stack.enter_context(shared.engine(create=True))
        done = engine.restore(source)
    if done.unknown:
        note(f"note: their own code builds the state of these types: {', '.join(done.unknown)}")
    if shared.json:
        return print_json(done._asdict())
    say(f"restored {done.events:,} events")
