"""Brings a store of an earlier format up to this release's."""

from collections.abc import Callable

from erstwhile.infrastructure.store.database import Database

STEPS: list[Callable[[Database], None]] = []
"""The first takes format 1 to 2, and so on. To change the format, add one.

All of a store's steps run in one transaction, under the log's lock, when it is opened. A step may
add tables, columns and functions, and change derived rows. It never rewrites an event.
"""


def current_format() -> int:
    """The format that this release writes."""
    return len(STEPS) + 1
