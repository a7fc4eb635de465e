"""Reads an xlsx workbook, through the optional openpyxl."""

import io
import operator
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import date, datetime, time
from decimal import Decimal
from functools import cached_property, lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import orjson

from erstwhile.domain.errors import ErstwhileError, InvalidInput, LimitExceeded, unknown
from erstwhile.infrastructure.files.cells import NumberCell, TimeCell, packed, quoted, unpacked
from erstwhile.infrastructure.files.numbers import unit_in
from erstwhile.infrastructure.files.sources import InputFile, check_size
from erstwhile.infrastructure.files.tables import (
    MAX_EMPTY_ROWS,
    MAX_LINE,
    NumberedRow,
    TableFile,
    check_filling,
    count_named,
    find_header,
    sampled,
    too_many_empty_rows,
    without_footer,
)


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
        reader.archive = _BoundedArchive(stream)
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
            return _number_cell(value, cell.number_format or "General")
        case datetime():
            if value.time() == time() and "h" not in cell.number_format.lower():
                return TimeCell(value.date().isoformat())
            return TimeCell(value.isoformat(" "))
        case date():
            return TimeCell(value.isoformat())
        case time():
            return value.isoformat()
        case _:
            # openpyxl leaves Excel's escape for a carriage return in the text.
            return str(value).replace("_x000D_", "\r")


_MOST_TAGS = 300_000
_CHUNK = 2**16
# Rows and shared strings are parsed one at a time. Whatever lies between two is held in memory.
_NEXT_ITEM = re.compile(rb"<(?:\w+:)?(?:row|si)[ >/]")
_SHARED_STRING = re.compile(rb"<(?:\w+:)?si[ >/]")
_MOST_SHARED_IF_REPETITIVE = 32 << 20
_REPETITIVE = 100


class _BoundedArchive(zipfile.ZipFile):
    """A small archive can unpack to any size, so its members raise `LimitExceeded`."""

    def open(self, name: Any, *arguments: Any, **options: Any) -> IO[bytes]:
        """As `ZipFile.open`, for reading."""
        member = name if isinstance(name, zipfile.ZipInfo) else self.getinfo(name)
        return io.BufferedReader(
            _BoundedMember(super().open(member, *arguments, **options), member)
        )


class _BoundedMember(io.RawIOBase):
    def __init__(self, stream: IO[bytes], member: zipfile.ZipInfo) -> None:
        self._stream = stream
        self._bytes = self._tags = 0  # since the last item began
        most = max(_MOST_SHARED_IF_REPETITIVE, _REPETITIVE * member.compress_size)
        self._is_inflated = member.file_size > most

    def readable(self) -> bool:
        return True

    def close(self) -> None:
        self._stream.close()
        super().close()

    def readinto(self, buffer: Any) -> int:
        chunk = self._stream.read(min(len(buffer), _CHUNK))
        if _NEXT_ITEM.search(chunk):
            self._bytes = self._tags = 0
        self._bytes += len(chunk)
        self._tags += chunk.count(b"<")
        if self._bytes > MAX_LINE + _CHUNK or self._tags > _MOST_TAGS:
            raise LimitExceeded(
                f"the workbook has a cell, a row or a part of over {MAX_LINE:,} bytes or "
                f"{_MOST_TAGS:,} tags"
            )
        if self._is_inflated and _SHARED_STRING.search(chunk):
            raise LimitExceeded(
                f"the workbook's texts unpack to over {_MOST_SHARED_IF_REPETITIVE:,} bytes, "
                f"and to over {_REPETITIVE} times their packed size"
            )
        buffer[: len(chunk)] = chunk
        return len(chunk)


