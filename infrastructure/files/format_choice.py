"""Choosing one way to read a column, from all of its values."""

from collections.abc import Mapping
from itertools import combinations
from typing import TypeVar

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.messages import bad_cell, quoted

T = TypeVar("T")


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
        return bad_cell(line, self._column, text, problem)

    def _conflict(self, line: int, text: str, readings: Mapping[str, object]) -> InvalidInput:
        options = " or ".join(self._options[name] for name in readings)
        problem = f"can only be {' or '.join(readings)} ({options}), but {self._reason}"
        return bad_cell(line, self._column, text, problem)
