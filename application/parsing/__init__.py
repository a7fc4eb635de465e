"""Reads what people type, on the command line and in the console."""

from erstwhile.parsing.events import parse_event, require_fireable
from erstwhile.parsing.filters import parse_filter
from erstwhile.parsing.times import parse_duration, parse_time, parse_zone

__all__ = [
    "parse_duration",
    "parse_event",
    "parse_filter",
    "parse_time",
    "parse_zone",
    "require_fireable",
]
