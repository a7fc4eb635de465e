"""What both imports tell the user about a file."""

from collections.abc import Iterable

from erstwhile.cli.options import Shared
from erstwhile.cli.output import note, print_json, say
from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.cells import RowFault
from erstwhile.infrastructure.files.tables import TableFile
from erstwhile.presenting.words import counted

ADVICE = "--dry-run lists them all, and --skip-invalid leaves them out"


def print_notes(table: TableFile, unused_columns: list[str]) -> None:
    """Say what was assumed or left out."""
    for text in table.notes:
        note(f"note: {text}")
    if unused_columns:
        names = ", ".join(unused_columns)
        note(f"note: no field takes these columns, so they are left out: {names}")


def require_no_faults(faults: Iterable[RowFault], *, advice: str) -> None:
    """Raise the first fault, with a count of the others."""
    remaining = iter(faults)
    first = next(remaining, None)
    if first is None:
        return
    message = f"{first}; nothing was stored"
    if more := sum(1 for _ in remaining):
        message += f" ({more:,} more: {advice})"
    raise InvalidInput(message)


def report_dry_run(shared: Shared, rows: int, faults: list[RowFault]) -> int:
    """List the rows that would be refused, and return the exit status."""
    if shared.json:
        print_json({"rows": rows, "refused": [fault._asdict() for fault in faults]})
    else:
        for fault in faults:
            say(str(fault))
        refused = len({fault.line for fault in faults})
        say(f"{refused:,} of {counted(rows, 'row')} would be refused")
    return 1 if faults else 0
