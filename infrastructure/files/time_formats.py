"""Every moment that one written time could mean.

General date parsers answer with their best guess for each value alone. A column needs all the
readings of each value, so as to find the one that fits them all.
"""

import re
import unicodedata
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from erstwhile.infrastructure.files.months import MONTHS

CERTAIN = "certain"
DAY_FIRST = "day first"
MONTH_FIRST = "month first"
YEAR_FIRST = "year first"
COMPACT = "a compact date"
SECONDS = "Unix seconds"
MILLISECONDS = "Unix milliseconds"


class _Scale(NamedTuple):
    origin: datetime
    unit_in_microseconds: int


_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
NUMERIC_FORMATS = {
    "epoch": _Scale(_EPOCH, 1_000_000),
    "epoch-ms": _Scale(_EPOCH, 1_000),
    "excel": _Scale(datetime(1899, 12, 30), 86_400_000_000),  # Excel's days are local time.
}
_UNIX_FORMATS = {SECONDS: "epoch", MILLISECONDS: "epoch-ms"}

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


def readings(text: str) -> dict[str, datetime]:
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


def parse_numeric(text: str, format: str) -> datetime:
    """The moment of a number in one of `NUMERIC_FORMATS`."""
    if not re.fullmatch(r"-?\d{1,20}([.,]\d+)?", text):
        raise ValueError(text)
    origin, unit = NUMERIC_FORMATS[format]
    microseconds = Decimal(text.replace(",", ".")) * unit
    if format == "excel":
        # A fraction of a day is inexact, and Excel itself keeps only milliseconds.
        microseconds = round(microseconds, -3)
    return origin + timedelta(microseconds=int(microseconds))


def _number_readings(text: str, whole: str) -> dict[str, datetime]:
    found = {}
    if text == whole and len(text) in (10, 12) and text.startswith(("19", "20")):
        with suppress(ValueError):
            found[COMPACT] = datetime.strptime(text.ljust(12, "0"), "%Y%m%d%H%M")
    for name, format in _UNIX_FORMATS.items():
        # In these years the two units cannot be taken for each other, or for a small number.
        with suppress(OverflowError):
            moment = parse_numeric(text, format)
            if 1990 <= moment.year < 2100:
                found[name] = moment
    return found


def _pattern_readings(parts: dict[str, str]) -> dict[str, datetime]:
    if "a" in parts:
        days = _numeric_days(parts["a"], parts["b"], parts["c"], parts["by"])
    elif "packed" in parts:
        days = _packed_days(parts["packed"])
    else:
        month = parts.get("month") or str(MONTHS.get(parts["name"], 0))
        days = _valid_days({CERTAIN: (parts["year"], month, parts["day"])})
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
        return _valid_days({CERTAIN: (a, b, c)})
    orders = {DAY_FIRST: (c, b, a), MONTH_FIRST: (c, a, b)}
    # 24-03-15 and 24/03/15 are written year first in some countries, always padded.
    if by != "." and len(a) == len(b) == len(c) == 2:
        orders[YEAR_FIRST] = (a, b, c)
    return _valid_days(orders)


def _packed_days(digits: str) -> dict[str, datetime]:
    a = digits[:2]
    b = digits[2:4]
    year = digits[4:]
    orders = {
        CERTAIN: (digits[:4], digits[4:6], digits[6:]),
        DAY_FIRST: (year, b, a),
        MONTH_FIRST: (year, a, b),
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
