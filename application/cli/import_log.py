"""The `import-log` command."""

from contextlib import ExitStack, closing
from typing import Annotated

from typer import Option

from erstwhile.cli.file_options import DryRun, File, FileOptions
from erstwhile.cli.import_reports import print_notes, report_dry_run, require_no_faults
from erstwhile.cli.options import Shared, as_system_option
from erstwhile.cli.output import bars, print_json, say
from erstwhile.domain.cases import Case
from erstwhile.engine import Engine
from erstwhile.infrastructure.files.sorted_log import SortedLog
from erstwhile.operations.importing.events import CaseMapper, EventMapper, LifecycleMapper
from erstwhile.operations.importing.log_rows import LogColumns, read_log
from erstwhile.operations.importing.logs import LogImport
from erstwhile.presenting.words import counted


def import_log(
    shared: Shared,
    *,
    file: File,
    id: Annotated[str, Option(metavar="COL", help="The column of record ids.")],
    event: Annotated[str, Option(metavar="COL", help="The column of activities.")],
    time: Annotated[str, Option(metavar="COL", help="The column of times.")],
    actor: Annotated[str | None, Option(metavar="COL", help="The column of actors.")] = None,
    type: Annotated[str, Option(help="Whose lifecycle the rows go through.")] = "case",
    dry_run: DryRun = False,
    timers: Annotated[bool, Option("--timers", help="Let the history start timers.")] = False,
    as_system: Annotated[bool, as_system_option(verb="Fire")] = False,
    file_options: FileOptions,
) -> int:
    """Load a status history, as the built-in type `case` or through your own lifecycle."""
    formats = file_options.formats(shared.zone())
    columns = LogColumns(id=id, event=event, time=formats.times(time), actor=actor)

    def job(engine: Engine, rows: SortedLog, mapper: EventMapper) -> LogImport:
        cls = shared.type(engine, type)
        return engine._imports.of_log(
            cls, rows, mapper, time_column=time, timers=timers, as_system=as_system
        )

    with ExitStack() as stack:
        # Until the file has passed, a store that does not exist is not created.
        with (
            file_options.open(file, [id, event, time]) as table,
            shared.engine(or_empty=True) as engine,
        ):
            cls = shared.type(engine, type)
            mapper: EventMapper
            if cls is Case:
                mapper = CaseMapper()
            else:
                mapper = LifecycleMapper(cls, list(columns.others(table)), formats)
            rows, unreadable = read_log(table, columns, mapper)
            stack.enter_context(closing(rows))
            faults = sorted(unreadable + job(engine, rows, mapper).check())
        if dry_run:
            return report_dry_run(shared, rows.events + len(unreadable), faults)
        require_no_faults(faults, advice="--dry-run lists them all")
        print_notes(table, mapper.unused)
        with shared.engine(create=True) as engine, bars(hidden=shared.json) as progress:
            added = job(engine, rows, mapper).run(progress)
    _report(shared, rows, added=added, noun="case" if cls is Case else "record")
    return 0


def _report(shared: Shared, rows: SortedLog, *, added: int, noun: str) -> None:
    if shared.json:
        return print_json({"events": rows.events, f"{noun}s": rows.records, "added": added})
    say(f"{counted(rows.events, 'event')} in {counted(rows.records, noun)}")
    if added < rows.events:
        say(f"{added:,} added; {rows.events - added:,} were already there")
