"""Field types that hold a list of another type's values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from pydantic import NonNegativeInt, model_validator

from erstwhile.domain.values.field_type import (
    MEMBERSHIP,
    FieldType,
    is_blank,
    on,
    require_ordered,
    require_within,
)
from erstwhile.domain.values.types.choices import Select
from erstwhile.domain.values.types.dates import Date
from erstwhile.domain.values.types.numbers import DecimalType, Integer
from erstwhile.domain.values.types.text import Text

MAX_ELEMENTS = 10_000


def _elements(raw: Any) -> Sequence[Any]:
    if isinstance(raw, list | tuple):
        return raw
    if isinstance(raw, set):
        return sorted(raw, key=str)
    return [raw]


def _cast_each(raw: Any, cast: Callable[[Any], Any]) -> list[Any] | None:
    given = _elements(raw)
    require_within(len(given), None, MAX_ELEMENTS, "elements")
    elements = [cast(element) for element in given if not is_blank(element)]
    return None if given and not elements else elements


class ListOf(FieldType):
    """Stands before the element's type among a class's bases, and so takes its options too."""

    operators = on("", *MEMBERSHIP)
    keeps_blank = False

    min_size: NonNegativeInt | None = None
    max_size: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        require_ordered(self.min_size, self.max_size, "min_size and max_size")
        return self

    def cast(self, raw: Any) -> Any:
        return _cast_each(raw, super().cast)

    def check(self, value: Any) -> None:
        # A form sends an empty list where nothing was chosen. Only a min_size of 1 is about that.
        if value or self.min_size == 1:
            require_within(len(value), self.min_size, self.max_size, "elements")
        for element in value:
            super().check(element)

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        return cells.get("", [])

    def format(self, value: Any) -> str:
        return ", ".join(map(super().format, value))


class MultiSelect(ListOf, Select):
    """Several choices, each once."""

    name = "multi_select"

    def cast(self, raw: Any) -> Any:
        chosen = super().cast(raw)
        return chosen and list(dict.fromkeys(chosen))

    def _as_given(self, raw: Any) -> Any:
        return _cast_each(raw, super()._as_given)


class TextArray(ListOf, Text):
    """A list of text."""

    name = "text_array"


class IntegerArray(ListOf, Integer):
    """A list of integers."""

    name = "integer_array"


class DecimalArray(ListOf, DecimalType):
    """A list of exact numbers."""

    name = "decimal_array"

    def _as_given(self, raw: Any) -> Any:
        return _cast_each(raw, super()._as_given)


class DateArray(ListOf, Date):
    """A list of days."""

    name = "date_array"
