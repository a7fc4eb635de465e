"""Reads a column of any kind, whether each cell is one value or a list."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import Any, Literal

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.values.types.simple import truth_of
from erstwhile.infrastructure.files.cells import BadCell, FormatChoice, NumberCell, TypedCell
from erstwhile.infrastructure.files.numbers import NumberColumn, is_number
from erstwhile.infrastructure.files.tables import TableFile
from erstwhile.infrastructure.files.times import TimeColumn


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


class ScalarColumn:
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
            truth = truth_of(text, any_language=True)
            return str(text) if truth is None else truth
        if self._reader is None:
            return str(text)
        if isinstance(self._reader, TimeColumn) and self._kind == "date":
            return self._reader.parse_date(line, text)
        return self._reader.parse(line, text)


_STRONG, _COMMAS, _SPACES = r";|\||\n", ",", r"\s"
_READINGS = {"one number": _STRONG, "parted by commas": _COMMAS, "parted by spaces": _SPACES}
_OPTIONS = dict(zip(_READINGS, (f"--list-separator '{each}'" for each in ";, "), strict=True))
_QUOTED = r"""u?(?:"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')"""
_BRACKETED = re.compile(
    r"(?:ARRAY)?\[(.*)\]|\{(.*)\}|array\(\[(.*)\]\)"
    r"|(?:c|List|Set|Vector|set)?\((.*)\)|character\(0\)()",
    re.DOTALL,
)
_ONLY_QUOTED = re.compile(rf"(?:\s*+{_QUOTED})++\s*", re.DOTALL)
_PLAIN_NUMBER = re.compile(
    r"(?:Decimal\(')?(-?(?:0|[1-9]\d*)(?:\.\d*)?(?:[eE][-+]?\d{1,3})?)(?:'\))?"
)
_NOTHING = ("None", "NULL", "null", "nil")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_LONGEST = 2**22


class ListColumn:
    """`observe` every cell, `settle`, and then ask for a cell's `pieces`.

    A list is printed as a program would, in brackets, or else its separator is the column's.
    `kind` is that of the elements, as `ScalarColumn` takes it.
    """

    def __init__(self, name: str, *, kind: str, separator: str | None = None) -> None:
        if separator == "":
            raise InvalidInput("--list-separator may not be empty")
        self._name = name
        self._of_numbers, self._whole = kind in ("number", "whole"), kind == "whole"
        self._separator = separator and re.escape(separator)
        self._has_printed_lists = False
        self._choice = FormatChoice(name, _OPTIONS)

    def observe(self, line: int, text: str) -> None:
        """Learn from one cell."""
        if self.printed(line, text) is not None:
            self._has_printed_lists = True
        elif self._separator is None and re.search(_STRONG, re.sub(_QUOTED, "", text)):
            # Then a comma is inside an element, as in "Holt, Mira; Brek, Tomas".
            if not self._of_numbers or re.search(r"\d[, ]\d", text):
                self._separator = _STRONG
        elif self._of_numbers and (readings := _number_readings(text, self._whole)):
            self._choice.observe(line, text, readings)

    def settle(self) -> None:
        """Raise unless the cells leave one way to part them."""
        if self._separator is None:
            self._choice.settle()

    def pieces(self, line: int, text: str) -> list[str]:
        """A cell's elements."""
        if isinstance(text, TypedCell):
            return [text]
        if (printed := self.printed(line, text)) is not None:
            return printed
        if self._separator is None and self._of_numbers and re.search(_STRONG, text):
            return _parted(text, _STRONG)
        if (
            self._separator is None
            and self._of_numbers
            and (readings := _number_readings(text, self._whole))
        ):
            return self._choice.pick(line, text, readings)
        return [_unquoted(each) for each in _parted(text, self._separator or _COMMAS)]

    def printed(self, line: int, text: str) -> list[str] | None:
        """The elements, if the cell is a list as JSON, Python, Java, R or PostgreSQL print one."""
        if len(text) > _LONGEST:
            raise BadCell(line, self._name, text, f"is a list of over {_LONGEST:,} characters")
        if not (match := _BRACKETED.fullmatch(text)):
            return None
        inside = next(group for group in match.groups() if group is not None).strip()
        unquoted = re.sub(_QUOTED, "", inside, flags=re.DOTALL)
        if re.match(r"\s*[\[{]", unquoted) or (text[0] == "{" and re.match(r"\s*:", unquoted)):
            raise BadCell(line, self._name, text, "is not a flat list")
        is_quoted = bool(re.match(_QUOTED, inside, flags=re.DOTALL))
        if re.search(r"[\]}]", unquoted) or (
            text[0] == "(" and inside and not is_quoted and "," not in inside
        ):
            return None  # such as "[a] or [b]", "(draft)" and the negative number "(5)"
        is_sure = is_quoted or not inside or "," in inside or _PLAIN_NUMBER.fullmatch(inside)
        if not (is_sure or self._of_numbers or self._has_printed_lists):
            return None
        if _ONLY_QUOTED.fullmatch(inside):
            elements = re.findall(_QUOTED, inside, flags=re.DOTALL)
        else:
            elements = _parted(inside, r",|;|\s" if self._of_numbers else _COMMAS)
        return [_element(each) for each in elements if each not in _NOTHING]


def _number_readings(text: str, whole: bool) -> dict[str, list[str]]:
    parted = {name: _parted(text, separator) for name, separator in _READINGS.items()}
    if ", " in text:  # Then a comma with no space after it is inside a number.
        parted["parted by commas"] = _parted(text, ", ")
    return {
        name: pieces
        for name, pieces in parted.items()
        if all(is_number(piece, whole=whole) for piece in pieces)
    }


def _parted(text: str, separator: str) -> list[str]:
    """A separator does not count in an element that is quoted as a whole."""
    element = rf"\s*+{_QUOTED}\s*?(?={separator}|\Z)|(?:(?!{separator}).)++"
    found = re.findall(rf"(?:\A|{separator})({element})", text, flags=re.DOTALL)
    return [piece for each in found if (piece := each.strip())]


def _element(text: str) -> str:
    number = _PLAIN_NUMBER.fullmatch(text)
    return NumberCell(number[1]) if number else _unquoted(text)


def _unquoted(text: str) -> str:
    if not re.fullmatch(_QUOTED, text, flags=re.DOTALL):
        return text
    text = text.removeprefix("u")
    with suppress(ValueError):
        return str(json.loads(text))
    escape = r"\\(?:x([0-9a-f]{2})|u([0-9a-f]{4})|(.))"
    return re.sub(escape, _unescaped, text[1:-1], flags=re.DOTALL)


def _unescaped(match: re.Match[str]) -> str:
    byte, code, letter = match.groups()
    return _ESCAPES.get(letter, letter) if letter else chr(int(byte or code, 16))
