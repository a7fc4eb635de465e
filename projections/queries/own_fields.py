"""Terms for a type's own scalar fields, at any depth, and for what the engine knows of a record."""

from datetime import datetime
from decimal import Decimal
from enum import Enum
from functools import lru_cache, reduce
from typing import Any

from pydantic import NaiveDatetime, TypeAdapter, ValidationError

from erstwhile.domain.errors import InvalidInput, why
from erstwhile.domain.model.fields import ModelField, sortable
from erstwhile.domain.model.filters import Condition
from erstwhile.domain.model.identity import checked, id_text
from erstwhile.domain.model.times import to_micros
from erstwhile.domain.values.field_type import SEARCH
from erstwhile.infrastructure.codec import scalars
from erstwhile.infrastructure.codec.columns import ENGINE_COLUMNS, Columns, Stored, plain
from erstwhile.infrastructure.codec.scalars import UNROUNDED, Scalar, from_spelled, with_places
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import Row
from erstwhile.projections.queries.terms import (
    NeedsCare,
    Parameters,
    Ranked,
    Reading,
    Single,
    Sum,
    Term,
    among,
)

_adapter = lru_cache(maxsize=500)(TypeAdapter)
_LOW_BITS = 31


def cast(field: ModelField, raw: Any) -> Any:
    """An operand as a value of a field, in the form in which that is stored."""
    # An operand is a question, so a whole number can be compared with 2.5.
    declared = Decimal if field.declared is int else field.declared
    if field.declared is int and isinstance(raw, bool):
        raw = int(raw)
    try:
        value = plain(_adapter(declared).validate_python(raw))
    except ValidationError as error:
        raise InvalidInput(why(error)) from None
    if isinstance(value, datetime) and declared is not NaiveDatetime:
        to_micros(value)
    elif isinstance(value, str) and value:
        checked("the text", value, 2**30)
    elif isinstance(value, Decimal | float):
        sortable(Decimal(str(value)))
    return value


def member(field: ModelField, value: Any) -> Any:
    """A stored value as the field has it."""
    if field.declared is NaiveDatetime:
        return value.replace(tzinfo=None)
    is_enum = isinstance(field.declared, type) and issubclass(field.declared, Enum)
    return field.declared(value) if is_enum else value


class OwnField(Single):
    """A scalar whose columns start with `column`."""

    def __init__(
        self, db: Database, params: Parameters, field: ModelField, scalar: Scalar, column: str
    ) -> None:
        super().__init__(db, params)
        self._field, self._scalar, self._column = field, scalar, f"s.{column}"
        self.name, self.kind = field.name, scalar.kind
        self._is_plain = field.declared is field.scalar
        self.nullable = field.optional or field.scalar is float
        self.keys = [self._column + ending for ending in scalar.columns][: scalar.keys]
        self.key_kinds = list(scalar.columns.values())[: scalar.keys]
        if field.scalar is str:
            self.searched = f"coalesce({self._column}_folded, {self._column})"
        if field.scalar is datetime and field.declared is not NaiveDatetime:
            self.micros = self._column

    def operand(self, raw: Any) -> Row:
        return self._scalar.key(cast(self._field, raw))

    def key_of(self, record: Any) -> Row | None:
        assert self.stored is not None
        return self.stored.encode(record)[: self._scalar.keys]

    def _ranked(self, *key: Any) -> Ranked | None:
        if None in key:
            return None
        value = self._scalar.decode(*key)
        return Ranked(key, value if self._is_plain else member(self._field, value))

    def grouping(self, *, careful: bool) -> Reading:
        return Reading(self.keys, lambda *key: [self._ranked(*key)])

    def extreme(self, op: str, *, careful: bool) -> Reading:
        return Reading([f"{op}({key})" for key in self.keys], self._ranked)


class _IndexedText(OwnField):
    """An index holds only the start of a long text, so the whole is read once one turns up."""

    def _whole(self) -> str:
        return f"coalesce({self._column}_whole, {self._column})"

    def _ranked(self, *key: Any) -> Ranked | None:
        [text] = key
        if text is not None and scalars.IndexedText.is_cut(text):
            raise NeedsCare
        return super()._ranked(text)

    def grouping(self, *, careful: bool) -> Reading:
        return Reading([self._whole()] if careful else self.keys, lambda key: [self._ranked(key)])

    def extreme(self, op: str, *, careful: bool) -> Reading:
        return Reading([f"{op}({self._whole() if careful else self._column})"], self._ranked)


class _Real(OwnField):
    zero = 0.0

    def sum(self, count: str, *, careful: bool) -> Reading:
        column = f"{self._column}_real"
        sql = [f"sum({column})", count.format(column)]
        return Reading(sql, lambda total, values: Sum(total or 0.0, values))


