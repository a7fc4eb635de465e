"""Field types that hold text, and choices."""

import re
from functools import cached_property
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    StringConstraints,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import SchemaError

from erstwhile.domain.values.cells import atom
from erstwhile.domain.values.field_type import (
    EQUALITY,
    SEARCH,
    FieldType,
    Place,
    on,
    require_ordered,
    require_within,
)

_STRING = TypeAdapter(str, config=ConfigDict(coerce_numbers_to_str=True)).validator.validate_python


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
            _ = self.pattern and self._matcher
        except SchemaError as error:
            problem = str(error).strip().splitlines()[-1].strip()
            raise ValueError(f"the pattern does not compile: {problem}") from None
        return self

    @cached_property
    def _matcher(self) -> TypeAdapter[str]:
        # pydantic's engine takes linear time, so no pattern can hang the process.
        return TypeAdapter(Annotated[str, StringConstraints(pattern=self.pattern)])

    def cast(self, raw: Any) -> Any:
        return _STRING(raw)

    def check(self, value: str) -> None:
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
        text = _STRING(raw).strip().lower()
        if len(text) > 254 or not re.fullmatch(r"[^@\s]+@[^@\s.]+(\.[^@\s.]+)+", text):
            raise ValueError("is not an e-mail address")
        return text


class Url(Text):
    """Trimmed; http or https."""

    name = "url"
    keeps_blank = False

    def cast(self, raw: Any) -> Any:
        parts = urlsplit(text := _STRING(raw).strip())
        if parts.scheme not in ("http", "https") or not parts.hostname or re.search(r"\s", text):
            raise ValueError("is not an http or https URL")
        return text


class Color(FieldType):
    """Hex digits, trimmed and lower-cased."""

    name = "color"

    def cast(self, raw: Any) -> Any:
        text = _STRING(raw).strip().lower()
        if not re.fullmatch("#([0-9a-f]{3,4}|[0-9a-f]{6}|[0-9a-f]{8})", text):
            raise ValueError("is not a hex colour, such as #1a2b3c")
        return text


class Choice(BaseModel):
    """A retired choice stays on the records that have it, and cannot be chosen anew."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    value: str = Field(pattern=r"\S")
    label: str
    order: int
    retired: bool = False


class Select(FieldType):
    """One of the choices, each a value, a (value, label, order) or a mapping."""

    name = "select"

    choices: tuple[Choice, ...] = Field(min_length=1)

    @field_validator("choices", mode="before")
    @classmethod
    def _spelt_out(cls, given: Any) -> Any:
        def whole(index: int, choice: Any) -> Any:
            if not isinstance(choice, dict | Choice):
                parts = choice if isinstance(choice, list | tuple) else [choice]
                choice = zip(Choice.model_fields, parts, strict=False)
            choice = dict(choice)
            return {"label": choice.get("value"), "order": index, **choice}

        return (
            [whole(*pair) for pair in enumerate(given)]
            if isinstance(given, list | tuple)
            else given
        )

    @field_validator("choices")
    @classmethod
    def _in_order(cls, choices: tuple[Choice, ...]) -> tuple[Choice, ...]:
        if len({choice.value for choice in choices}) < len(choices):
            raise ValueError("two choices have the same value")
        return tuple(sorted(choices, key=lambda choice: choice.order))

    @cached_property
    def _by_value(self) -> dict[str, Choice]:
        return {choice.value: choice for choice in self.choices}

    def cast(self, raw: Any) -> Any:
        if (text := _STRING(raw)) not in self._by_value:
            open_choices = [choice.value for choice in self.choices if not choice.retired]
            raise ValueError(f"{text[:60]!r} is not one of {', '.join(open_choices[:20])}")
        return text

    def admit(self, raw: Any, place: Place) -> Any:
        value = super().admit(raw, place)
        for chosen in value if isinstance(value, list) else [value]:
            if self._by_value[chosen].retired and atom("", chosen) not in (place.held or ()):
                raise ValueError(f"{chosen!r} is retired")
        return value

    def format(self, value: str) -> str:
        return self._by_value[value].label if value in self._by_value else value
