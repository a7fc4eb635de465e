"""The options of the commands that read a table."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import tzinfo
from typing import Annotated, Any, Literal

from typer import Argument, Option

from erstwhile.infrastructure.files.columns import Formats
from erstwhile.infrastructure.files.opening import open_table
from erstwhile.infrastructure.files.tables import TableFile

File = Annotated[str, Argument(metavar="FILE", help="CSV, TSV, JSON, XES or xlsx; - for stdin.")]
DryRun = Annotated[bool, Option("--dry-run", help="Report every row that would be refused.")]
SkipInvalid = Annotated[bool, Option("--skip-invalid", help="Leave out bad rows, and report them.")]


def _option(*names: str, help: str) -> Any:
    return Option(*names, help=help, rich_help_panel="How the file is written")


@dataclass
class FileOptions:
    """How a file is written. What is None is decided from its content."""

    day_first: Annotated[
        bool | None, _option("--day-first/--month-first", help="How to read 03/04/2024.")
    ] = None
    time_format: Annotated[
        str | None, _option(help="A strptime pattern, epoch, epoch-ms or excel.")
    ] = None
    clock_change: Annotated[
        Literal["earlier", "later"] | None,
        _option(help="For a local time that is repeated or skipped."),
    ] = None
    decimal_comma: Annotated[
        bool | None, _option("--decimal-comma/--decimal-point", help="How to read 1,234.")
    ] = None
    currency: Annotated[str | None, _option(help="The code for $, or for no symbol.")] = None
    list_separator: Annotated[str | None, _option(help="What parts the elements of a list.")] = None
    encoding: Annotated[str | None, _option(help="Such as cp1250.")] = None
    delimiter: Annotated[str | None, _option(help="One character, or tab.")] = None
    sheet: Annotated[str | None, _option(help="The sheet of a workbook.")] = None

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
