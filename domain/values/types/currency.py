"""The field type that holds an amount of money."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import StringConstraints, model_validator

from erstwhile.domain.values.cells import Cells
from erstwhile.domain.values.field_type import (
    ORDER,
    FieldType,
    on,
    validator,
)
from erstwhile.domain.values.types.numbers import to_decimal

Code = Annotated[
    str, StringConstraints(strip_whitespace=True, to_upper=True, pattern="^[A-Za-z]{3}$")
]


_CODE = validator(Code)


def _unless_blank(raw: Any) -> Any:
    return raw if str(raw).strip() else None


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
        amount = _unless_blank(raw.get("amount"))
        code = _unless_blank(raw.get("currency"))
        # A form may have a currency chosen beside an amount that was left blank.
        if amount is None and (code is None or isinstance(raw.get("amount"), str)):
            return None
        code = code or self.default_currency
        if amount is None or not code:
            raise ValueError("needs both an amount and a currency")
        return {"amount": to_decimal(amount), "currency": _CODE(code)}

    def check(self, value: Mapping[str, Any]) -> None:
        if self.allowed_currencies and value["currency"] not in self.allowed_currencies:
            raise ValueError(
                f"{value['currency']} is not one of {', '.join(self.allowed_currencies)}"
            )

    def cells(self, value: Mapping[str, Any]) -> Cells:
        return {"amount": value["amount"], "code": value["currency"]}

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        [amount] = cells["amount"]
        [code] = cells["code"]
        return {"amount": amount, "currency": code}

    def operand(self, op: str, raw: Any) -> Any:
        if op == "currency_eq":
            return _CODE(raw)
        return to_decimal(raw.get("amount") if isinstance(raw, Mapping) else raw)

    def _unit_of(self, operand: Any) -> Any:
        if not isinstance(operand, Mapping):
            return None
        code = _unless_blank(operand.get("currency")) or self.default_currency
        return code and _CODE(code)

    def format(self, value: Mapping[str, Any]) -> str:
        return f"{value['amount']:f} {value['currency']}"
