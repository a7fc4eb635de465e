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

from erstwhile.infrastructure.files.months import MONTHS

CERTAIN = "certain"
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day first", "month first", "year first"
COMPACT, SECONDS, MILLISECONDS = "a compact date", "Unix seconds", "Unix milliseconds"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Each origin, and the unit in microseconds. Excel's days are local time.
COUNTS = {
    "epoch": (_EPOCH, 1_000_000),
    "epoch-ms": (_EPOCH, 1_000),
    "excel": (datetime(1899, 12, 30), 86_400_000_000),
}

_WORD = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_GAP = r"(?: de |[-/ ]|, ?)"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:(?P<mark>[:.h])(?P<minute>\d\d)"
    r"(?:(?P=mark)(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.? ?m\.?)?(?: uhr)?"
)
_PACKED_CLOCK = (
    r"(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?P<half>)"
)
_OFFSET = r" ?(?P<utc>z|utc|gmt)? ?(?P<offset>[-+](?:\d\d?(?::[0-5]\d)?|\d\d[0-5]\d))?"
_THEN_CLOCK = rf"(?:(?:[t:_ ]|, ?| at | - ){_CLOCK}{_OFFSET})?"
_WEEKDAY = re.compile(r"\A(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_SHAPES = [
    re.compile(shape)
    for shape in (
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
_NUMBER = re.compile(r"(\d{9,13})(\.\d+)?", re.ASCII)


def readings(text: str) -> dict[str, datetime]:
    """What `text` means under each reading that fits it; naive where it has no offset."""
    if len(text) > 100:
        return {}
    text = _WEEKDAY.sub("", " ".join(unicodedata.normalize("NFKC", text).lower().split()))
    if number := _NUMBER.fullmatch(text):
        return _number_readings(text, number[1])
    for shape in _SHAPES:
        if match := shape.fullmatch(text):
            return _shape_readings(match.groupdict())
    return {}


def counted(text: str, unit: str) -> datetime:
    """The moment of a number in one of `COUNTS`."""
    if not re.fullmatch(r"-?\d{1,20}([.,]\d+)?", text):
        raise ValueError(text)
    origin, microseconds = COUNTS[unit]
    count = Decimal(text.replace(",", ".")) * microseconds
    # A fraction of a day is inexact, and Excel itself keeps only milliseconds.
    return origin + timedelta(microseconds=int(round(count, -3) if unit == "excel" else count))


def _number_readings(text: str, whole: str) -> dict[str, datetime]:
    found = {}
    if text == whole and len(text) in (10, 12) and text.startswith(("19", "20")):
        with suppress(ValueError):
            found[COMPACT] = datetime.strptime(text.ljust(12, "0"), "%Y%m%d%H%M")
    for name, unit in (SECONDS, "epoch"), (MILLISECONDS, "epoch-ms"):
        # In these years the two units cannot be taken for each other, or for a small number.
        with suppress(OverflowError):
            if 1990 <= (moment := counted(text, unit)).year < 2100:
                found[name] = moment
    return found


def _shape_readings(parts: dict[str, str]) -> dict[str, datetime]:
    if "a" in parts:
        days = _numeric_days(parts["a"], parts["b"], parts["c"], parts["by"])
    elif "packed" in parts:
        days = _packed_days(parts["packed"])
    else:
        month = parts.get("month") or str(MONTHS.get(parts["name"], 0))
        days = _existing({CERTAIN: (parts["year"], month, parts["day"])})
    if not parts["hour"]:
        return dict(days)
    try:
        clock, zone = _clock(parts), _zone(parts)
        return {name: (day + clock).replace(tzinfo=zone) for name, day in days.items()}
    except (ValueError, OverflowError):
        return {}


@lru_cache(maxsize=8192)
def _numeric_days(a: str, b: str, c: str, by: str) -> dict[str, datetime]:
    if len(a) == 4:
        return _existing({CERTAIN: (a, b, c)})
    orders = {DAY_FIRST: (c, b, a), MONTH_FIRST: (c, a, b)}
    # 24-03-15 and 24/03/15 are written year first in some countries, always padded.
    if by != "." and len(a) == len(b) == len(c) == 2:
        orders[YEAR_FIRST] = (a, b, c)
    return _existing(orders)


def _packed_days(digits: str) -> dict[str, datetime]:
    a, b, year = digits[:2], digits[2:4], digits[4:]
    orders = {
        CERTAIN: (digits[:4], digits[4:6], digits[6:]),
        DAY_FIRST: (year, b, a),
        MONTH_FIRST: (year, a, b),
    }
    # No month is 19 or 20, so within these centuries the year's place is never in doubt.
    return {name: day for name, day in _existing(orders).items() if 1900 <= day.year < 2100}


def _existing(orders: dict[str, tuple[str, str, str]]) -> dict[str, datetime]:
    days = {}
    for name, (year, month, day) in orders.items():
        if len(year) == 1:
            continue
        # The century of a two-digit year is POSIX's, as in strptime.
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        with suppress(ValueError):
            days[name] = datetime(century + int(year), int(month), int(day))
    return days


def _clock(parts: dict[str, str]) -> timedelta:
    hour, minute, second = int(parts["hour"]), int(parts["minute"] or 0), int(parts["second"] or 0)
    microsecond = int((parts["fraction"] or "")[:6].ljust(6, "0"))
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    if minute > 59 or second > 59 or (hour, minute, second, microsecond) > (24, 0, 0, 0):
        raise ValueError(hour, minute, second)
    return timedelta(0, hour * 3600 + minute * 60 + second, microsecond)


def _zone(parts: dict[str, str]) -> timezone | None:
    if not (offset := parts["offset"]):
        return UTC if parts["utc"] else None
    digits = offset[1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    shift = timedelta(hours=int(hours), minutes=int(minutes))
    if shift > timedelta(hours=14):
        raise ValueError(offset)
    return timezone(-shift if offset[0] == "-" else shift)
