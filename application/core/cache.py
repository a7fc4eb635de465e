"""The records that this engine last saw. It is a guess, which every commit checks."""

from collections import OrderedDict
from contextlib import suppress

from erstwhile.infrastructure.batch import Head, Key

_ENTRIES = 5000
_LARGEST = 16_384


class Cache:
    """Heads by key, None for a record that was absent. It holds no mutable object."""

    def __init__(self) -> None:
        self.heads: OrderedDict[Key, Head | None] = OrderedDict()

    def keep(self, heads: dict[Key, Head | None]) -> None:
        """Remember these heads, and forget the ones that were used longest ago."""
        known = self.heads
        for key, head in heads.items():
            known.pop(key, None)
            if head is None or len(head.data) <= _LARGEST:
                known[key] = head
        with suppress(KeyError):  # Another thread got there first.
            while len(known) > _ENTRIES:
                known.popitem(last=False)

    def forget(self, heads: dict[Key, Head | None]) -> None:
        """Drop heads that may be stale."""
        for key in heads:
            self.heads.pop(key, None)
