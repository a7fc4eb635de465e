"""A column of dates or times.

General date parsers answer with their best guess for each value alone. A column needs all the
readings of each value, so as to find the one that fits them all.
"""

import re
import unicodedata
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import lru_cache
from typing import Literal, NamedTuple

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.cells import BadCell, FormatChoice, NumberCell, TimeCell, quoted

_CERTAIN = "certain"
_DAY_FIRST = "day first"
_MONTH_FIRST = "month first"
_YEAR_FIRST = "year first"
_COMPACT = "a compact date"
_SECONDS = "Unix seconds"
_MILLISECONDS = "Unix milliseconds"


# `fromisoformat` alone is too lenient: it reads "14.50" as half a second past 14:00.
_ISO = re.compile(
    r"\d{4}(?P<by>[-/])\d\d(?P=by)\d\d"
    r"(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:[0-5]\d)?)?",
    re.ASCII,
)
_ORDERS = {
    _DAY_FIRST: "--day-first",
    _MONTH_FIRST: "--month-first",
    _YEAR_FIRST: "a --time-format such as '%y-%m-%d'",
}
_UNITS = {
    _COMPACT: "a --time-format such as '%Y%m%d%H%M'",
    _SECONDS: "--time-format epoch",
    _MILLISECONDS: "--time-format epoch-ms",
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
        if format is not None and format not in _NUMERIC_FORMATS:
            _check_pattern(format)
        self.name = name
        self._zone = zone
        self._format = format
        self._repeated = repeated
        order = None
        if day_first is not None:
            order = _DAY_FIRST if day_first else _MONTH_FIRST
        self._order = FormatChoice(name, _ORDERS, order)
        self._unit = FormatChoice(name, _UNITS)

    def observe(self, line: int, text: str) -> None:
        """Learn from one value. A blank is passed over; a bad one raises and changes nothing."""
        if text.strip() and self._parse_alone(line, text) is None:
            readings = self._readings(line, text)
            if _CERTAIN not in readings:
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
            raise BadCell(line, self.name, text, "is outside the years 1 to 9999") from None

    def parse_date(self, line: int, text: str) -> date:
        """The date as written, whatever its offset. A Unix time gives its date in `zone`."""
        written = self._parse_alone(line, text) or self._parse_as_settled(line, text)
        if written.tzinfo is not None and re.fullmatch(r"-?[\d.,]+", text.strip()):
            try:
                return written.astimezone(self._zone).date()
            except OverflowError:
                raise BadCell(line, self.name, text, "is outside the years 1 to 9999") from None
        return written.date()

    def _parse_alone(self, line: int, text: str) -> datetime | None:
        """The time, if no other value is needed to read it."""
        if self._format is not None and not isinstance(text, TimeCell):
            try:
                if self._format in _NUMERIC_FORMATS:
                    digits = text.exact if isinstance(text, NumberCell) else text.strip()
                    return _parse_numeric(digits, self._format)
                return datetime.strptime(text.strip(), self._format)
            except (ValueError, ArithmeticError):
                problem = f"does not fit --time-format {quoted(self._format)}"
                raise BadCell(line, self.name, text, problem) from None
        if _ISO.fullmatch(text):
            try:
                return datetime.fromisoformat(text.replace("/", "-"))
            except ValueError:
                return None  # 24:00 has another chance
        return None

    def _readings(self, line: int, text: str) -> dict[str, datetime]:
        if readings := _all_readings(text):
            return readings
        if not text.strip():
            raise BadCell(line, self.name, text, "is blank, and a time is needed")
        problem = f"is not a valid date or time; correct it, or give --time-format {_FORMATS}"
        raise BadCell(line, self.name, text, problem)

    def _choice_among(self, readings: dict[str, datetime]) -> FormatChoice:
        return self._order if next(iter(readings)) in _ORDERS else self._unit

    def _parse_as_settled(self, line: int, text: str) -> datetime:
        readings = self._readings(line, text)
        if certain := readings.get(_CERTAIN):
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
            raise BadCell(line, self.name, text, problem)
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


# Month names in the languages of Western Europe, whatever the process's locale.
_LANGUAGES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)


