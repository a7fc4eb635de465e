"""Maps a table's text to custom fields."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.values import scalars
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.lists import ListOf
from erstwhile.infrastructure.files.formats import Formats, Scalars, loose

_NUMBERS = scalars.Integer | scalars.DecimalType | scalars.Percentage | scalars.Currency
_CODE = re.compile(r"^([A-Za-z]{3})\s*(?=\W|\d)|(?<=[\d\s)])\s*([A-Za-z]{3})$")
_SYMBOLS = {"€": "EUR", "£": "GBP", "₹": "INR"}


class _Column:
    def __init__(self, index: int, header: str, rules: Rules, formats: Formats) -> None:
        self.index, self.header, self.rules, kind = index, header, rules, rules.kind
        times = (
            "date"
            if isinstance(kind, scalars.Date)
            else "time"
            if isinstance(kind, scalars.DateTime)
            else ""
        )
        self.scalars = Scalars(header, "number" if isinstance(kind, _NUMBERS) else times, formats)
        # A comma may be inside a number, so it parts only other things.
        self._separators = r"[;|\n]" if isinstance(kind, _NUMBERS) else r"[;|,\n]"

    def pieces(self, cell: str) -> list[str]:
        """The parts of a cell that are each one scalar."""
        kind, text = self.rules.kind, cell.strip()
        if isinstance(kind, ListOf):
            if text.startswith("["):
                with suppress(ValueError, RecursionError):
                    listed = json.loads(text, parse_float=str, parse_int=str)
                    return [str(each) for each in listed if each is not None]
            return [piece.strip() for piece in re.split(self._separators, text) if piece.strip()]
        if isinstance(kind, scalars.Percentage):
            return [text.removesuffix("%")]
        if isinstance(kind, scalars.Currency):
            return [_CODE.sub("", text)]
        return [cell if kind.keeps_blank else text]

    def value(self, line: int, cell: str) -> Any:
        """A cell as input for its field."""
        kind, text = self.rules.kind, cell.strip()
        found = [self.scalars.parse(line, piece) for piece in self.pieces(cell)]
        if isinstance(kind, scalars.Currency):
            written = _CODE.search(text)
            symbols = (code for symbol, code in _SYMBOLS.items() if symbol in text)
            code = written[1] or written[2] if written else next(symbols, None)
            return {"amount": found[0], "currency": code}
        if isinstance(kind, scalars.Percentage) and text.endswith("%"):
            return f"{found[0]}%"
        return found if isinstance(kind, ListOf) else found[0]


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
            elif (
                self._columns.setdefault(rules.name, _Column(index, header, rules, formats)).index
                != index
            ):
                raise InvalidInput(f"two columns would go to the field {rules.name!r}: rename one")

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

    def map(self, line: int, cells: Sequence[str]) -> tuple[dict[str, Any], dict[str, list[str]]]:
        """A row's input for each field, and the reasons why others could not be read."""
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
        return values, errors
