"""A table of text, whatever file it came from: its header, its rows and its footer."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import pairwise
from statistics import median_high
from typing import NamedTuple

from erstwhile.domain.errors import InvalidInput, LimitExceeded, unknown
from erstwhile.infrastructure.files.cells import quoted

# A line number and its cells. It is a plain pair because every pass makes one for each row.
NumberedRow = tuple[int, list[str]]

RECORD_COLUMNS = ["type", "id", "version", "state"]
EVENT_COLUMNS = ["version", "position", "event", "source", "target", "actor", "at"]

MAX_LINE = 16 << 20
MAX_COLUMNS = 16_384
MAX_EMPTY_ROWS = 1_048_576
"""Beyond a few for each filled row. It is the height of a spreadsheet."""
_MOST_SPARSE_CELLS = 20_000_000
_SPARSE = 1000

_LONGEST_NAME = 1000
_SAMPLE_ROWS = 100
_SAMPLE_CHARACTERS = 2**22
_MOST_FOOTER_ROWS = 50
_ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


class TableFile:
    """Named columns, and rows that can be read any number of times.

    `notes` say what was assumed or left out, such as a title; show them to the user.
    """

    def __init__(
        self,
        names: Sequence[str],
        rows: Callable[[], Iterator[NumberedRow]],
        notes: Sequence[str] = (),
    ) -> None:
        check_width(len(names))
        self.headers: list[str] = _unique_headers(names)
        self.notes: list[str] = list(notes)
        # Whether it is what `list --csv` or `history --csv` wrote.
        self.is_ours = any(
            self.headers[: len(ours)] == ours for ours in (RECORD_COLUMNS, EVENT_COLUMNS)
        )
        self.is_in_order = False  # Its format says that each record's rows run oldest first.
        self.made_up_ids: Collection[str] = ()  # They number its records, in this file alone.
        self._rows = rows

    def column(self, name: str) -> int:
        """The index of the column of exactly this name, or else ignoring case and separators."""
        if name in self.headers:
            return self.headers.index(name)
        alike = [header for header in self.headers if _normalised(header) == _normalised(name)]
        alike = alike or [header for header in self.headers if loose(header) == loose(name)]
        if len(alike) > 1:
            choices = " or ".join(map(quoted, alike))
            raise InvalidInput(f"column {quoted(name)} could be {choices}; spell it exactly")
        if not alike:
            raise unknown("column", name, (" ".join(header.split()) for header in self.headers))
        [header] = alike
        return self.headers.index(header)

    def rows(self) -> Iterator[NumberedRow]:
        """Each row that is not empty: the line where it starts, and one cell for each header."""
        if not self.is_ours:
            return self._rows()
        return ((line, list(map(_unguarded, cells))) for line, cells in self._rows())

    def note(self, text: str) -> None:
        """Add a note, once however often the rows are read."""
        if text not in self.notes:
            self.notes.append(text)

    def keep(self, chosen: Callable[[Iterator[NumberedRow]], Iterator[NumberedRow]]) -> None:
        """From now on, give only the rows that `chosen` passes on."""
        rows = self._rows
        self._rows = lambda: chosen(rows())


def _normalised(name: str) -> str:
    """A name without the differences that people do not see or mean."""
    visible = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(visible.casefold().split())


def loose(name: str) -> str:
    """A name without its case and separators, so that `Ship date` finds `ship_date`."""
    return "".join(filter(str.isalnum, name.casefold())) or name


def too_many_empty_rows(line: int) -> LimitExceeded:
    """The error for a file that would take long to read and holds nothing there."""
    return LimitExceeded(
        f"by line {line} the file has too many empty rows; the limit is about {MAX_EMPTY_ROWS:,}"
    )


def check_filling(cells: int, filled: int) -> None:
    """Refuse a table that is vast only in its blank cells."""
    if cells > _MOST_SPARSE_CELLS and cells > _SPARSE * filled:
        raise LimitExceeded(
            f"the table has over {_MOST_SPARSE_CELLS:,} cells, and "
            f"under one in {_SPARSE:,} is filled"
        )


def check_width(width: int) -> None:
    """Refuse more columns than a spreadsheet can have."""
    if width > MAX_COLUMNS:
        raise LimitExceeded(f"the table has more than {MAX_COLUMNS:,} columns")


def _unique_headers(names: Sequence[str]) -> list[str]:
    trimmed = [name.replace("\ufeff", "").strip() for name in names]
    taken = set(trimmed)
    uses: dict[str, int] = {}
    headers = []
    for position, name in enumerate(trimmed, 1):
        base = name or f"column {position}"
        header = base
        if not name or name in uses:
            while header in taken:
                uses[base] = uses.get(base, 1) + 1
                header = f"{base} ({uses[base]})"
        uses.setdefault(name, 1)
        taken.add(header)
        headers.append(header)
    return headers


class Header(NamedTuple):
    """The row that names the columns. `rows_above` counts only those that are not empty."""

    rows_above: int
    line: int
    names: list[str]

    def notes(self) -> list[str]:
        """What to tell the user about rows above the header."""
        if not self.rows_above:
            return []
        return [f"the header is on line {self.line}; left out what is above"]


def sampled(rows: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
    """Enough of the first rows to find the header."""
    size = 0
    for number, row in enumerate(rows, 1):
        yield row
        _, cells = row
        size += sum(map(len, cells))
        if number == _SAMPLE_ROWS or size > _SAMPLE_CHARACTERS:
            return


def find_header(sample: Sequence[NumberedRow], columns: Sequence[str]) -> Header:
    """The first row that names most of `columns`, or else that is no title."""
    index = _header_index(sample, columns)
    line, names = sample[index]
    return Header(rows_above=index, line=line, names=names)


def count_named(cells: Sequence[str], columns: Sequence[str]) -> int:
    """How many of `columns` are among `cells`."""
    if not columns:
        return 0
    wanted = set(map(_comparable, columns))
    return len(wanted.intersection(map(_comparable, cells)))


def _comparable(name: str) -> str:
    return loose(_normalised(name[:_LONGEST_NAME]))


def _header_index(sample: Sequence[NumberedRow], columns: Sequence[str]) -> int:
    filled = [_count_filled(cells) for _, cells in sample]
    named = [count_named(cells, columns) for _, cells in sample]
    start = _first_after_title(sample, filled)
    most = max(named)
    if named[start] == most:
        return start
    # One name alone may well be a value in a row of data, as when the caller misspelt it.
    if most < 2 and most not in named[:start] and filled[start] == max(filled):
        return start
    return named.index(most)


def _count_filled(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _first_after_title(sample: Sequence[NumberedRow], filled: Sequence[int]) -> int:
    if median_high(filled) < 2:
        return 0
    widest = max(filled)
    start = 0
    for index, (row, next_row) in enumerate(pairwise(sample)):
        line, cells = row
        next_line, _ = next_row
        # ",total" heads two columns, so a lone cell is a title only if it is not like that.
        lone = filled[index] == 1 and (widest > 2 or bool(cells[0].strip()))
        if not lone and filled[index] * 2 > widest:
            break
        empty_line_follows = next_line > line + 1
        if (lone and start == index) or empty_line_follows:
            start = index + 1
    _, names = sample[start]
    # "amount" over "1,5" is one column, not a title over two.
    return start if any(map(str.isalpha, "".join(names)[:_SAMPLE_CHARACTERS])) else 0


def without_footer(
    rows: Iterator[NumberedRow], *, width: int, note: Callable[[str], None]
) -> Iterator[NumberedRow]:
    """A footer follows an empty line, ends the file, and has only its first column filled."""
    held: list[NumberedRow] = []
    previous = None
    for row in rows:
        _, cells = row
        is_lone = width > 1 and not (len(cells) > 1 and cells[1]) and not any(cells[2:])
        if is_lone and len(held) < _MOST_FOOTER_ROWS and (held or _may_start_footer(row, previous)):
            held.append(row)
            continue
        if held:
            yield from held
            held = []
        yield row
        previous = row
    # A row that is as wide as the table may be a record with blank cells, unless it has words.
    if any(len(cells) < width or (width > 2 and " " in cells[0].strip()) for _, cells in held):
        [(line, _), *_] = held
        note(f"left out a footer, from line {line} on")
    else:
        yield from held


def _may_start_footer(row: NumberedRow, previous: NumberedRow | None) -> bool:
    if previous is None:
        return False
    (line, cells), (line_before, cells_before) = row, previous
    follows_a_gap = line > line_before + 1 + sum(cell.count("\n") for cell in cells_before)
    return follows_a_gap or bool(_ROW_COUNT.fullmatch(cells[0].strip()))


def guarded(text: str) -> str:
    """For our own CSV: a quote goes first if a spreadsheet would run it, or it looks guarded."""
    return f"'{text}" if _is_like_a_formula(text.lstrip("'")) else text


def _unguarded(cell: str) -> str:
    """The reverse of `guarded`."""
    return cell[1:] if cell.startswith("'") and _is_like_a_formula(cell.lstrip("'")) else cell


def _is_like_a_formula(text: str) -> bool:
    first = unicodedata.normalize("NFKC", text.lstrip()[:1])
    starts_like_one = first in ("=", "+", "-", "@") or text.startswith(("\t", "\r", "\n"))
    return starts_like_one and not _NEGATIVE_NUMBER.fullmatch(text)
