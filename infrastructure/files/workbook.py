"""xlsx workbooks, through the optional openpyxl."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import date, datetime, time
from decimal import Decimal
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import orjson

from erstwhile.domain.errors import ErstwhileError, InvalidInput, unknown
from erstwhile.infrastructure.files.header import SAMPLE_ROWS, count_named, find_header, title_notes
from erstwhile.infrastructure.files.messages import shown
from erstwhile.infrastructure.files.source import Source, check_size
from erstwhile.infrastructure.files.table import Row, Table


def read_workbook(file: Source, scratch: Path, columns: Sequence[str], sheet: str | None) -> Table:
    """Read one sheet. Its XML is slow to parse, so the rows are copied to `scratch` once."""
    copy = scratch / "sheet"
    try:
        with ExitStack() as stack, warnings.catch_warnings(), copy.open("wb") as out:
            # They concern styles and extensions, which only saving the workbook would lose.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = _Book(file, stack)
            title, notes = _choose(book, columns, sheet)
            sample = book.sample(title)
            if not sample:
                raise InvalidInput(f"sheet {shown(title)} is empty; name another with --sheet")
            header = find_header(sample, columns)
            names = sample[header][1]
            width = len(names)
            for row in islice(book.rows(title), header + 1, None):
                width = max(width, len(row[1]))
                out.write(orjson.dumps(row, option=orjson.OPT_APPEND_NEWLINE))
    except ErstwhileError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        reason = shown(str(error))
        raise InvalidInput(f"{file.name} is not a readable xlsx workbook: {reason}") from error

    def rows() -> Iterator[Row]:
        with copy.open("rb") as stream:
            for line, cells in map(orjson.loads, stream):
                yield line, cells + [""] * (width - len(cells))

    return Table(names + [""] * (width - len(names)), rows, notes + title_notes(sample, header))


class _Book:
    def __init__(self, file: Source, stack: ExitStack) -> None:
        self.name, self._file, self._stack = file.name, file, stack
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise InvalidInput(
                    f"{file.name} is a zip archive but not xlsx; unpack it, or save it as CSV"
                )
            check_size(file.name, sum(member.file_size for member in archive.infolist()))
        self.sheets = self._load(data_only=True)

    @cached_property
    def _formulas(self) -> dict[str, Any]:
        return self._load(data_only=False)

    def _load(self, *, data_only: bool) -> dict[str, Any]:
        try:
            from openpyxl import load_workbook
        except ImportError:
            raise InvalidInput(
                f"{self.name} is a workbook, which needs: pip install 'erstwhile[xlsx]'"
            ) from None
        stream = self._stack.enter_context(self._file.open())
        book: Any = load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)
        self._stack.enter_context(closing(book))
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs understate them, which would drop cells
        return {sheet.title: sheet for sheet in book.worksheets}

    def sample(self, title: str) -> list[Row]:
        return list(islice(self.rows(title, check=False), SAMPLE_ROWS))

    def rows(self, title: str, *, check: bool = True) -> Iterator[Row]:
        from openpyxl.cell.read_only import EMPTY_CELL

        formulas: Iterator[tuple[int, Any]] | None = None
        for line, row in enumerate(self.sheets[title].iter_rows(), 1):
            # A formula that was never calculated looks like an empty cell until the sheet is
            # read a second time, so that is only done where it could matter.
            doubtful = [
                index
                for index, cell in enumerate(row)
                if cell.value is None and cell is not EMPTY_CELL and cell.data_type == "n"
            ]
            if check and doubtful:
                formulas = formulas or enumerate(self._formulas[title].iter_rows(), 1)
                written = next(cells for number, cells in formulas if number == line)
                for index in doubtful:
                    if written[index].data_type == "f":
                        raise InvalidInput(
                            f"line {line}: the formula in {row[index].coordinate} has no saved "
                            "result; open the workbook in a spreadsheet program and save it"
                        )
            cells = [_text(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if "".join(cells).strip():
                yield line, cells


def _choose(book: _Book, columns: Sequence[str], sheet: str | None) -> tuple[str, list[str]]:
    if sheet is not None:
        for title in book.sheets:
            if title.casefold() == sheet.casefold():
                return title, []
        raise unknown("--sheet", sheet, book.sheets)
    named = {
        title: max(count_named(cells, columns) for _, cells in sample)
        for title, candidate in book.sheets.items()
        if candidate.sheet_state == "visible" and (sample := book.sample(title))
    }
    if not named:
        raise InvalidInput(f"{book.name} is empty")
    best = [title for title, count in named.items() if count == max(named.values())]
    if len(best) > 1:
        choices = ", ".join(map(shown, best))
        raise InvalidInput(f"{book.name} has the sheets {choices}; choose one with --sheet")
    notes = [f"read only the sheet {shown(best[0])}; --sheet names another"]
    return best[0], notes if len(named) > 1 else []


def _text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case bool():
            return "TRUE" if value else "FALSE"
        case int() | float():
            digits = format(Decimal(repr(value)), "f").removesuffix(".0")
            # A format of zeros is how a spreadsheet keeps a code such as 007.
            pattern = cell.number_format or ""
            return digits if pattern.strip("0") else digits.zfill(len(pattern))
        case datetime():
            if value.time() == time() and "h" not in cell.number_format.lower():
                return value.date().isoformat()
            return value.isoformat(" ")
        case date() | time():
            return value.isoformat()
        case _:
            # openpyxl leaves Excel's escape for a carriage return in the text.
            return str(value).replace("_x000D_", "\r")
