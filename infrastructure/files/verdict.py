"""Choosing one way to read a column, from all of its values."""

from collections.abc import Mapping
from itertools import combinations
from typing import TypeVar

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.messages import bad_cell, shown

T = TypeVar("T")


class Verdict:
    """Narrows down rival readings, which `options` maps to the option that asks for each."""

    def __init__(self, column: str, options: Mapping[str, str], chosen: str | None = None) -> None:
        self._column, self._options = column, options
        self._left = [chosen] if chosen else list(options)
        self._why = f"{options[chosen]} was given" if chosen else ""
        self._doubts: dict[tuple[str, str], tuple[int, str]] = {}

    def observe(self, line: int, text: str, readings: Mapping[str, object]) -> None:
        """Rule out the readings that this value lacks. One that fits none changes nothing."""
        left = [name for name in self._left if name in readings]
        if not left:
            raise self._conflict(line, text, readings)
        if len(left) < len(self._left):
            self._left, self._why = left, f"line {line} has {shown(text)}"
        for one, other in combinations(left, 2):
            if readings[one] != readings[other]:
                self._doubts.setdefault((one, other), (line, text))

    def settle(self) -> None:
        """Raise if the readings that are left disagree on any value."""
        for (one, other), (line, text) in self._doubts.items():
            if one in self._left and other in self._left:
                raise self._ambiguous(line, text, self._left)

    def pick(self, line: int, text: str, readings: Mapping[str, T]) -> T:
        """The value under the readings that are left, which must agree."""
        left = [name for name in self._left if name in readings]
        if not left:
            raise self._conflict(line, text, readings)
        value = readings[left[0]]
        for name in left[1:]:
            if readings[name] != value:
                raise self._ambiguous(line, text, left)
        return value

    def _ambiguous(self, line: int, text: str, names: list[str]) -> InvalidInput:
        options = " or ".join(self._options[name] for name in names)
        problem = f"could be {' or '.join(names)}, and no other value tells; pass {options}"
        return bad_cell(line, self._column, text, problem)

    def _conflict(self, line: int, text: str, readings: Mapping[str, object]) -> InvalidInput:
        options = " or ".join(self._options[name] for name in readings)
        problem = f"can only be {' or '.join(readings)} ({options}), but {self._why}"
        return bad_cell(line, self._column, text, problem)
