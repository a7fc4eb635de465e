"""The templates, and the filters with which they show values."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta, tzinfo
from functools import partial
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from erstwhile.console.hiding import with_bare_urls
from erstwhile.presenting.views import counted
from erstwhile.runtime.registry import RESERVED

_SHORT_UNITS = {"day": "d", "hour": "h", "minute": "min", "second": "s"}
_SECONDS_IN = {"day": 86400, "hour": 3600, "minute": 60}


def load_templates(zone: tzinfo) -> Environment:
    """The templates, which escape all text and show times in `zone`."""
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "when": partial(local_time, zone=zone),
        "duration": duration_text,
        "text": _text,
        "bare_urls": with_bare_urls,
        "short": lambda name: name.removeprefix(RESERVED),
        "field_label": _field_label,
        "number": "{:,}".format,
    }
    return templates


def local_time(moment: datetime, zone: tzinfo) -> str:
    """To the second, without its offset."""
    with suppress(OverflowError):
        moment = moment.astimezone(zone)
    return moment.replace(tzinfo=None).isoformat(" ", "seconds")


def duration_text(length: timedelta, short: bool = False) -> str:
    """In its largest unit, as "3 days", or if `short`, as "3.2 d"."""
    seconds = length.total_seconds()
    unit, size = next(((u, s) for u, s in _SECONDS_IN.items() if seconds >= s), ("second", 1))
    if not short:
        return counted(int(seconds // size), unit)
    number = seconds / size
    return f"{number:,.{1 if number < 10 else 0}f}".removesuffix(".0") + f" {_SHORT_UNITS[unit]}"


def _text(value: Any, max_length: int = 2000) -> str:
    if isinstance(value, list | tuple):
        text = ", ".join(_text(each, max_length) for each in value[:200])
    elif isinstance(value, Mapping):
        text = ", ".join(f"{key}: {_text(each, max_length)}" for key, each in value.items())
    elif value is None:
        text = "\N{EM DASH}"
    else:
        text = str(value)
    if len(text) <= max_length:
        return text
    return text[: max_length - 1] + "\N{HORIZONTAL ELLIPSIS}"


def _field_label(name: str) -> str:
    """A case's attributes go by their own names."""
    _, _, label = name.rpartition("attributes.")
    return label
