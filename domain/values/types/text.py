"""Field types that hold text."""

import re
from functools import cached_property
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import (
    ConfigDict,
    Field,
    NonNegativeInt,
    StringConstraints,
    TypeAdapter,
    ValidationError,
    model_validator,
)
from pydantic_core import SchemaError

from erstwhile.domain.values.field_type import (
    EQUALITY,
    SEARCH,
    FieldType,
    on,
    require_ordered,
    require_within,
)

to_text = TypeAdapter(str, config=ConfigDict(coerce_numbers_to_str=True)).validator.validate_python


class Text(FieldType):
    """Kept as it is given."""

    name = "text"
    operators = on("", *EQUALITY, *SEARCH)
    keeps_blank = True

    min_length: NonNegativeInt | None = None
    max_length: NonNegativeInt | None = None
    pattern: str | None = Field(None, max_length=1000)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_ordered(self.min_length, self.max_length, "min_length and max_length")
        try:
            if self.pattern:
                _ = self._matcher  # Compiled now, so that a bad pattern fails the definition.
        except SchemaError as error:
            problem = str(error).strip().splitlines()[-1].strip()
            raise ValueError(f"the pattern does not compile: {problem}") from None
        return self

    @cached_property
    def _matcher(self) -> TypeAdapter[str]:
        # pydantic's engine takes linear time, so no pattern can hang the process.
        return TypeAdapter(Annotated[str, StringConstraints(pattern=self.pattern)])

    def cast(self, raw: Any) -> Any:
        return to_text(raw)

    def operand(self, op: str, raw: Any) -> Any:
        return to_text(raw)

    def check(self, value: str) -> None:
        if not value:
            return  # Whether it may be blank is for `required` to say.
        require_within(len(value), self.min_length, self.max_length, "characters")
        if self.pattern:
            try:
                self._matcher.validate_python(value)
            except ValidationError:
                raise ValueError(f"must match {self.pattern}") from None


class LongText(Text):
    """Text that a form shows in a larger box."""

    name = "long_text"


class Email(Text):
    """Trimmed and lower-cased."""

    name = "email"
    keeps_blank = False

    def cast(self, raw: Any) -> Any:
        text = to_text(raw).strip().lower()
        if len(text) > 254 or not re.fullmatch(r"[^@\s]+@[^@\s.]+(\.[^@\s.]+)+", text):
            raise ValueError("is not an e-mail address")
        return text

    def operand(self, op: str, raw: Any) -> Any:
        return to_text(raw).strip().lower()


class Url(Text):
    """Trimmed; http or https."""

    name = "url"
    keeps_blank = False

    def cast(self, raw: Any) -> Any:
        text = to_text(raw).strip()
        parts = urlsplit(text)
        if parts.scheme not in ("http", "https") or not parts.hostname or re.search(r"\s", text):
            raise ValueError("is not an http or https URL")
        return text

    def operand(self, op: str, raw: Any) -> Any:
        return to_text(raw).strip()


class Color(FieldType):
    """Hex digits, trimmed and lower-cased."""

    name = "color"

    def cast(self, raw: Any) -> Any:
        text = to_text(raw).strip().lower()
        if not re.fullmatch("#([0-9a-f]{3,4}|[0-9a-f]{6}|[0-9a-f]{8})", text):
            raise ValueError("is not a hex colour, such as #1a2b3c")
        return text

    def operand(self, op: str, raw: Any) -> Any:
        return to_text(raw).strip().lower()
