"""Maps a table's text to custom fields."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.types.currency import Currency
from erstwhile.domain.values.types.dates import Date, DateTime
from erstwhile.domain.values.types.lists import ListOf
from erstwhile.domain.values.types.numbers import DecimalType, Integer, Percentage
from erstwhile.infrastructure.files.formats import Formats, Scalars, loose

_NUMBERS = Integer | DecimalType | Percentage | Currency
_CODE = re.compile(
    r"^(?P<leading>[A-Za-z]{3})\s*(?=\W|\d)|(?<=[\d\s)])\s*(?P<trailing>[A-Za-z]{3})$"
)
_SYMBOLS = {"€": "EUR", "£": "GBP", "₹": "INR"}


class MappedRow(NamedTuple):
    """A row's input for each field, and the reasons why others could not be read."""

    values: dict[str, Any]
    errors: dict[str, list[str]]


def _scalar_kind(field_type: FieldType) -> str:
    """What `Scalars` is to read a field's text as. "" leaves it as text."""
    if isinstance(field_type, _NUMBERS):
        return "number"
    if isinstance(field_type, Date):
        return "date"
    if isinstance(field_type, DateTime):
        return "time"
    return ""


def _currency_code(text: str) -> str | None:
    if written := _CODE.search(text):
        return written["leading"] or written["trailing"]
    for symbol, code in _SYMBOLS.items():
        if symbol in text:
            return code
    return None


class _Column:
    def __init__(self, index: int, header: str, rules: Rules, formats: Formats) -> None:
        self.index = index
        self.header = header
        self.rules = rules
        self.scalars = Scalars(header, _scalar_kind(rules.field_type), formats)
        # A comma may be inside a number, so it parts only other things.
        self._separators = r"[;|\n]" if isinstance(rules.field_type, _NUMBERS) else r"[;|,\n]"

    def pieces(self, cell: str) -> list[str]:
        """The parts of a cell that are each one scalar."""
        field_type = self.rules.field_type
        text = cell.strip()
        if isinstance(field_type, ListOf):
            if text.startswith("["):
                with suppress(ValueError, RecursionError):
                    listed = json.loads(text, parse_float=str, parse_int=str)
                    return [str(each) for each in listed if each is not None]
            return [piece.strip() for piece in re.split(self._separators, text) if piece.strip()]
        if isinstance(field_type, Percentage):
            return [text.removesuffix("%")]
        if isinstance(field_type, Currency):
            return [_CODE.sub("", text)]
        return [cell if field_type.keeps_blank else text]

    def value(self, line: int, cell: str) -> Any:
        """A cell as input for its field."""
        field_type = self.rules.field_type
        text = cell.strip()
        scalars = [self.scalars.parse(line, piece) for piece in self.pieces(cell)]
        if isinstance(field_type, ListOf):
            return scalars
        [scalar] = scalars
        if isinstance(field_type, Currency):
            return {"amount": scalar, "currency": _currency_code(text)}
        if isinstance(field_type, Percentage) and text.endswith("%"):
            return f"{scalar}%"
        return scalar


class RowMapper:
    """A column goes to the field of its name. A blank cell leaves a value as it is."""

    def __init__(
        self, headers: Sequence[str], fields: Mapping[str, Rules], formats: Formats
    ) -> None:
        alike = {loose(name): rules for name, rules in fields.items() if name not in headers}
        self._columns: dict[str, _Column] = {}
        self.unused: list[str] = []
        for index, header in enumerate(headers):
            rules = fields.get(header) or alike.get(loose(header))
            if rules is None:
                self.unused.append(header)
            elif rules.name in self._columns:
                raise InvalidInput(f"two columns would go to the field {rules.name!r}: rename one")
            else:
                self._columns[rules.name] = _Column(index, header, rules, formats)

    def header(self, field: str) -> str:
        """The column that a field comes from."""
        return self._columns[field].header if field in self._columns else field

    def study(self, rows: Iterable[tuple[int, Sequence[str]]]) -> None:
        """Decide each column's format from all its values. A bad one is reported by `map`."""
        for line, cells in rows:
            for column in self._columns.values():
                for piece in column.pieces(cells[column.index]):
                    with suppress(InvalidInput):
                        column.scalars.observe(line, piece)
        for column in self._columns.values():
            column.scalars.settle()

    def map(self, line: int, cells: Sequence[str]) -> MappedRow:
        """Read one row, once the columns have been studied."""
        values: dict[str, Any] = {}
        errors = {}
        for name, column in self._columns.items():
            try:
                if cells[column.index].strip():
                    values[name] = column.value(line, cells[column.index])
                elif column.rules.definition.required:
                    values[name] = None
            except InvalidInput as error:
                errors[name] = [str(error).removeprefix(f"line {line}, column {column.header!r}: ")]
        return MappedRow(values, errors)
