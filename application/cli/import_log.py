"""The `import-log` command."""

from contextlib import ExitStack, closing
from typing import Annotated

from typer import Option

from erstwhile.cli.file_options import DryRun, File, FileOptions, SkipInvalid
from erstwhile.cli.import_reports import ADVICE, print_notes, report_dry_run, require_no_faults
from erstwhile.cli.options import Shared, as_system_option
from erstwhile.cli.output import bars, print_json, say
from erstwhile.domain.cases import Case
from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.engine import Engine
from erstwhile.infrastructure.files.sorted_log import SortedLog
from erstwhile.operations.importing.events import CaseMapper, EventMapper, LifecycleMapper
from erstwhile.operations.importing.faults import Fault
from erstwhile.operations.importing.log_rows import LogColumns, keep_where, read_log
from erstwhile.operations.importing.logs import LogImport
from erstwhile.presenting.words import counted


def import_log(
    shared: Shared,
    *,
    file: File,
    id: Annotated[str | None, Option(metavar="COL", help="The column of record ids.")] = None,
    event: Annotated[str | None, Option(metavar="COL", help="The column of activities.")] = None,
    time: Annotated[str | None, Option(metavar="COL", help="The column of times.")] = None,
    actor: Annotated[str | None, Option(metavar="COL", help="The column of actors.")] = None,
    type: Annotated[str, Option(help="Whose lifecycle the rows go through.")] = "case",
    where: Annotated[
        list[str] | None, Option(metavar="COL=VALUE", help="Take only rows with this value.")
    ] = None,
    final: Annotated[
        list[str] | None, Option(metavar="STATE", help="A state in which a case is over.")
    ] = None,
    newest_first: Annotated[
        bool | None,
        Option("--newest-first/--oldest-first", help="The order of rows with equal times."),
    ] = None,
    skip_invalid: SkipInvalid = False,
    dry_run: DryRun = False,
    timers: Annotated[bool, Option("--timers", help="Let the history start timers.")] = False,
    as_system: Annotated[bool, as_system_option(verb="Fire")] = False,
    file_options: FileOptions,
) -> int:
    """Load a status history, as the built-in type `case` or through your own lifecycle."""

    def job(engine: Engine) -> LogImport:
        cls = shared.type(engine, type)
        return engine._imports.of_log(
            cls, rows, mapper, time_column=columns.time.name, timers=timers, as_system=as_system
        )

    with ExitStack() as stack:
        # Until the file has passed, a store that does not exist is not created.
        with (
            file_options.open(file, [name for name in (id, event, time) if name]) as table,
            shared.engine(or_empty=True) as engine,
        ):
            cls = shared.type(engine, type)
            formats = file_options.formats(shared.zone()).of(table)
            columns = LogColumns.of(table, formats, id=id, event=event, time=time, actor=actor)
            keep_where(table, where or [])
            mapper: EventMapper
            if cls is Case:
                mapper = CaseMapper()
            else:
                mapper = LifecycleMapper(cls, list(columns.others(table)), formats)
            rows, unreadable = read_log(table, columns, mapper, newest_first)
            stack.enter_context(closing(rows))
            if final:
                _require_states_of_cases(engine, cls, rows, final)
            faults = sorted(unreadable + job(engine).check())
        if dry_run:
            print_notes(table, [])
            return report_dry_run(shared, rows.events + len(unreadable), faults)
        if not skip_invalid:
            require_no_faults(faults, advice=ADVICE)
        rows.leave_out({fault.line for fault in faults})
        print_notes(table, mapper.unused)
        with shared.engine(create=True) as engine, bars(hidden=shared.json) as progress:
            added = job(engine).run(progress)
            if final:
                engine._imports.name_final_states(set(final))
    noun = "case" if cls is Case else "record"
    _report(shared, rows, added=added, noun=noun, skipped=faults if skip_invalid else None)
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


def _report(
    shared: Shared, rows: SortedLog, *, added: int, noun: str, skipped: list[Fault] | None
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
