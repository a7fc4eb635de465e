"""Finding the header among a table's first rows."""

from collections.abc import Sequence
from statistics import median_high

from erstwhile.infrastructure.files.table import Row, fold

SAMPLE_ROWS = 100


def find_header(sample: Sequence[Row], columns: Sequence[str]) -> int:
    """The index of the first row that names most of `columns`, or else that is no title."""
    start = _after_title(sample)
    named = [count_named(cells, columns) for _, cells in sample]
    most = max(named)
    # One name alone may well be a value in a row of data, as when the caller misspelt it.
    if most == named[start] or (most < 2 and most not in named[:start] and _is_full(sample, start)):
        return start
    return named.index(most)


def count_named(cells: Sequence[str], columns: Sequence[str]) -> int:
    """How many of `columns` are among `cells`."""
    return len(set(map(fold, columns)).intersection(map(fold, cells))) if columns else 0


def title_notes(sample: Sequence[Row], header: int) -> list[str]:
    """What to tell the user about rows above the header."""
    return [f"the header is on line {sample[header][0]}; left out what is above"] if header else []


def _filled(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _is_full(sample: Sequence[Row], index: int) -> bool:
    return _filled(sample[index][1]) >= max(_filled(cells) for _, cells in sample)


def _after_title(sample: Sequence[Row]) -> int:
    filled = [_filled(cells) for _, cells in sample]
    if median_high(filled) < 2:
        return 0
    widest = max(filled)
    start = 0
    for index, (line, cells) in enumerate(sample[:-1]):
        # ",total" heads two columns, so a lone cell is a title only if it is not like that.
        lone = filled[index] == 1 and (widest > 2 or bool(cells[0].strip()))
        if not lone and filled[index] * 2 > widest:
            break
        if (lone and start == index) or sample[index + 1][0] > line + 1:
            start = index + 1
    # "amount" over "1,5" is one column, not a title over two.
    return start if any(map(str.isalpha, "".join(sample[start][1]))) else 0
