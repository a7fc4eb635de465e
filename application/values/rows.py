"""Maps a table's text to custom fields."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.types.simple import (
    Boolean,
    Date,
    DateTime,
    DecimalType,
    Integer,
    Percentage,
)
from erstwhile.domain.values.types.structured import Currency, Json, JsonText, ListOf
from erstwhile.infrastructure.files.cells import BadCell, NumberCell, StringCell
from erstwhile.infrastructure.files.columns import Formats, ListColumn, ScalarColumn
from erstwhile.infrastructure.files.numbers import currency_of, is_exact, split_currency, unit_in
from erstwhile.infrastructure.files.tables import loose

_NUMBERS = Integer | DecimalType | Percentage | Currency


class MappedRow(NamedTuple):
    """A row's input for each field, and the reasons why others could not be read."""

    values: dict[str, Any]
    errors: dict[str, list[str]]


def _scalar_kind(field_type: FieldType) -> str:
    """What `ScalarColumn` is to read a field's text as. "" leaves it as text."""
    if isinstance(field_type, _NUMBERS):
        return "whole" if isinstance(field_type, Integer) else "number"
    if isinstance(field_type, Boolean):
        return "boolean"
    if isinstance(field_type, Date):
        return "date"
    if isinstance(field_type, DateTime):
        return "time"
    return ""


class _FieldColumn:
    """A column of a field that holds one scalar."""

    def __init__(self, index: int, header: str, rules: Rules, formats: Formats) -> None:
        self.index = index
        self.header = header
        self.rules = rules
        self.scalars = ScalarColumn(header, _scalar_kind(rules.field_type), formats)

    def pieces(self, line: int, cell: str) -> list[str]:
        """The parts of a cell that are each one scalar."""
        return [cell if self.rules.field_type.keeps_blank else cell.strip()]

    def value(self, line: int, cells: Sequence[str]) -> Any:
        """A row's input for the field."""
        [scalar] = self._scalars(line, cells)
        return scalar

    def _scalars(self, line: int, cells: Sequence[str]) -> list[Any]:
        return [self.scalars.parse(line, each) for each in self.pieces(line, cells[self.index])]


class _ListColumn(_FieldColumn):
    def __init__(self, index: int, header: str, rules: Rules, formats: Formats) -> None:
        super().__init__(index, header, rules, formats)
        separator = formats.list_separator
        if isinstance(rules.field_type, _NUMBERS) and formats.decimal_comma:
            separator = separator or ";"
        self.lists = ListColumn(header, kind=_scalar_kind(rules.field_type), separator=separator)

    def pieces(self, line: int, cell: str) -> list[str]:
        return self.lists.pieces(line, cell.strip())

    def value(self, line: int, cells: Sequence[str]) -> Any:
        return self._scalars(line, cells)


class _PercentageColumn(_FieldColumn):
    def pieces(self, line: int, cell: str) -> list[str]:
        return [cell if isinstance(cell, NumberCell) else cell.strip().removesuffix("%")]

    def value(self, line: int, cells: Sequence[str]) -> Any:
        number, cell = super().value(line, cells), cells[self.index]
        if isinstance(cell, NumberCell) and cell.unit == "%":
            return f"{number.scaleb(2):f}%"
        return f"{number}%" if cell.strip().endswith("%") else number


class _JsonColumn(_FieldColumn):
    """A cell spells JSON, unless the file itself says that it is a string."""

    def value(self, line: int, cells: Sequence[str]) -> Any:
        cell = cells[self.index]
        return str(cell) if isinstance(cell, StringCell) else JsonText(cell)


class _MoneyColumn(_FieldColumn):
    """The currency is written with the amount, or in a column of its own, or is not given."""

    def __init__(self, index: int, header: str, rules: Rules, formats: Formats) -> None:
        super().__init__(index, header, rules, formats)
        field_type = rules.field_type
        assert isinstance(field_type, Currency)
        self.currency_index: int | None = None
        self._given = formats.currency and formats.currency.upper()
        self._expected = [self._given, field_type.default_currency]
        if len(field_type.allowed_currencies) == 1:
            self._expected += field_type.allowed_currencies

    def pieces(self, line: int, cell: str) -> list[str]:
        amount, _ = _amount_and_units(cell)
        return [amount]

    def value(self, line: int, cells: Sequence[str]) -> Any:
        amount, cell = super().value(line, cells), cells[self.index]
        _, units = _amount_and_units(cell)
        if self.currency_index is not None and (beside := cells[self.currency_index].strip()):
            units.append(beside)
        if not units and isinstance(cell, NumberCell) and cell.unit and not self._given:
            problem = f"is shown in {cell.unit!r}; name that currency with --currency"
            raise BadCell(line, self.header, cell, problem)
        if not units and (in_header := unit_in(re.sub(r"[A-Za-z]{3,}", "", self.header))):
            units.append(in_header)
        try:
            code = currency_of(units, self._expected)
        except ValueError as error:
            raise BadCell(line, self.header, cell, str(error)) from None
        return {"amount": amount, "currency": code or self._given}


