"""Cells whose type the file itself states. They pass for text, and are never guessed at."""

from typing import Any, Self


class Typed(str):
    """Its text is what a person sees in the cell."""

    def strip(self, chars: str | None = None) -> Self:
        """It has no space around it, and stripping is not to lose its type."""
        return self


class Number(Typed):
    """`exact` has a decimal point and nothing else. `unit` is a currency or "%" that it shows."""

    exact: str
    unit: str

    def __new__(cls, text: str, exact: str | None = None, unit: str = "") -> Self:
        number = super().__new__(cls, text)
        number.exact = text if exact is None else exact
        number.unit = unit
        return number


class Time(Typed):
    """A date or a time in ISO 8601."""


class Quoted(str):
    """A string of a JSON file. It may still be read as a number or a time, but not as JSON."""

    __slots__ = ()


def packed(cell: str) -> Any:
    """A cell as JSON data, for a temporary file."""
    if not isinstance(cell, Typed):
        return str(cell)
    return [str(cell), cell.exact, cell.unit] if isinstance(cell, Number) else [str(cell)]


def unpacked(data: Any) -> str:
    """The reverse of `packed`."""
    if type(data) is str:
        return data
    return Time(*data) if len(data) == 1 else Number(*data)
