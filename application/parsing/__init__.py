"""Reads what people type, on the command line and in the console."""

from erstwhile.parsing.events import require_fireable, typed_event
from erstwhile.parsing.filters import typed_filter
from erstwhile.parsing.times import typed_duration, typed_time

__all__ = ["require_fireable", "typed_duration", "typed_event", "typed_filter", "typed_time"]