def _amount_and_units(cell: str) -> tuple[str, list[str]]:
    if isinstance(cell, NumberCell):
        return cell, [cell.unit] if unit_in(cell.unit) else []
    with suppress(ValueError, RecursionError):
        match cell.startswith("{") and json.loads(cell, parse_float=str, parse_int=str):
            case {"amount": str(amount), "currency": str(code)} if is_exact(amount):
                return NumberCell(amount), [code]
    return split_currency(cell.strip())


def _column_class(field_type: FieldType) -> type[_FieldColumn]:
    kinds = {
        ListOf: _ListColumn,
        Percentage: _PercentageColumn,
        Currency: _MoneyColumn,
        Json: _JsonColumn,
    }
    return next((cls for kind, cls in kinds.items() if isinstance(field_type, kind)), _FieldColumn)


def headers_for(name: str, *, is_money: bool) -> list[str]:
    """The columns that can fill a field, best first. The dotted ones are as `--csv` writes them."""
    if is_money:
        return [f"values.{name}", f"{name}.amount", name]
    return [f"values.{name}", name]


class RowMapper:
    """A column goes to the field of its name. A blank cell leaves a value as it is."""

    def __init__(
        self, headers: Sequence[str], fields: Mapping[str, Rules], formats: Formats
    ) -> None:
        self._columns: dict[str, _FieldColumn] = {}
        alike: dict[str, list[int]] = {}
        for place, header in enumerate(headers):
            alike.setdefault(loose(header), []).append(place)
        taken: set[int | None] = set()
        for name, rules in fields.items():
            if (index := _index_for(name, rules, headers, alike, fields)) is None:
                continue
            column = _column_class(rules.field_type)(index, headers[index], rules, formats)
            if isinstance(column, _MoneyColumn):
                start = loose(column.header.removesuffix(".amount"))
                names = (f"{start}currency", "currency", "currencycode")
                column.currency_index = next((alike[n][0] for n in names if n in alike), None)
                taken.add(column.currency_index)
            self._columns[name] = column
            taken.add(index)
        self.unused = [header for index, header in enumerate(headers) if index not in taken]

    def header(self, field: str) -> str:
        """The column that a field comes from."""
        return self._columns[field].header if field in self._columns else field

    def study(self, rows: Callable[[], Iterable[tuple[int, Sequence[str]]]]) -> None:
        """Decide each column's format from all its values. A bad one is reported by `map`."""
        of_lists = [each for each in self._columns.values() if isinstance(each, _ListColumn)]
        for line, cells in rows() if of_lists else ():
            for listed in of_lists:
                with suppress(InvalidInput):
                    listed.lists.observe(line, cells[listed.index].strip())
        for listed in of_lists:
            listed.lists.settle()
        for line, cells in rows():
            for column in self._columns.values():
                with suppress(InvalidInput):
                    for piece in column.pieces(line, cells[column.index]):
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
                    values[name] = column.value(line, cells)
                elif column.rules.definition.required:
                    values[name] = None
            except BadCell as error:
                errors[name] = [error.reason]
        return MappedRow(values, errors)


def _index_for(
    name: str,
    rules: Rules,
    headers: Sequence[str],
    alike: Mapping[str, list[int]],
    fields: Mapping[str, Rules],
) -> int | None:
    """The column of exactly a field's name, or else the only one that is like it."""
    for header in headers_for(name, is_money=isinstance(rules.field_type, Currency)):
        like_it = alike.get(loose(header), [])
        if exact := [index for index in like_it if headers[index] == header]:
            return exact[0]
        free = [index for index in like_it if headers[index] not in fields]
        if len(free) > 1:
            raise InvalidInput(f"two columns would go to the field {name!r}: rename one")
        if free:
            return free[0]
    return None
