"""One outbox entry, as its handler gets it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from erstwhile.domain.model.events import Record
from erstwhile.infrastructure.store.rows import Entry


@dataclass
class Delivery:
    """A handler may leave `writes`, which are stored with its result."""

    entry: Entry
    record: Record
    aggregate: Any
    writes: list[Callable[[], None]] = field(default_factory=list)
    holds_up: bool = True  # the rest of its lane, while it waits for a retry or for other code


class NotForThisCode(Exception):
    """Raised by a handler for work that only another version of the code knows."""


class NotYet(Exception):
    """Raised by a handler that has not tried. One that `rests` does not count as backlog."""

    def __init__(self, until: int, *, rests: bool = False) -> None:
        super().__init__(until)
        self.until, self.rests = until, rests


Handler = Callable[[str, Delivery], None]
"""An entry names its handler as `kind name`. The kind's function gets the name."""
