"""Commands that read files."""

from contextlib import closing
from typing import Annotated, Literal

from typer import Argument, Option

from erstwhile.cli.options import Shared
from erstwhile.cli.output import bars, note, print_json, say
from erstwhile.importing.logs import Columns, LogImport, read_log
from erstwhile.infrastructure.tables import TimeColumn, open_table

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


def import_log(
    shared: Shared,
    file: File,
    id: Annotated[str, Option(metavar="COL", help="The column of record ids.")],
    event: Annotated[str, Option(metavar="COL", help="The column of activities.")],
    time: Annotated[str, Option(metavar="COL", help="The column of times.")],
    actor: Annotated[str | None, Option(metavar="COL", help="The column of actors.")] = None,
    day_first: DayFirst = None,
    time_format: TimeFormat = None,
    clock_change: ClockChange = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    sheet: Sheet = None,
) -> None:
    """Load a status history as the built-in type `case`."""
    times = TimeColumn(
        time, zone=shared.zone(), day_first=day_first, format=time_format, repeated=clock_change
    )
    with open_table(
        file, columns=[id, event, time], encoding=encoding, delimiter=delimiter, sheet=sheet
    ) as table:
        spool = read_log(table, Columns(id, event, times, actor))
    with closing(spool), shared.engine(create=True) as engine:
        job = LogImport(engine._parts, spool, time)
        job.check()
        for line in table.notes:
            note(f"note: {line}")
        with bars(hidden=shared.json) as progress:
            added = job.run(progress)
    if shared.json:
        return print_json({"events": spool.events, "cases": spool.records, "added": added})
    say(f"{_many(spool.events, 'event')} in {_many(spool.records, 'case')}")
    if added < spool.events:
        say(f"{added:,} added; {spool.events - added:,} were already there")


def _many(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
