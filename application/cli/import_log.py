"""The `import-log` and `adopt` commands."""

from functools import partial
from typing import Annotated

from typer import Option

from erstwhile.cli.file_options import DryRun, File, FileOptions, SkipInvalid
from erstwhile.cli.loading_logs import Loading, NewestFirst, Timers, Where
from erstwhile.cli.options import Shared, TypeName, as_system_option
from erstwhile.domain.cases import Case
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.infrastructure.files.columns import Formats
from erstwhile.infrastructure.files.tables import TableFile
from erstwhile.operations.importing.events import (
    AdoptionMapper,
    CaseMapper,
    EventMapper,
    LifecycleMapper,
)
from erstwhile.operations.importing.log_rows import LogColumns


def import_log(
    shared: Shared,
    *,
    file: File,
    id: Annotated[str | None, Option(metavar="COL", help="The column of record ids.")] = None,
    event: Annotated[str | None, Option(metavar="COL", help="The column of activities.")] = None,
    time: Annotated[str | None, Option(metavar="COL", help="The column of times.")] = None,
    actor: Annotated[str | None, Option(metavar="COL", help="The column of actors.")] = None,
    type: Annotated[str, Option(help="Whose lifecycle the rows go through.")] = "case",
    where: Where = None,
    final: Annotated[
        list[str] | None, Option(metavar="STATE", help="A state in which a case is over.")
    ] = None,
    newest_first: NewestFirst = None,
    skip_invalid: SkipInvalid = False,
    dry_run: DryRun = False,
    timers: Timers = False,
    as_system: Annotated[bool, as_system_option(verb="Fire")] = False,
    file_options: FileOptions,
) -> int:
    """Load a status history, as the built-in type `case` or through your own lifecycle."""
    return Loading(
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
    actor: Annotated[str | None, Option(metavar="COL", help="The column of actors.")] = None,
    where: Where = None,
    newest_first: NewestFirst = None,
    skip_invalid: SkipInvalid = False,
    dry_run: DryRun = False,
    timers: Timers = False,
    file_options: FileOptions,
) -> int:
    """Record a table's rows as they stand, without inventing events for them."""

    def columns(_: TableFile, formats: Formats) -> LogColumns:
        return LogColumns(id, state, formats.times(time) if time else None, actor)

    return Loading(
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