# A cell's number format may say that it is a code, money or a percentage.
_FORMAT_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|.', re.DOTALL)
_CONDITION = re.compile(r"\[(?P<sign><=|>=|<>|<|>|=)(?P<bound>-?\d+(?:\.\d+)?)\]")
_SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGNS |= {"=": operator.eq, "<>": operator.ne}
# By Windows's number for a locale, and by the name that newer versions write.
_DOLLARS = {"409": "US$", "1009": "CA$", "C0C": "CA$", "C09": "AU$", "1409": "NZ$", "80A": "MX$"}
_DOLLARS |= {"EN-US": "US$", "EN-CA": "CA$", "FR-CA": "CA$", "EN-AU": "AU$", "EN-NZ": "NZ$"}
_DIGITS = ("0", "#", "?")
_OF_QUANTITIES = {".", ",", "%", "E", "e", "G", "?"}
_SPACED_THOUSANDS = re.compile(r"[# \xa0']*##0")


class _FormatSection(NamedTuple):
    """The part of a format that is for some numbers."""

    condition: re.Match[str] | None
    tokens: list[str]

    def takes(self, value: Decimal) -> bool:
        found = self.condition
        return found is None or bool(_SIGNS[found["sign"]](value, Decimal(found["bound"])))


def _number_cell(value: float, format: str) -> NumberCell:
    """A code reads as it is shown, such as 060-0042. Any other number has all of its digits."""
    digits = f"{Decimal(repr(value)):f}".removesuffix(".0")
    if format == "General":
        return NumberCell(digits)
    tokens = next((each.tokens for each in _sections(format) if each.takes(Decimal(digits))), [])
    text = "".join(map(_literal, tokens))
    unit = "%" if "%" in tokens else unit_in(text)
    if not unit and digits.isdigit() and _is_code(tokens):
        return NumberCell(_filled(tokens, digits).strip(), digits)
    # Any other word that it shows may be a currency that we do not know.
    fixed = "".join(_literal(token) for token in tokens if token.startswith(('"', "[$", "\\")))
    word = fixed.strip() if any(map(str.isalpha, fixed)) else ""
    return NumberCell(digits, unit=unit or word)


@lru_cache(maxsize=256)
def _sections(format: str) -> list[_FormatSection]:
    sections = [_FormatSection(None, [])]
    for token in _FORMAT_TOKEN.findall(format[:255]):
        if token == ";":
            sections.append(_FormatSection(None, []))
        elif condition := _CONDITION.fullmatch(token):
            sections[-1] = sections[-1]._replace(condition=condition)
        else:
            sections[-1].tokens.append(token)
    return sections


def _literal(token: str) -> str:
    """The text that a token shows as it is."""
    if token.startswith("[$"):
        symbol, _, locale = token[2:-1].partition("-")
        return _DOLLARS.get(locale.upper(), symbol) if symbol == "$" else symbol
    if token in _DIGITS or token.startswith(("[", "_", "*")):
        return ""
    return token.strip('"') if token.startswith('"') else token[-1]


def _is_code(tokens: list[str]) -> bool:
    """A code has leading zeros, or text before or between its digits. `0" kg"` is a quantity."""
    if not _OF_QUANTITIES.isdisjoint(tokens):
        return False
    shape = "".join(token if token in _DIGITS else _literal(token) for token in tokens).strip()
    up_to_last_digit = re.sub(r"[^0#]*$", "", shape)
    return (
        bool(up_to_last_digit)
        and not _SPACED_THOUSANDS.fullmatch(up_to_last_digit)
        and (up_to_last_digit.lstrip("#") != "0")
    )


def _filled(tokens: list[str], digits: str) -> str:
    """Digits fill their places from the right, and the first place takes any that are left."""
    first = next(index for index, token in enumerate(tokens) if token in _DIGITS)
    parts = []
    for index, token in reversed(list(enumerate(tokens))):
        if token not in _DIGITS:
            parts.append(_literal(token))
            continue
        taken = digits if index == first else digits[-1:]
        digits = digits[:-1]
        parts.append(taken or ("0" if token == "0" else ""))
    return "".join(reversed(parts))
