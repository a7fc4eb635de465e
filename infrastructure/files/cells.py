"""A table's cells: the types that a file may give them, and what can be wrong with one."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple, Self, TypeVar

from erstwhile.domain.errors import InvalidInput

T = TypeVar("T")


class TypedCell(str):
    """It passes for the text that a person sees in the cell, and is never guessed at."""

    def strip(self, chars: str | None = None) -> Self:
        """It has no space around it, and stripping is not to lose its type."""
        return self


class NumberCell(TypedCell):
    """`exact` has a decimal point and nothing else. `unit` is a currency or "%" that it shows."""

    exact: str
    unit: str

    def __new__(cls, text: str, exact: str | None = None, unit: str = "") -> Self:
        number = super().__new__(cls, text)
        number.exact = text if exact is None else exact
        number.unit = unit
        return number


class TimeCell(TypedCell):
    """A date or a time in ISO 8601."""


class StringCell(str):
    """A string of a JSON file. It may still be read as a number or a time, but not as JSON."""

    __slots__ = ()


def packed(cell: str) -> Any:
    """A cell as JSON data, for a temporary file."""
    if not isinstance(cell, TypedCell):
        return str(cell)
    return [str(cell), cell.exact, cell.unit] if isinstance(cell, NumberCell) else [str(cell)]


def unpacked(data: Any) -> str:
    """The reverse of `packed`."""
    if type(data) is str:
        return data
    return TimeCell(*data) if len(data) == 1 else NumberCell(*data)


def quoted(text: str) -> str:
    """A value quoted on one short line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


class BadCell(InvalidInput):
    """One value cannot be read. `problem` continues a sentence that starts with `text`, if any."""

    def __init__(self, line: int, column: str, text: str | None, problem: str) -> None:
        self.column = column
        self.reason = problem if text is None else f"{quoted(text)} {problem}"
        super().__init__(f"line {line}, column {quoted(column)}: {self.reason}")


class RowFault(NamedTuple):
    """Where a row is wrong, and why."""

    line: int
    column: str | None
    id: str
    reason: str

    @classmethod
    def of(cls, line: int, id: str, error: Exception, column: str | None = None) -> "RowFault":
        """The fault for an error. That of a cell knows its own column."""
        if isinstance(error, BadCell):
            return cls(line=line, column=error.column, id=id, reason=error.reason)
        return cls(line=line, column=column, id=id, reason=str(error))

    def __str__(self) -> str:
        column = "" if self.column is None else f", column {self.column!r}"
        return f"line {self.line}{column}: {self.reason}"


class FormatChoice:
    """Narrows down a column's possible formats, such as day first and month first.

    `options` maps each format to the option that asks for it. A value's `readings` are what it
    means in each format that fits it.
    """

    def __init__(self, column: str, options: Mapping[str, str], chosen: str | None = None) -> None:
        self._column = column
        self._options = options
        self._possible = [chosen] if chosen else list(options)
        self._reason = f"{options[chosen]} was given" if chosen else ""
        self._disagreements: dict[tuple[str, str], tuple[int, str]] = {}

    def observe(self, line: int, text: str, readings: Mapping[str, object]) -> None:
        """Rule out the formats that this value lacks. One that fits none changes nothing."""
        fitting = [name for name in self._possible if name in readings]
        if not fitting:
            raise self._conflict(line, text, readings)
        if len(fitting) < len(self._possible):
            self._possible = fitting
            self._reason = f"line {line} has {quoted(text)}"
        for one, other in combinations(fitting, 2):
            if readings[one] != readings[other]:
                self._disagreements.setdefault((one, other), (line, text))

    def settle(self) -> None:
        """Raise if the formats that are left disagree on any value."""
        for (one, other), (line, text) in self._disagreements.items():
            if one in self._possible and other in self._possible:
                raise self._ambiguous(line, text, self._possible)

    def pick(self, line: int, text: str, readings: Mapping[str, T]) -> T:
        """The value under the formats that are left, which must agree."""
        fitting = [name for name in self._possible if name in readings]
        if not fitting:
            raise self._conflict(line, text, readings)
        value = readings[fitting[0]]
        for name in fitting[1:]:
            if readings[name] != value:
                raise self._ambiguous(line, text, fitting)
        return value

    def _ambiguous(self, line: int, text: str, names: list[str]) -> InvalidInput:
        options = " or ".join(self._options[name] for name in names)
        problem = f"could be {' or '.join(names)}, and no other value tells; pass {options}"
        return BadCell(line, self._column, text, problem)

    def _conflict(self, line: int, text: str, readings: Mapping[str, object]) -> InvalidInput:
        options = " or ".join(self._options[name] for name in readings)
        problem = f"can only be {' or '.join(readings)} ({options}), but {self._reason}"
        return BadCell(line, self._column, text, problem)