def _names_and_abbreviations() -> dict[str, int]:
    meanings: dict[str, set[int]] = {"mrz": {3}, "mrt": {3}, "maj": {5}}
    for language in _LANGUAGES:
        for month, name in enumerate(language.split(), 1):
            for length in range(3, len(name) + 1):
                meanings.setdefault(name[:length], set()).add(month)
    return {name: months.pop() for name, months in meanings.items() if len(months) == 1}


_MONTHS = _names_and_abbreviations()


class _Scale(NamedTuple):
    origin: datetime
    unit_in_microseconds: int


_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMERIC_FORMATS = {
    "epoch": _Scale(_EPOCH, 1_000_000),
    "epoch-ms": _Scale(_EPOCH, 1_000),
    "excel": _Scale(datetime(1899, 12, 30), 86_400_000_000),  # Excel's days are local time.
}
_UNIX_FORMATS = {_SECONDS: "epoch", _MILLISECONDS: "epoch-ms"}

_WORD = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_GAP = r"(?: de |[-/ ]|, ?)"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:(?P<mark>[:.h])(?P<minute>\d\d)"
    r"(?:(?P=mark)(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?|(?= ?[ap]))"
    r"(?: ?(?P<am_pm>[ap])\.? ?m\.?)?(?: uhr)?"
)
_PACKED_CLOCK = (
    r"(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?P<am_pm>)"
)
_OFFSET = r" ?(?P<utc>z|utc|gmt)? ?(?P<offset>[-+](?:\d\d?(?::[0-5]\d)?|\d\d[0-5]\d))?"
_THEN_CLOCK = rf"(?:(?:[t:_ ]|, ?| at | - ){_CLOCK}{_OFFSET})?"
_WEEKDAY = re.compile(r"\A(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# JavaScript, Java and Go add the zone's name, which says no more than the offset.
_ZONE_AFTER_OFFSET = re.compile(
    r"(:\d\d(?:\.\d+)? ?(?:gmt|utc)?(?:[-+]\d\d:?\d\d|z))"
    r"(?: ?\([^()]+\)|\[[\w/+-]+\]| [a-z]{3,5})\Z"
)
_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<a>\d{{4}}|\d\d?)(?P<by>[-/.]) ?(?P<b>\d\d?)(?P=by) ?(?P<c>\d{{4}}|\d\d?)\.?"
        rf"{_THEN_CLOCK}",
        rf"{_DAY}{_GAP}?{_WORD}{_GAP}?{_YEAR}{_THEN_CLOCK}",
        rf"{_WORD}{_GAP}{_DAY}{_GAP}{_YEAR}{_THEN_CLOCK}",
        rf"(?P<year>\d{{4}}){_GAP}{_WORD}{_GAP}{_DAY}{_THEN_CLOCK}",
        rf"{_WORD} {_DAY} {_CLOCK}{_OFFSET} (?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})年 ?(?P<month>\d\d?)月 ?(?P<day>\d\d?)日{_THEN_CLOCK}",
        rf"(?P<year>\d{{4}})-(?P<month>\d\d)-(?P<day>\d\d)t{_PACKED_CLOCK}{_OFFSET}",
        rf"(?P<packed>\d{{8}})[-t_ ]?{_PACKED_CLOCK}{_OFFSET}",
        rf"(?P<packed>\d{{8}}){_THEN_CLOCK}",
    )
]
_NUMBER = re.compile(r"(?P<whole>\d{9,13})(?:\.\d+)?", re.ASCII)


def _all_readings(text: str) -> dict[str, datetime]:
    """What `text` means under each reading that fits it; naive where it has no offset."""
    if len(text) > 120:
        return {}
    words = unicodedata.normalize("NFKC", text).lower().split()
    text = _ZONE_AFTER_OFFSET.sub(r"\1", _WEEKDAY.sub("", " ".join(words)))
    if number := _NUMBER.fullmatch(text):
        return _number_readings(text, number["whole"])
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            return _pattern_readings(match.groupdict())
    return {}


def _parse_numeric(text: str, format: str) -> datetime:
    """The moment of a number in one of `_NUMERIC_FORMATS`."""
    if not re.fullmatch(r"-?\d{1,20}([.,]\d+)?", text):
        raise ValueError(text)
    origin, unit = _NUMERIC_FORMATS[format]
    microseconds = Decimal(text.replace(",", ".")) * unit
    if format == "excel":
        # A fraction of a day is inexact, and Excel itself keeps only milliseconds.
        microseconds = round(microseconds, -3)
    return origin + timedelta(microseconds=int(microseconds))


