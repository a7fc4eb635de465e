"""A column of dates or times."""

import re
from datetime import UTC, date, datetime, tzinfo
from typing import Literal

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files import time_formats
from erstwhile.infrastructure.files.cells import Number, Time
from erstwhile.infrastructure.files.format_choice import FormatChoice
from erstwhile.infrastructure.files.messages import bad_cell, quoted

# `fromisoformat` alone is too lenient: it reads "14.50" as half a second past 14:00.
_ISO = re.compile(
    r"\d{4}(?P<by>[-/])\d\d(?P=by)\d\d"
    r"(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:[0-5]\d)?)?",
    re.ASCII,
)
_ORDERS = {
    time_formats.DAY_FIRST: "--day-first",
    time_formats.MONTH_FIRST: "--month-first",
    time_formats.YEAR_FIRST: "a --time-format such as '%y-%m-%d'",
}
_UNITS = {
    time_formats.COMPACT: "a --time-format such as '%Y%m%d%H%M'",
    time_formats.SECONDS: "--time-format epoch",
    time_formats.MILLISECONDS: "--time-format epoch-ms",
}
_FORMATS = "a pattern such as '%d.%m.%Y %H:%M', or epoch, epoch-ms or excel"


class TimeColumn:
    """Reads a column of times: `observe` every value, `settle`, then `parse`.

    A time without an offset is in `zone`. `repeated` chooses between the two moments that a local
    time can mean when a clock change repeats or skips it. `format` is a `strptime` pattern, or
    "epoch", "epoch-ms" or "excel".
    """

    def __init__(
        self,
        name: str,
        *,
        zone: tzinfo,
        day_first: bool | None = None,
        format: str | None = None,
        repeated: Literal["earlier", "later"] | None = None,
    ) -> None:
        if repeated not in (None, "earlier", "later"):
            raise InvalidInput(f"--clock-change takes earlier or later, not {repeated!r}")
        if format is not None and format not in time_formats.NUMERIC_FORMATS:
            _check_pattern(format)
        self.name = name
        self._zone = zone
        self._format = format
        self._repeated = repeated
        order = None
        if day_first is not None:
            order = time_formats.DAY_FIRST if day_first else time_formats.MONTH_FIRST
        self._order = FormatChoice(name, _ORDERS, order)
        self._unit = FormatChoice(name, _UNITS)

    def observe(self, line: int, text: str) -> None:
        """Learn from one value. A blank is passed over; a bad one raises and changes nothing."""
        if text.strip() and self._parse_alone(line, text) is None:
            readings = self._readings(line, text)
            if time_formats.CERTAIN not in readings:
                self._choice_among(readings).observe(line, text, readings)

    def settle(self) -> None:
        """Raise unless the values leave one way to read them."""
        self._order.settle()
        self._unit.settle()

    def parse(self, line: int, text: str) -> datetime:
        """The moment, in UTC. A date alone means its midnight."""
        written = self._parse_alone(line, text) or self._parse_as_settled(line, text)
        try:
            if written.tzinfo is not None:
                return written.astimezone(UTC)
            return self._localise(line, text, written)
        except OverflowError:
            raise bad_cell(line, self.name, text, "is outside the years 1 to 9999") from None

    def parse_date(self, line: int, text: str) -> date:
        """The date as written, whatever its offset. A Unix time gives its date in `zone`."""
        written = self._parse_alone(line, text) or self._parse_as_settled(line, text)
        if written.tzinfo is not None and re.fullmatch(r"-?[\d.,]+", text.strip()):
            try:
                return written.astimezone(self._zone).date()
            except OverflowError:
                raise bad_cell(line, self.name, text, "is outside the years 1 to 9999") from None
        return written.date()

    def _parse_alone(self, line: int, text: str) -> datetime | None:
        """The time, if no other value is needed to read it."""
        if self._format is not None and not isinstance(text, Time):
            try:
                if self._format in time_formats.NUMERIC_FORMATS:
                    digits = text.exact if isinstance(text, Number) else text.strip()
                    return time_formats.parse_numeric(digits, self._format)
                return datetime.strptime(text.strip(), self._format)
            except (ValueError, ArithmeticError):
                problem = f"does not fit --time-format {quoted(self._format)}"
                raise bad_cell(line, self.name, text, problem) from None
        if _ISO.fullmatch(text):
            try:
                return datetime.fromisoformat(text.replace("/", "-"))
            except ValueError:
                return None  # 24:00 has another chance
        return None

    def _readings(self, line: int, text: str) -> dict[str, datetime]:
        if readings := time_formats.readings(text):
            return readings
        if not text.strip():
            raise bad_cell(line, self.name, text, "is blank, and a time is needed")
        problem = f"is not a valid date or time; correct it, or give --time-format {_FORMATS}"
        raise bad_cell(line, self.name, text, problem)

    def _choice_among(self, readings: dict[str, datetime]) -> FormatChoice:
        return self._order if next(iter(readings)) in _ORDERS else self._unit

    def _parse_as_settled(self, line: int, text: str) -> datetime:
        readings = self._readings(line, text)
        if certain := readings.get(time_formats.CERTAIN):
            return certain
        return self._choice_among(readings).pick(line, text, readings)

    def _localise(self, line: int, text: str, local: datetime) -> datetime:
        first = datetime.combine(local.date(), local.time(), self._zone)
        if self._zone is UTC:
            return first
        second = first.replace(fold=1)
        if first.utcoffset() == second.utcoffset():
            return first.astimezone(UTC)
        first = first.astimezone(UTC)
        second = second.astimezone(UTC)
        if self._repeated is None:
            effect = "repeated" if first < second else "skipped"
            problem = (
                f"is {effect} by a clock change in "
                f"{self._zone}; pass --clock-change earlier or --clock-change later"
            )
            raise bad_cell(line, self.name, text, problem)
        return min(first, second) if self._repeated == "earlier" else max(first, second)


def _check_pattern(pattern: str) -> None:
    """Refuse a pattern with which `strptime` would fail, assume 1900 or drop the zone."""
    example = datetime(2001, 2, 3, tzinfo=UTC)
    if "%Z" in pattern:
        raise InvalidInput("--time-format cannot use %Z; write the zone's name out and pass --tz")
    try:
        valid = datetime.strptime(example.strftime(pattern), pattern).year == example.year
    except (ValueError, re.error):
        valid = False
    if not valid:
        raise InvalidInput(f"--time-format takes {_FORMATS}, with a year; not {quoted(pattern)}")
