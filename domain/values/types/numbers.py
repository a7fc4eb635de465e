"""Field types that hold a number."""

from decimal import MAX_PREC, ROUND_HALF_UP, Context, Decimal
from typing import Annotated, Any, Literal

from pydantic import Field

from erstwhile.domain.model.sortable import sortable
from erstwhile.domain.values.field_type import (
    ORDER,
    Bounded,
    FieldType,
    on,
    require_within,
    validator,
)

EXACT = Context(prec=MAX_PREC, rounding=ROUND_HALF_UP)
Int64 = Annotated[int, Field(ge=-(2**63), lt=2**63)]

_INTEGER = validator(Int64)
_DECIMAL = validator(Decimal)


def to_decimal(raw: Any) -> Decimal:
    """The exact number that `raw` stands for."""
    number: Decimal = _DECIMAL(raw.strip() if isinstance(raw, str) else raw)
    if not -100 < number.adjusted() < 100:
        sortable(number)  # Refuses 1e999999999 before anything tries to spell it out.
    return number


def _rounded(number: Decimal, places: int | None) -> Decimal:
    if places is None:
        return number
    return EXACT.quantize(number, Decimal(f"1e-{places}"))


class Integer(Bounded):
    """A whole number of up to 64 bits."""

    name = "integer"

    min: Int64 | None = None
    max: Int64 | None = None

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, bool):
            raise ValueError("is a truth value, not an integer")
        return _INTEGER(to_decimal(raw) if isinstance(raw, Decimal) else raw)

    def operand(self, op: str, raw: Any) -> Any:
        return to_decimal(raw)


class DecimalType(Bounded):
    """An exact number, rounded half up if there is a `scale`."""

    name = "decimal"

    min: Decimal | None = None
    max: Decimal | None = None
    scale: int | None = Field(None, ge=0, le=100)

    def cast(self, raw: Any) -> Any:
        number = to_decimal(raw)
        return _rounded(number, self.scale)

    def _as_given(self, raw: Any) -> Any:
        return to_decimal(raw)

    def operand(self, op: str, raw: Any) -> Any:
        return to_decimal(raw)

    def format(self, value: Decimal) -> str:
        return f"{Decimal(value):f}"


class Percentage(FieldType):
    """A fraction from 0 to 1. Its options are about display alone."""

    name = "percentage"
    operators = on("", *ORDER)

    decimal_places: int | None = Field(None, ge=0, le=100)
    display_as: Literal["percent", "fraction"] = "percent"

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, str) and raw.strip().endswith("%"):
            return EXACT.scaleb(to_decimal(raw.strip().removesuffix("%")), -2)
        return to_decimal(raw)

    def check(self, value: Decimal) -> None:
        require_within(value, 0, 1)

    def format(self, value: Decimal) -> str:
        if self.display_as == "percent":
            return f"{self._digits(value, shift=2)}%"
        return self._digits(value, shift=0)

    def _digits(self, value: Decimal, shift: int) -> str:
        number = EXACT.normalize(EXACT.scaleb(value, shift))
        return f"{_rounded(number, self.decimal_places):f}"