def _number_readings(text: str, whole: str) -> dict[str, datetime]:
    found = {}
    if text == whole and len(text) in (10, 12) and text.startswith(("19", "20")):
        with suppress(ValueError):
            found[_COMPACT] = datetime.strptime(text.ljust(12, "0"), "%Y%m%d%H%M")
    for name, format in _UNIX_FORMATS.items():
        # In these years the two units cannot be taken for each other, or for a small number.
        with suppress(OverflowError):
            moment = _parse_numeric(text, format)
            if 1990 <= moment.year < 2100:
                found[name] = moment
    return found


def _pattern_readings(parts: dict[str, str]) -> dict[str, datetime]:
    if "a" in parts:
        days = _numeric_days(parts["a"], parts["b"], parts["c"], parts["by"])
    elif "packed" in parts:
        days = _packed_days(parts["packed"])
    else:
        month = parts.get("month") or str(_MONTHS.get(parts["name"], 0))
        days = _valid_days({_CERTAIN: (parts["year"], month, parts["day"])})
    if not parts["hour"]:
        return dict(days)
    try:
        clock = _clock(parts)
        zone = _zone(parts)
        return {name: (day + clock).replace(tzinfo=zone) for name, day in days.items()}
    except (ValueError, OverflowError):
        return {}


@lru_cache(maxsize=8192)
def _numeric_days(a: str, b: str, c: str, by: str) -> dict[str, datetime]:
    if len(a) == 4:
        return _valid_days({_CERTAIN: (a, b, c)})
    orders = {_DAY_FIRST: (c, b, a), _MONTH_FIRST: (c, a, b)}
    # 24-03-15 and 24/03/15 are written year first in some countries, always padded.
    if by != "." and len(a) == len(b) == len(c) == 2:
        orders[_YEAR_FIRST] = (a, b, c)
    return _valid_days(orders)


def _packed_days(digits: str) -> dict[str, datetime]:
    a = digits[:2]
    b = digits[2:4]
    year = digits[4:]
    orders = {
        _CERTAIN: (digits[:4], digits[4:6], digits[6:]),
        _DAY_FIRST: (year, b, a),
        _MONTH_FIRST: (year, a, b),
    }
    # No month is 19 or 20, so within these centuries the year's place is never in doubt.
    return {name: day for name, day in _valid_days(orders).items() if 1900 <= day.year < 2100}


def _valid_days(orders: dict[str, tuple[str, str, str]]) -> dict[str, datetime]:
    days = {}
    for name, (year, month, day) in orders.items():
        if len(year) == 1:
            continue
        with suppress(ValueError):
            days[name] = datetime(_full_year(year), int(month), int(day))
    return days


def _full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 4:
        return year
    # The century of a two-digit year is POSIX's, as in strptime.
    return year + (1900 if year >= 69 else 2000)


def _clock(parts: dict[str, str]) -> timedelta:
    hour = int(parts["hour"])
    minute = int(parts["minute"] or 0)
    second = int(parts["second"] or 0)
    microsecond = int((parts["fraction"] or "")[:6].ljust(6, "0"))
    if parts["am_pm"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour %= 12
        if parts["am_pm"] == "p":
            hour += 12
    past_midnight = hour > 24 or (hour == 24 and (minute or second or microsecond))
    if minute > 59 or second > 59 or past_midnight:
        raise ValueError(hour, minute, second)
    return timedelta(seconds=hour * 3600 + minute * 60 + second, microseconds=microsecond)


def _zone(parts: dict[str, str]) -> timezone | None:
    if not (offset := parts["offset"]):
        return UTC if parts["utc"] else None
    digits = offset[1:].replace(":", "")
    if len(digits) > 2:
        shift = timedelta(hours=int(digits[:-2]), minutes=int(digits[-2:]))
    else:
        shift = timedelta(hours=int(digits))
    if shift > timedelta(hours=14):
        raise ValueError(offset)
    return timezone(-shift if offset.startswith("-") else shift)
