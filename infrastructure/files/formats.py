"""How a file writes its times and numbers, and the reader that each kind of column needs."""

from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import Any, Literal

from erstwhile.infrastructure.files.numbers import NumberColumn
from erstwhile.infrastructure.files.table_file import TableFile
from erstwhile.infrastructure.files.times import TimeColumn

# As people and spreadsheets write them in the languages whose months are known.
_TRUTHS = dict.fromkeys(["y", "ja", "oui", "si", "sí", "sì", "sim", "wahr", "vrai"], True)
_TRUTHS |= dict.fromkeys(["verdadero", "vero", "verdadeiro", "waar"], True)
_TRUTHS |= dict.fromkeys(
    ["n", "nein", "nee", "non", "não", "falsch", "faux", "falso", "onwaar"], False
)


@dataclass(frozen=True)
class Formats:
    """What is None is decided from each column's values."""

    zone: tzinfo = UTC
    day_first: bool | None = None
    time_format: str | None = None
    clock_change: Literal["earlier", "later"] | None = None
    decimal_comma: bool | None = None
    currency: str | None = None
    list_separator: str | None = None

    def of(self, table: TableFile) -> "Formats":
        """With what a table's origin says."""
        return replace(self, decimal_comma=bool(self.decimal_comma)) if table.is_ours else self

    def times(self, name: str) -> TimeColumn:
        """A reader for a column of times."""
        return TimeColumn(
            name,
            zone=self.zone,
            day_first=self.day_first,
            format=self.time_format,
            repeated=self.clock_change,
        )


class Scalars:
    """A column of one kind: `observe` every cell, `settle`, then `parse`."""

    def __init__(self, name: str, kind: str, formats: Formats) -> None:
        self._kind = kind
        self._reader: NumberColumn | TimeColumn | None = None
        if kind in ("date", "time"):
            self._reader = formats.times(name)
        elif kind in ("number", "whole"):
            is_whole = kind == "whole"
            self._reader = NumberColumn(name, decimal_comma=formats.decimal_comma, whole=is_whole)

    def observe(self, line: int, text: str) -> None:
        """Learn from one cell, or raise if it can be read in no way."""
        if self._reader:
            self._reader.observe(line, text)

    def settle(self) -> None:
        """Raise unless the cells leave one way to read them."""
        if self._reader:
            self._reader.settle()

    def parse(self, line: int, text: str) -> Any:
        """A cell's value. Text stays as it is."""
        if self._kind == "boolean":
            return _TRUTHS.get(text.strip().casefold(), str(text))
        if self._reader is None:
            return str(text)
        if isinstance(self._reader, TimeColumn) and self._kind == "date":
            return self._reader.parse_date(line, text)
        return self._reader.parse(line, text)
