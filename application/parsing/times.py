"""Reads times, zones and durations."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.files.times import TimeColumn

_UNITS = {"w": "weeks", "d": "days", "h": "hours", "m": "minutes", "s": "seconds"}


def parse_time(text: str, zone: tzinfo) -> datetime:
    """A time in any format that can mean only one."""
    column = TimeColumn("time", zone=zone)
    try:
        column.observe(1, text)
        column.settle()
        return column.parse(1, text)
    except InvalidInput:
        raise InvalidInput(
            f"{text!r} is not one clear time; write it as 2024-03-31T09:30:00+02:00"
        ) from None


def parse_zone(option: str, text: str) -> tzinfo:
    """A zone's name or an offset, which was given as `option`."""
    try:
        if text.startswith(("+", "-")):
            return datetime.strptime(text, "%z").tzinfo or UTC
        return UTC if text.upper() in ("UTC", "Z") else ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise InvalidInput(
            f"{option} {text!r} is not a time zone, such as Europe/Rome or +02:00"
        ) from None


def parse_duration(text: str) -> timedelta:
    """A duration such as 7d or 1h30m."""
    if not re.fullmatch(r"(\d{1,7}(\.\d+)?[wdhms]){1,5}", text):
        raise InvalidInput(f"{text!r} is not a duration, such as 7d, 12h or 1h30m")
    duration = timedelta(0)
    for number, unit in re.findall(r"([\d.]+)(.)", text):
        duration += timedelta(**{_UNITS[unit]: float(number)})
    return duration
