"""Leaves out the lines that reports print below their table."""

import re
from collections.abc import Callable, Iterator

from erstwhile.infrastructure.files.table_file import NumberedRow

_MOST_ROWS = 50
_ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)")


def without_footer(
    rows: Iterator[NumberedRow], *, width: int, note: Callable[[str], None]
) -> Iterator[NumberedRow]:
    """A footer follows an empty line, ends the file, and has only its first column filled."""
    held: list[NumberedRow] = []
    previous = None
    for row in rows:
        _, cells = row
        is_lone = width > 1 and not (len(cells) > 1 and cells[1]) and not any(cells[2:])
        if is_lone and len(held) < _MOST_ROWS and (held or _may_start(row, previous)):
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


def _may_start(row: NumberedRow, previous: NumberedRow | None) -> bool:
    if previous is None:
        return False
    (line, cells), (line_before, cells_before) = row, previous
    follows_a_gap = line > line_before + 1 + sum(cell.count("\n") for cell in cells_before)
    return follows_a_gap or bool(_ROW_COUNT.fullmatch(cells[0].strip()))
