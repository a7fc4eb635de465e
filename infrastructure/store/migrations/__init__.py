"""Brings a store of an earlier format up to this release's."""

from collections.abc import Callable

from erstwhile.infrastructure.store.admin import Admin
from erstwhile.infrastructure.store.migrations import to_format_2, to_format_3

STEPS: list[Callable[[Admin], None]] = [to_format_2.migrate, to_format_3.migrate]
"""The first takes format 1 to 2, and so on. To change the format, add one.

All of a store's steps run in one transaction, under the log's lock, when it is opened. So the time
that a step takes must not grow with the store. It never rewrites an event.
"""


def current_format() -> int:
    """The format that this release writes."""
    return len(STEPS) + 1
