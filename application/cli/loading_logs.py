"""What `import-log` and `adopt` share: check the whole file, store it, and report."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from erstwhile.cli.file_options import FileOptions
from erstwhile.cli.import_reports import ADVICE, print_notes, report_dry_run, require_no_faults
from erstwhile.cli.options import Shared
from erstwhile.cli.output import bars, print_json, say
from erstwhile.domain.cases import Case
from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.engine import Engine
from erstwhile.infrastructure.files.cells import RowFault
from erstwhile.infrastructure.files.columns import Formats
from erstwhile.infrastructure.files.sorted_log import SortedLog
from erstwhile.infrastructure.files.tables import TableFile
from erstwhile.operations.importing.events import EventMapper
from erstwhile.operations.importing.log_rows import (
    LogColumns,
    keep_where,
    read_log,
    runs_newest_first,
)
from erstwhile.operations.importing.logs import LogImport
from erstwhile.presenting.words import counted

Where = Annotated[
    list[str] | None, Option(metavar="COL=VALUE", help="Take only rows with this value.")
]
NewestFirst = Annotated[
    bool | None, Option("--newest-first/--oldest-first", help="The order of rows with equal times.")
]
Timers = Annotated[bool, Option("--timers", help="Let the history start timers.")]


@dataclass(kw_only=True)
class Loading:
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
            return engine._imports.of_log(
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
                print_notes(table, [])
                return report_dry_run(shared, rows.events + len(unreadable), faults)
            if not self.skip_invalid:
                require_no_faults(faults, advice=ADVICE)
            rows.leave_out({fault.line for fault in faults})
            print_notes(table, mapper.unused)
            with shared.engine(create=True) as engine, bars(hidden=shared.json) as progress:
                added = job(engine).run(progress)
                if self.final:
                    engine._imports.name_final_states(set(self.final))
        noun = "case" if cls is Case else "record"
        _report(shared, rows, added=added, noun=noun, skipped=faults if self.skip_invalid else None)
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
