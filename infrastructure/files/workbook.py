"""xlsx workbooks, through the optional openpyxl."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import date, datetime, time
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import orjson

from erstwhile.domain.errors import ErstwhileError, InvalidInput, LimitExceeded, unknown
from erstwhile.infrastructure.files.cells import Time, packed, unpacked
from erstwhile.infrastructure.files.footer import without_footer
from erstwhile.infrastructure.files.header import count_named, find_header, sampled
from erstwhile.infrastructure.files.input_file import InputFile, check_size
from erstwhile.infrastructure.files.messages import quoted
from erstwhile.infrastructure.files.number_formats import number_cell
from erstwhile.infrastructure.files.table_file import (
    MAX_EMPTY_ROWS,
    NumberedRow,
    TableFile,
    check_filling,
    too_many_empty_rows,
)
from erstwhile.infrastructure.files.text_file import MAX_LINE
from erstwhile.infrastructure.files.workbook_parts import BoundedArchive


def read_workbook(
    file: InputFile, scratch: Path, *, columns: Sequence[str], sheet: str | None
) -> TableFile:
    """Read one sheet. Its XML is slow to parse, so the rows are copied to `scratch` once."""
    copy = scratch / "sheet"
    try:
        with ExitStack() as stack, warnings.catch_warnings(), copy.open("wb") as out:
            # They concern styles and extensions, which only saving the workbook would lose.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = _Workbook(file, stack)
            title, notes = _choose_sheet(book, columns, sheet)
            sample = book.sample(title)
            if not sample:
                raise InvalidInput(f"sheet {quoted(title)} is empty; name another with --sheet")
            header = find_header(sample, columns)
            width = len(header.names)
            for line, cells in islice(book.rows(title), header.rows_above + 1, None):
                width = max(width, len(cells))
                row = line, list(map(packed, cells))
                out.write(orjson.dumps(row, option=orjson.OPT_APPEND_NEWLINE))
                check_size(file.name, out.tell())
    except ErstwhileError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        reason = quoted(str(error))
        raise InvalidInput(f"{file.name} is not a readable xlsx workbook: {reason}") from error

    def padded(cells: list[str]) -> list[str]:
        return cells + [""] * (width - len(cells))

    def rows() -> Iterator[NumberedRow]:
        with copy.open("rb") as stream:
            for line, cells in map(orjson.loads, stream):
                yield line, padded(list(map(unpacked, cells)))

    table = TableFile(padded(header.names), rows, notes=notes + header.notes())
    table.keep(partial(without_footer, width=width, note=table.note))
    return table


class _Workbook:
    def __init__(self, file: InputFile, stack: ExitStack) -> None:
        self.name = file.name
        self._file = file
        self._stack = stack
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            check_size(file.name, sum(member.file_size for member in archive.infolist()))
        self.sheets = self._load(data_only=True)

    @cached_property
    def _formulas(self) -> dict[str, Any]:
        return self._load(data_only=False)

    def _load(self, *, data_only: bool) -> dict[str, Any]:
        try:
            from openpyxl import reader as readers
        except ImportError:
            raise InvalidInput(
                f"{self.name} is a workbook, which needs: pip install 'erstwhile[xlsx]'"
            ) from None
        stream = self._stack.enter_context(self._file.open())
        reader: Any = readers.excel.ExcelReader(
            stream, read_only=True, data_only=data_only, keep_links=False
        )
        reader.archive = BoundedArchive(stream)
        try:
            reader.read()
        except ValueError as error:  # It wraps ours, which say what the limit is.
            raise error.__cause__ if isinstance(error.__cause__, LimitExceeded) else error from None
        book = reader.wb
        self._stack.enter_context(closing(book))
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs understate them, which would drop cells
        return {sheet.title: sheet for sheet in book.worksheets}

    def sample(self, title: str) -> list[NumberedRow]:
        return list(sampled(self.rows(title, check_formulas=False)))

    def rows(self, title: str, *, check_formulas: bool = True) -> Iterator[NumberedRow]:
        from openpyxl.cell.read_only import EMPTY_CELL

        formulas: Iterator[tuple[int, Any]] | None = None
        last_filled = walked = filled = 0
        for line, row in enumerate(self.sheets[title].iter_rows(), 1):
            if line - last_filled > MAX_EMPTY_ROWS + 1:
                raise too_many_empty_rows(line)
            walked += len(row)
            written_cells = [cell for cell in row if cell is not EMPTY_CELL]
            filled += sum(cell.value is not None for cell in written_cells)
            check_filling(walked, filled)
            if not written_cells:
                continue
            # A formula that was never calculated looks like an empty cell until the sheet is
            # read a second time, so that is only done where it could matter.
            doubtful = [
                cell.column - 1
                for cell in written_cells
                if cell.value is None and cell.data_type == "n"
            ]
            if check_formulas and doubtful:
                formulas = formulas or enumerate(self._formulas[title].iter_rows(), 1)
                written = next(cells for number, cells in formulas if number == line)
                for index in doubtful:
                    if written[index].data_type == "f":
                        raise InvalidInput(
                            f"line {line}: the formula in {row[index].coordinate} has no saved "
                            "result; open the workbook in a spreadsheet program and save it"
                        )
            width = max(
                (cell.column for cell in written_cells if cell.value is not None), default=0
            )
            cells = [_cell_text(cell) for cell in row[:width]]
            while cells and not cells[-1]:
                cells.pop()
            if sum(map(len, cells)) > MAX_LINE:
                raise LimitExceeded(f"line {line} is longer than {MAX_LINE:,} characters")
            if "".join(cells).strip():
                last_filled = line
                yield line, cells


def _choose_sheet(
    book: _Workbook, columns: Sequence[str], sheet: str | None
) -> tuple[str, list[str]]:
    if sheet is not None:
        for title in book.sheets:
            if title.casefold() == sheet.casefold():
                return title, []
        raise unknown("--sheet", sheet, book.sheets)
    columns_found = {}
    for title, candidate in book.sheets.items():
        if candidate.sheet_state == "visible" and (sample := book.sample(title)):
            columns_found[title] = max(count_named(cells, columns) for _, cells in sample)
    if not columns_found:
        raise InvalidInput(f"{book.name} is empty")
    most = max(columns_found.values())
    best = [title for title, count in columns_found.items() if count == most]
    if len(best) > 1:
        choices = ", ".join(map(quoted, best))
        raise InvalidInput(f"{book.name} has the sheets {choices}; choose one with --sheet")
    [title] = best
    if len(columns_found) == 1:
        return title, []
    return title, [f"read only the sheet {quoted(title)}; --sheet names another"]


def _cell_text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case bool():
            return "TRUE" if value else "FALSE"
        case int() | float():
            return number_cell(value, cell.number_format or "General")
        case datetime():
            if value.time() == time() and "h" not in cell.number_format.lower():
                return Time(value.date().isoformat())
            return Time(value.isoformat(" "))
        case date():
            return Time(value.isoformat())
        case time():
            return value.isoformat()
        case _:
            # openpyxl leaves Excel's escape for a carriage return in the text.
            return str(value).replace("_x000D_", "\r")
