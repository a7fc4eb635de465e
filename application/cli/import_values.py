"""The `import-values` command."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from erstwhile.cli.file_options import DryRun, File, FileOptions, SkipInvalid
from erstwhile.cli.firing import chosen_actor
from erstwhile.cli.import_reports import ADVICE, print_notes, report_dry_run, require_no_faults
from erstwhile.cli.options import Shared, TypeName, as_system_option
from erstwhile.cli.output import bars, print_json, say
from erstwhile.domain.errors import InvalidInput
from erstwhile.engine import Engine
from erstwhile.infrastructure.files.cells import RowFault
from erstwhile.infrastructure.files.tables import TableFile
from erstwhile.operations.importing.values import ValueImport
from erstwhile.presenting.words import counted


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
    actor: Annotated[str | None, Option(help="Who is importing.")] = None,
    as_system: Annotated[bool, as_system_option(verb="Write")] = False,
    file_options: FileOptions,
) -> int:
    """Load a table's columns into the custom fields of the same names."""
    formats = file_options.formats(shared.zone())
    field_types = _parse_field_types(field or [])
    columns = [id, *field_types] if id else list(field_types)
    who = chosen_actor(actor, as_system)

    def job(engine: Engine, table: TableFile) -> ValueImport:
        cls = shared.type(engine, type)
        return engine._imports.of_values(
            cls, table, id_column=id, field_types=field_types, formats=formats
        )

    with file_options.open(file, columns) as table:
        # Until the file has passed, a store that does not exist is not created.
        with shared.engine(or_empty=True) as engine, engine.context(actor=who):
            trial = job(engine, table)
            trial.require_allowed()
            rows = sum(1 for _ in table.rows())
            if dry_run:
                return report_dry_run(shared, rows, list(trial.check()))
            if not skip_invalid:
                require_no_faults(trial.check(), advice=ADVICE)
        print_notes(table, trial.unused)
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
