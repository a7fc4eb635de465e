"""Finding the header among a table's first rows."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from statistics import median_high
from typing import NamedTuple

from erstwhile.infrastructure.files.table_file import NumberedRow, loose, normalise_name

_LONGEST_NAME = 1000
_SAMPLE_ROWS = 100
_SAMPLE_CHARACTERS = 2**22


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
    wanted = set(map(_key, columns))
    return len(wanted.intersection(map(_key, cells)))


def _key(name: str) -> str:
    return loose(normalise_name(name[:_LONGEST_NAME]))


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
