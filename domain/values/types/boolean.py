"""The field type that holds a truth value."""

from typing import Any

from erstwhile.domain.values.field_type import (
    FieldType,
)

_TRUE_WORDS = {"true", "t", "yes", "on", "1"}
_FALSE_WORDS = {"false", "f", "no", "off", "0"}


class Boolean(FieldType):
    """True or False, or one of the usual words for them."""

    name = "boolean"

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, str | int):
            word = str(raw).strip().lower()
            if word in _TRUE_WORDS:
                return True
            if word in _FALSE_WORDS:
                return False
        raise ValueError("is not true or false")

    def format(self, value: bool) -> str:
        return str(value).lower()
