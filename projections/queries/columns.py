"""How a field of a projection's row becomes a column, exactly and alike in both databases."""

import math
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from functools import cached_property
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin
from uuid import UUID

from pydantic import AwareDatetime, TypeAdapter, ValidationError

from erstwhile.domain.errors import InvalidInput, why
from erstwhile.domain.model.fields import sortable
from erstwhile.domain.model.identity import MAX_ID_BYTES, checked
from erstwhile.domain.model.times import MICROSECOND, from_micros, to_micros

Convert = Callable[[Any], Any]
_OVERHEAD, _LARGEST_DECIMAL, _LARGEST_OTHER = 8, 520, 90


def _integer(value: int) -> int:
    if not -(2**63) <= value < 2**63:
        raise InvalidInput(f"{value} does not fit 64 bits")
    return value


def _real(value: float) -> float:
    if not math.isfinite(value):
        raise InvalidInput(f"{value} is not a finite number")
    return value


def _decimal(value: Decimal) -> str:
    sortable(value)
    exact = Decimal(value)
    return f"{exact or exact.copy_abs():f}"  # PostgreSQL has no negative zero.


def _time(value: datetime) -> str:
    return from_micros(to_micros(value)).isoformat(" ", "microseconds")


def _read_time(value: str | datetime) -> datetime:
    return (datetime.fromisoformat(value) if isinstance(value, str) else value).astimezone(UTC)


def _itself(value: Any) -> Any:
    return value


_KINDS: dict[object, tuple[str, Convert, Convert]] = {
    bool: ("bool", bool, bool),
    int: ("int", _integer, int),
    float: ("real", _real, float),
    Decimal: ("decimal", _decimal, Decimal),
    datetime: ("time", _time, _read_time),
    AwareDatetime: ("time", _time, _read_time),
    date: ("date", date.isoformat, lambda value: date.fromisoformat(str(value))),
    timedelta: ("int", lambda value: _integer(value // MICROSECOND), MICROSECOND.__mul__),
    UUID: ("text", str, UUID),
}


class Column:
    """One field. What is not a scalar is kept as JSON text, and cannot be compared."""

    def __init__(self, name: str, annotation: Any, *, indexed: bool) -> None:
        self.name = name
        self._limit = MAX_ID_BYTES if indexed else 2**30
        self.comparable = True
        self._scalar = scalar = _scalar(annotation)
        self.is_text = scalar is str
        self._write: Convert
        self._read: Convert
        if scalar in _KINDS:
            self.kind, self._write, self._read = _KINDS[scalar]
        elif scalar is str:
            self.kind, self._write, self._read = "text", self._text, _itself
        elif _is_text_enum(scalar):
            self.kind, self._write, self._read = "text", lambda member: scalar(member).value, scalar
        else:
            self.comparable = False
            json = _AliasedJson(annotation)
            self.kind, self._write, self._read = "text", json.write, json.read

    @property
    def largest(self) -> float:
        """The most bytes that a value takes in an index."""
        if not self.comparable:
            return math.inf
        if self.is_text:
            return self._limit + _OVERHEAD
        if _is_text_enum(self._scalar):
            return max(len(member.value.encode()) for member in self._scalar) + _OVERHEAD
        return _LARGEST_DECIMAL if self.kind == "decimal" else _LARGEST_OTHER

    def keeps(self, value: Any) -> bool:
        """Whether a scalar is sure to be read back as just what it is."""
        if self.kind == "time" and value is not None:
            return type(value) is datetime and value.tzinfo is UTC
        return value is None or type(value) is self._scalar

    def _text(self, value: str) -> str:
        return value and checked("the text", value, self._limit)

    def write(self, value: Any) -> Any:
        """A value as it is stored."""
        try:
            return None if value is None else self._write(value)
        except (ValueError, TypeError, AttributeError) as error:
            raise InvalidInput(f"{self.name}: {error}") from None

    def read(self, stored: Any) -> Any:
        """A stored value."""
        return None if stored is None else self._read(stored)

    def operand(self, raw: Any) -> Any:
        """A filter's operand as a value of this field."""
        try:
            value = self._adapter.validate_python(raw)
        except ValidationError as error:
            raise InvalidInput(f"{self.name}: {why(error)}") from None
        self.write(value)
        return value

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self._scalar)


class _AliasedJson:
    """JSON with a model's aliases, as outside readers expect, unless that would not read back."""

    def __init__(self, annotation: Any) -> None:
        self._adapter = adapter = TypeAdapter(annotation)
        schema = repr(adapter.core_schema)
        self._may_differ = "_alias'" in schema or "computed-field" in schema

    def write(self, value: Any) -> str:
        text = self._adapter.dump_json(value, by_alias=True, warnings=False).decode()
        if self._may_differ:
            with suppress(ValueError):
                if self.read(text) == value:
                    return text
            text = self._adapter.dump_json(value, by_alias=False, round_trip=True).decode()
        return text

    def read(self, text: str) -> Any:
        return self._adapter.validate_json(text, by_alias=True, by_name=True)


def _scalar(annotation: Any) -> Any:
    """The type without its constraints and its None."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _scalar(annotation.__origin__)
    if origin is Literal and all(type(argument) is str for argument in arguments):
        return str
    if origin in (Union, UnionType) and len(arguments) == 2 and NoneType in arguments:
        [other] = (argument for argument in arguments if argument is not NoneType)
        return _scalar(other)
    return annotation if isinstance(annotation, type) else object


def _is_text_enum(scalar: Any) -> bool:
    return issubclass(scalar, Enum) and all(isinstance(member.value, str) for member in scalar)
