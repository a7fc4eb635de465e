"""A table of text, whatever file it came from."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence

from erstwhile.domain.errors import InvalidInput, LimitExceeded, unknown
from erstwhile.infrastructure.files.messages import quoted

# A line number and its cells. It is a plain pair because every pass makes one for each row.
NumberedRow = tuple[int, list[str]]
MAX_COLUMNS = 16_384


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
        self._rows = rows

    def column(self, name: str) -> int:
        """The index of the column of exactly this name, or else ignoring case and spaces."""
        if name in self.headers:
            return self.headers.index(name)
        alike = [
            header for header in self.headers if normalise_name(header) == normalise_name(name)
        ]
        if len(alike) > 1:
            choices = " or ".join(map(quoted, alike))
            raise InvalidInput(f"column {quoted(name)} could be {choices}; spell it exactly")
        if not alike:
            raise unknown("column", name, (" ".join(header.split()) for header in self.headers))
        [header] = alike
        return self.headers.index(header)

    def rows(self) -> Iterator[NumberedRow]:
        """Each row that is not empty: the line where it starts, and one cell for each header."""
        return self._rows()


def normalise_name(name: str) -> str:
    """A name without the differences that people do not see or mean."""
    visible = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(visible.casefold().split())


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
