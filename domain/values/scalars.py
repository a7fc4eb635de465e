"""Field types that hold a number, a truth value or a time."""

from collections.abc import Callable, Mapping
from datetime import date, datetime
from decimal import MAX_PREC, ROUND_HALF_UP, Context, Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import AwareDatetime, Field, StringConstraints, TypeAdapter, model_validator

from erstwhile.domain.model.sortable import sortable
from erstwhile.domain.model.times import from_micros, to_micros
from erstwhile.domain.values.cells import Cells
from erstwhile.domain.values.field_type import ORDER, FieldType, on, require_ordered, require_within

EXACT = Context(prec=MAX_PREC, rounding=ROUND_HALF_UP)
Int64 = Annotated[int, Field(ge=-(2**63), lt=2**63)]
Code = Annotated[
    str, StringConstraints(strip_whitespace=True, to_upper=True, pattern="^[A-Za-z]{3}$")
]


def _validator(annotation: Any) -> Callable[[Any], Any]:
    return TypeAdapter(annotation).validator.validate_python


_INTEGER = _validator(Int64)
_DECIMAL, _CODE = _validator(Decimal), _validator(Code)
_DATE, _TIME = _validator(date), _validator(AwareDatetime)
_TRUTHS = {"true": "false", "t": "f", "yes": "no", "on": "off", "1": "0"}


def _number(raw: Any) -> Decimal:
    number: Decimal = _DECIMAL(raw.strip() if isinstance(raw, str) else raw)
    if not -100 < number.adjusted() < 100:
        sortable(number)  # Refuses 1e999999999 before anything tries to spell it out.
    return number


class Bounded(FieldType):
    """A value in an order, between inclusive bounds."""

    operators = on("", *ORDER)

    min: Any = None
    max: Any = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_ordered(self.min, self.max, "min and max")
        return self

    def check(self, value: Any) -> None:
        require_within(value, self.min, self.max)


class Integer(Bounded):
    """A whole number of up to 64 bits."""

    name = "integer"

    min: Int64 | None = None
    max: Int64 | None = None

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, bool):
            raise ValueError("is a truth value, not an integer")
        return _INTEGER(_number(raw) if isinstance(raw, Decimal) else raw)


class DecimalType(Bounded):
    """An exact number, rounded half up if there is a `scale`."""

    name = "decimal"

    min: Decimal | None = None
    max: Decimal | None = None
    scale: int | None = Field(None, ge=0, le=100)

    def cast(self, raw: Any) -> Any:
        number = _number(raw)
        return number if self.scale is None else EXACT.quantize(number, Decimal(f"1e-{self.scale}"))


class Percentage(FieldType):
    """A fraction from 0 to 1. Its options are about display alone."""

    name = "percentage"
    operators = on("", *ORDER)

    decimal_places: int | None = Field(None, ge=0, le=100)
    display_as: Literal["percent", "fraction"] = "percent"

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, str) and raw.strip().endswith("%"):
            return EXACT.scaleb(_number(raw.strip()[:-1]), -2)
        return _number(raw)

    def check(self, value: Decimal) -> None:
        require_within(value, 0, 1)

    def format(self, value: Decimal) -> str:
        percent = self.display_as == "percent"
        number = EXACT.normalize(EXACT.scaleb(value, 2 * percent))
        if self.decimal_places is not None:
            number = EXACT.quantize(number, Decimal(f"1e-{self.decimal_places}"))
        return f"{number:f}{'%' * percent}"


class Boolean(FieldType):
    """True or False, or one of the usual words for them."""

    name = "boolean"

    def cast(self, raw: Any) -> Any:
        word = str(raw).strip().lower() if isinstance(raw, str | int) else None
        if word not in _TRUTHS and word not in _TRUTHS.values():
            raise ValueError("is not true or false")
        return word in _TRUTHS

    def format(self, value: bool) -> str:
        return str(value).lower()


def _iso(raw: Any) -> Any:
    """pydantic would take a number for a Unix time."""
    if isinstance(raw, date) or (isinstance(raw, str) and raw.strip()[4:5] == "-"):
        return raw.strip() if isinstance(raw, str) else raw
    raise ValueError("is not in ISO form, such as 2024-03-31")


class Date(Bounded):
    """A day."""

    name = "date"

    min: date | None = None
    max: date | None = None

    def cast(self, raw: Any) -> Any:
        return _DATE(_iso(raw))


class DateTime(Bounded):
    """An aware time, returned in UTC."""

    name = "date_time"

    min: AwareDatetime | None = None
    max: AwareDatetime | None = None

    def cast(self, raw: Any) -> Any:
        return from_micros(to_micros(_TIME(_iso(raw))))

    def format(self, value: datetime) -> str:
        return value.isoformat()


class Currency(FieldType):
    """`{"amount", "currency"}`, in two cells."""

    name = "currency"
    operators = on("amount", *ORDER) | on("code", "currency_eq")
    unit = "code"

    default_currency: Code | None = None
    allowed_currencies: tuple[Code, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.default_currency:
            self.check({"currency": self.default_currency})
        return self

    def cast(self, raw: Any) -> Any:
        if not isinstance(raw, Mapping) or set(raw) - {"amount", "currency"}:
            raise ValueError('must be {"amount": ..., "currency": ...}')
        amount, code = (
            None if str(v := raw.get(k)).strip() == "" else v for k in ("amount", "currency")
        )
        if amount is None and code is None:
            return None
        if amount is None or not (code := code or self.default_currency):
            raise ValueError("needs both an amount and a currency")
        return {"amount": _number(amount), "currency": _CODE(code)}

    def check(self, value: Mapping[str, Any]) -> None:
        if self.allowed_currencies and value["currency"] not in self.allowed_currencies:
            raise ValueError(
                f"{value['currency']} is not one of {', '.join(self.allowed_currencies)}"
            )

    def cells(self, value: Mapping[str, Any]) -> Cells:
        return {"amount": value["amount"], "code": value["currency"]}

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        return {"amount": cells["amount"][0], "currency": cells["code"][0]}

    def operand(self, op: str, raw: Any) -> Any:
        if op == "currency_eq":
            return _CODE(raw)
        return _number(raw.get("amount") if isinstance(raw, Mapping) else raw)

    def format(self, value: Mapping[str, Any]) -> str:
        return f"{value['amount']:f} {value['currency']}"