class _Number(OwnField):
    """The database adds up the units. The few numbers that they do not give exactly are listed."""

    _scalar: scalars.Whole

    def __init__(
        self, db: Database, params: Parameters, field: ModelField, scalar: Scalar, column: str
    ) -> None:
        super().__init__(db, params, field, scalar, column)
        self._rest = f"{self._column}_rest"
        self._places = [f"{self._column}_places"] if field.scalar is Decimal else []
        self.zero = self._scalar.value(Decimal(0))

    def _compared(self, sign: str, raw: Any) -> str:
        halves, rest = self.operand(raw)
        if rest:
            return super()._compared(sign, raw)
        return f"{self._column} {sign} {self._params.add(halves)}"

    def _among(self, raws: list[Any]) -> str:
        keys = set(map(self.operand, raws))
        if any(rest for _, rest in keys):
            return super()._among(raws)
        return among(self._db, self._params, [self._column], ["int"], {key[:1] for key in keys})

    def _written(self, halves: int | None, rest: str | None, *places: int) -> Ranked | None:
        found = self._ranked(halves, rest)
        if found is not None and places and self._field.declared is Decimal:
            return Ranked(found.key, with_places(found.value, *places))
        return found

    def grouping(self, *, careful: bool) -> Reading:
        return Reading([*self.keys, *self._places], lambda *row: [self._written(*row)])

    def extreme(self, op: str, *, careful: bool) -> Reading:
        def read(halves: int | None, spelled: str | None, *places: int) -> Ranked | None:
            keys = [] if halves is None else [(halves, "")]
            if spelled:
                keys.append((self._scalar.halves(from_spelled(spelled)), spelled))
            return self._written(*(min if op == "min" else max)(keys), *places) if keys else None

        sql = [
            f"{op}({self._column}) FILTER (WHERE {self._rest} = '')",
            f"{op}({self._rest}) FILTER (WHERE {self._rest} <> '')",
        ]
        return Reading([*sql, *(f"max({places})" for places in self._places)], read)

    def sum(self, count: str, *, careful: bool) -> Reading:
        scalar, column = self._scalar, self._column

        def read(high: Any, low: Any, spelled: str | None, values: int, *places: int) -> Sum:
            if low is None:
                return Sum(self.zero, 0)
            halves = (int(high) << _LOW_BITS) + int(low)
            if not spelled:
                return Sum(scalar.written(halves, *places), values)
            listed = [from_spelled(each) for each in spelled.split(",")]
            halves -= sum(map(scalar.halves, listed))
            total = reduce(UNROUNDED.add, listed, scalar.amount(halves))
            return Sum(scalar.value(with_places(total, *places) if places else total), values)

        # SQLite's sums have 64 bits, which neither end of its numbers can fill.
        ends = [f"sum({column} >> {_LOW_BITS})", f"sum({column} & {2**_LOW_BITS - 1})"]
        sql = [
            *(ends if careful else ["0", f"sum({column})"]),
            f"{self._db.sql.joiner}({self._rest}, ',') FILTER (WHERE {column} & 1 = 1)",
            count.format(column),
        ]
        return Reading([*sql, *(f"max({places})" for places in self._places)], read)


def scalar_term(db: Database, params: Parameters, stored: Stored) -> Term:
    """The term for one of a type's own scalars."""
    if stored.field.shape == "opaque":
        return _Opaque(db, params, stored)
    scalar, (column, *_) = stored.scalar, stored.columns
    kind = OwnField
    if isinstance(scalar, scalars.Whole):
        kind = _Number
    elif isinstance(scalar, scalars.Real):
        kind = _Real
    elif scalar is scalars.INDEXED_TEXT:
        kind = _IndexedText
    term = kind(db, params, stored.field, scalar, column)
    term.stored = stored
    return term


class _Opaque(Single):
    """A field of which queries know only whether it is None."""

    kind = "not a scalar"

    def __init__(self, db: Database, params: Parameters, stored: Stored) -> None:
        super().__init__(db, params)
        self.name, self.stored = stored.field.name, stored
        self.keys = [f"s.{column}" for column in stored.columns]

    def operators(self) -> list[str]:
        return ["eq", "ne", "is_null", "is_not_null"]

    def operand(self, raw: Any) -> Row:
        raise not_a_scalar(self.name)

    def sort_key(self) -> list[str]:
        raise not_a_scalar(self.name)

    def grouping(self, *, careful: bool) -> Reading:
        raise not_a_scalar(self.name)


def not_a_scalar(name: str) -> InvalidInput:
    """The error for a field that queries cannot compare."""
    return InvalidInput(f"{name!r} is not a scalar, so it cannot be filtered or sorted by")


_IDS = ("id", "tenant", "workspace")


class EngineField(OwnField):
    """A record's id, version, state, scope or times."""

    def __init__(self, db: Database, params: Parameters, columns: Columns, name: str) -> None:
        self._search = columns.searches.get(name)
        self._name_in_table = ENGINE_COLUMNS.get(name, name)
        if self._search:
            field, scalar = self._search.field, scalars.BY_TYPE[str]
        elif name == "version":
            field, scalar = ModelField((name,), "scalar", int, int, False), scalars.COUNTER
        else:
            field, scalar = ModelField((name,), "scalar", datetime, datetime, False), scalars.TIME
        super().__init__(db, params, field, scalar, self._name_in_table)
        self.stored = self._search
        if field.optional:
            self.keys = [f"nullif({self._column}, '')"]
            self.searched = f"coalesce({self._column}_folded, nullif({self._column}, ''))"

    def columns(self, condition: Condition | None = None) -> set[str]:
        searches = condition is not None and condition.op in SEARCH
        return {self._name_in_table, *(super().columns() if searches else ())}

    def operand(self, raw: Any) -> Row:
        if self.name == "version":
            return (max(-1, min(_whole(raw), 2**62)),)
        value = cast(self._field, id_text(raw) if self.name in _IDS else raw)
        return (value,) if self._search else self._scalar.key(value)

    def key_of(self, record: Any) -> Row | None:
        return (getattr(record, self.name),) if self.kind != "time" else None

    def _ranked(self, *key: Any) -> Ranked | None:
        [value] = key
        return super()._ranked(value) if value is None or not self._search else Ranked(key, value)

    def sum(self, count: str, *, careful: bool) -> Reading:
        if self.name != "version":
            return super().sum(count, careful=careful)
        sql = [f"sum({self._column})", count.format(self._column)]
        return Reading(sql, lambda total, values: Sum(int(total or 0), values))


def _whole(raw: Any) -> int:
    try:
        return int(_adapter(int).validate_python(raw))
    except ValidationError as error:
        raise InvalidInput(why(error)) from None
