"""The field types that hold one scalar: text, a choice, a number, a truth value or a time."""

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime
from decimal import MAX_PREC, ROUND_HALF_UP, Context, Decimal
from functools import cached_property
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AwareDatetime,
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

from erstwhile.domain.model.fields import sortable
from erstwhile.domain.model.times import from_micros, to_micros
from erstwhile.domain.values.cells import atom, folded
from erstwhile.domain.values.field_type import (
    EQUALITY,
    ORDER,
    SEARCH,
    Bounded,
    FieldType,
    Place,
    on,
    require_ordered,
    require_within,
    validator,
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


class Choice(BaseModel):
    """A retired choice stays on the records that have it, and cannot be chosen anew."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    value: str = Field(pattern=r"\S")
    label: str
    order: int
    retired: bool = False


def _as_mapping(choice: Any, order: int) -> dict[str, Any]:
    """A choice in any of its forms. Its value and its place stand in for a label and an order."""
    if isinstance(choice, dict | Choice):
        given = dict(choice)
    elif isinstance(choice, list | tuple):
        given = dict(zip(Choice.model_fields, choice, strict=False))
    else:
        given = {"value": choice}
    return {"label": given.get("value"), "order": order, **given}


class Select(FieldType):
    """One of the choices, each a value, a (value, label, order) or a mapping."""

    name = "select"

    choices: tuple[Choice, ...] = Field(min_length=1)

    @field_validator("choices", mode="before")
    @classmethod
    def _spelt_out(cls, given: Any) -> Any:
        if not isinstance(given, list | tuple):
            return given
        return [_as_mapping(choice, order) for order, choice in enumerate(given)]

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
        text = to_text(raw)
        if text not in self._by_value:
            open_choices = [choice.value for choice in self.choices if not choice.retired]
            raise ValueError(f"{text[:60]!r} is not one of {', '.join(open_choices[:20])}")
        return text

    def as_given(self, raw: Any) -> Any:
        """As `cast`, also for what is no longer a choice."""
        return to_text(raw)

    def admit(self, raw: Any, place: Place) -> Any:
        value = super().admit(raw, place)
        selection = [] if value is None else value if isinstance(value, list) else [value]
        held = place.held or []
        for chosen in selection:
            if self._by_value[chosen].retired and atom("", chosen) not in held:
                raise ValueError(f"{chosen!r} is retired")
        return value

    def operand(self, op: str, raw: Any) -> Any:
        return to_text(raw)  # A record may hold what is no longer a choice.

    def format(self, value: str) -> str:
        return self._by_value[value].label if value in self._by_value else value


def order_of(field_types: Sequence[FieldType]) -> Callable[[Any], str]:
    """What to sort by ahead of the value itself: a choice's place, or text without its case."""
    ranks: dict[str, int] = {}
    for field_type in field_types:
        for rank, choice in enumerate(field_type.choices if isinstance(field_type, Select) else ()):
            ranks.setdefault(choice.value, rank)

    def place(value: Any) -> str:
        if not isinstance(value, str):
            return ""
        return f"{ranks[value]:06}" if value in ranks else f"t{folded(value)}"

    return place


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

    def as_given(self, raw: Any) -> Any:
        """As `cast`, without rounding."""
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


# The words for true and for false. The first row is what a field itself takes. The others are
# how people and spreadsheets fill a table, in the languages whose months are known too.
_WORDS = (
    ("true t yes on 1", "false f no off 0"),
    ("y", "n"),
    ("ja wahr waar", "nein falsch nee onwaar"),
    ("oui vrai", "non faux"),
    ("si sí sì sim verdadero vero verdadeiro", "não falso"),
)


def truth_of(text: str, *, any_language: bool = False) -> bool | None:
    """What a word says, or None if it is no word for true or false."""
    word = text.strip().lower()
    for true, false in _WORDS if any_language else _WORDS[:1]:
        if word in true.split():
            return True
        if word in false.split():
            return False
    return None


class Boolean(FieldType):
    """True or False, or one of the usual words for them."""

    name = "boolean"

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, str | int) and (truth := truth_of(str(raw))) is not None:
            return truth
        raise ValueError("is not true or false")

    def format(self, value: bool) -> str:
        return str(value).lower()


_DATE = validator(date)
_TIME = validator(AwareDatetime)


def _iso(raw: Any) -> Any:
    """pydantic would take a number for a Unix time."""
    if isinstance(raw, date):
        return raw
    if isinstance(raw, str):
        text = raw.strip()
        if text.startswith("-", len("YYYY")):
            return text
    raise ValueError("is not in ISO form, such as 2024-03-31")


class Date(Bounded):
    """A day."""

    name = "date"

    min: date | None = None
    max: date | None = None

    def cast(self, raw: Any) -> Any:
        return _DATE(_iso(raw))

    def operand(self, op: str, raw: Any) -> Any:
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
