"""Commands that read files."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing
from typing import Annotated, Literal

from typer import Argument, Option

from erstwhile.cli.options import Shared, TypeName
from erstwhile.cli.output import bars, note, print_json, say
from erstwhile.domain.cases import Case
from erstwhile.domain.errors import InvalidInput
from erstwhile.engine import Engine
from erstwhile.infrastructure.files import Table, open_table
from erstwhile.infrastructure.files.formats import Formats
from erstwhile.operations.importing.events import Activities, Declared, Source
from erstwhile.operations.importing.faults import Fault
from erstwhile.operations.importing.logs import Columns, LogImport, read_log

_FORM = "How the file is written"
File = Annotated[str, Argument(metavar="FILE", help="CSV, TSV, JSON Lines or xlsx; - for stdin.")]
DayFirst = Annotated[
    bool | None,
    Option("--day-first/--month-first", help="How to read 03/04/2024.", rich_help_panel=_FORM),
]
TimeFormat = Annotated[
    str | None, Option(help="A strptime pattern, epoch, epoch-ms or excel.", rich_help_panel=_FORM)
]
ClockChange = Annotated[
    Literal["earlier", "later"] | None,
    Option(help="For a local time that is repeated or skipped.", rich_help_panel=_FORM),
]
Encoding = Annotated[str | None, Option(help="Such as cp1250.", rich_help_panel=_FORM)]
Delimiter = Annotated[str | None, Option(help="One character, or tab.", rich_help_panel=_FORM)]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.", rich_help_panel=_FORM)]
DecimalComma = Annotated[
    bool | None,
    Option("--decimal-comma/--decimal-point", help="How to read 1,234.", rich_help_panel=_FORM),
]
DryRun = Annotated[bool, Option("--dry-run", help="Report every row that would be refused.")]


def import_log(
    shared: Shared,
    file: File,
    id: Annotated[str, Option(metavar="COL", help="The column of record ids.")],
    event: Annotated[str, Option(metavar="COL", help="The column of activities.")],
    time: Annotated[str, Option(metavar="COL", help="The column of times.")],
    actor: Annotated[str | None, Option(metavar="COL", help="The column of actors.")] = None,
    type: Annotated[str, Option(help="Whose lifecycle the rows go through.")] = "case",
    dry_run: DryRun = False,
    timers: Annotated[bool, Option("--timers", help="Let the history start timers.")] = False,
    as_system: Annotated[
        bool, Option("--as-system", help="Fire as SYSTEM, which needs no role.")
    ] = False,
    day_first: DayFirst = None,
    time_format: TimeFormat = None,
    clock_change: ClockChange = None,
    decimal_comma: DecimalComma = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    sheet: Sheet = None,
) -> int:
    """Load a status history, as the built-in type `case` or through your own lifecycle."""
    formats = Formats(shared.zone(), day_first, time_format, clock_change, decimal_comma)
    columns, form = Columns(id, event, formats.times(time), actor), (encoding, delimiter, sheet)
    with ExitStack() as stack:
        # Until the file has passed, a store that does not exist is not created.
        with _open(file, [id, event, time], *form) as table, shared.engine(or_empty=True) as engine:
            cls = shared.type(engine, type)
            source: Source = (
                Activities() if cls is Case else Declared(cls, list(columns.others(table)), formats)
            )
            unread: list[Fault] = []
            spool = stack.enter_context(closing(read_log(table, columns, source, unread)))

            def job(engine: Engine) -> LogImport:
                cls = shared.type(engine, type)
                return engine._imports.of_log(
                    cls, spool, source, time_column=time, timers=timers, as_system=as_system
                )

            faults = sorted(unread + job(engine).check())
        if dry_run:
            return _report(shared, spool.events + len(unread), faults)
        _refuse(iter(faults), "--dry-run lists them all")
        _notes(table, source.unused)
        with shared.engine(create=True) as engine, bars(hidden=shared.json) as progress:
            added = job(engine).run(progress)
    noun = "case" if cls is Case else "record"
    if shared.json:
        print_json({"events": spool.events, f"{noun}s": spool.records, "added": added})
    else:
        say(f"{_many(spool.events, 'event')} in {_many(spool.records, noun)}")
        if added < spool.events:
            say(f"{added:,} added; {spool.events - added:,} were already there")
    return 0


def import_values(
    shared: Shared,
    type: TypeName,
    file: File,
    id: Annotated[str | None, Option(metavar="COL", help="The column of record ids.")] = None,
    field: Annotated[
        list[str] | None, Option(metavar="COL=TYPE", help="Define this field if it is missing.")
    ] = None,
    skip_invalid: Annotated[
        bool, Option("--skip-invalid", help="Leave out bad rows, and report them.")
    ] = False,
    dry_run: DryRun = False,
    actor: Annotated[str | None, Option(help="Who is importing.")] = None,
    day_first: DayFirst = None,
    time_format: TimeFormat = None,
    clock_change: ClockChange = None,
    decimal_comma: DecimalComma = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    sheet: Sheet = None,
) -> int:
    """Load a table's columns into the custom fields of the same names."""
    formats = Formats(shared.zone(), day_first, time_format, clock_change, decimal_comma)
    wanted = {
        pair.rpartition("=")[0].strip(): pair.rpartition("=")[2].strip() for pair in field or ()
    }
    if "" in wanted:
        raise InvalidInput("--field takes COL=TYPE, such as total_cost=decimal")
    skipped: list[Fault] = []
    with _open(file, [*filter(None, [id]), *wanted], encoding, delimiter, sheet) as table:
        with shared.engine(or_empty=True) as engine:
            job = engine._imports.of_values(shared.type(engine, type), table, id, wanted, formats)
            rows = sum(1 for _ in table.rows())
            if dry_run:
                return _report(shared, rows, list(job.check()))
            if not skip_invalid:
                _refuse(job.check(), "--dry-run lists them all, and --skip-invalid leaves them out")
            if id is None and engine._browser.exists(Case, "1"):
                note("note: without --id rows are numbered from 1, so they update existing cases")
        _notes(table, job.unused)
        with (
            shared.engine(create=True) as engine,
            engine.context(actor=actor),
            bars(hidden=shared.json) as bar,
        ):
            job = engine._imports.of_values(shared.type(engine, type), table, id, wanted, formats)
            done = job.run(
                lambda n: bar("importing", n, rows),
                skipped.append if shared.json else lambda f: say(str(f)),
            )
    if shared.json:
        print_json(
            done | {"left_out": job.unused, "invalid": [fault._asdict() for fault in skipped]}
        )
    else:
        counts = ", ".join(f"{done[name]:,} {name}" for name in ("created", "changed", "skipped"))
        say(f"{_many(rows, 'row')}: {counts}")
    return 0


def _open(
    file: str, columns: list[str], encoding: str | None, delimiter: str | None, sheet: str | None
) -> AbstractContextManager[Table]:
    return open_table(file, columns=columns, encoding=encoding, delimiter=delimiter, sheet=sheet)


def _notes(table: Table, unused: list[str]) -> None:
    for line in table.notes + [
        f"no field takes these columns, so they are left out: {', '.join(unused)}"
    ] * bool(unused):
        note(f"note: {line}")


def _refuse(faults: Iterator[Fault], advice: str) -> None:
    if first := next(faults, None):
        more = sum(1 for _ in faults)
        raise InvalidInput(
            f"{first}; nothing was stored" + f" ({more:,} more: {advice})" * bool(more)
        )


def _report(shared: Shared, rows: int, faults: list[Fault]) -> int:
    refused = len({fault.line for fault in faults})
    if shared.json:
        print_json({"rows": rows, "refused": [fault._asdict() for fault in faults]})
    else:
        for fault in faults:
            say(str(fault))
        say(f"{refused:,} of {_many(rows, 'row')} would be refused")
    return 1 if faults else 0


def _many(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
