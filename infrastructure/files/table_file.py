"""A table of text, whatever file it came from."""

import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence

from erstwhile.domain.errors import InvalidInput, LimitExceeded, unknown
from erstwhile.infrastructure.files import own_output
from erstwhile.infrastructure.files.messages import quoted

# A line number and its cells. It is a plain pair because every pass makes one for each row.
NumberedRow = tuple[int, list[str]]
MAX_COLUMNS = 16_384
MAX_EMPTY_ROWS = 1_048_576
"""Beyond a few for each filled row. It is the height of a spreadsheet."""
_MOST_SPARSE_CELLS = 20_000_000
_SPARSE = 1000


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
        self.is_ours = own_output.is_ours(self.headers)
        self.is_in_order = False  # Its format says that each record's rows run oldest first.
        self.made_up_ids: Collection[str] = ()  # They number its records, in this file alone.
        self._rows = rows

    def column(self, name: str) -> int:
        """The index of the column of exactly this name, or else ignoring case and separators."""
        if name in self.headers:
            return self.headers.index(name)
        alike = [
            header for header in self.headers if normalise_name(header) == normalise_name(name)
        ]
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
        return ((line, list(map(own_output.unguarded, cells))) for line, cells in self._rows())

    def note(self, text: str) -> None:
        """Add a note, once however often the rows are read."""
        if text not in self.notes:
            self.notes.append(text)

    def keep(self, chosen: Callable[[Iterator[NumberedRow]], Iterator[NumberedRow]]) -> None:
        """From now on, give only the rows that `chosen` passes on."""
        rows = self._rows
        self._rows = lambda: chosen(rows())


def normalise_name(name: str) -> str:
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
