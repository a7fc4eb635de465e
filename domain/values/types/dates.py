"""Field types that hold a day or a time."""

from datetime import date, datetime
from typing import Any

from pydantic import AwareDatetime

from erstwhile.domain.model.times import from_micros, to_micros
from erstwhile.domain.values.field_type import (
    Bounded,
    validator,
)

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
