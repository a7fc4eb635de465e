"""Results that were slow to compute."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
_SLOW_SECONDS = 0.05
_FRESH_SECONDS = 30
_MAX_ENTRIES = 500


class _Entry(NamedTuple):
    position: int
    fresh_until: float
    result: Any


class ResultCache:
    """A slow result is used again while the log has not grown, or for half a minute."""

    def __init__(self, log_position: Callable[[], int], last_erasure: Callable[[], int]) -> None:
        self._last_erasure, self.erasure = last_erasure, 0
        self._log_position = log_position
        self._entries: dict[object, _Entry] = {}

    def note_erasures(self) -> int:
        """Forget every result if there has been an erasure, and return the last one's position."""
        if self.erasure != (erasure := self._last_erasure()):
            self._entries, self.erasure = {}, erasure
        return erasure

    def get(self, key: object, compute: Callable[[], T]) -> T:
        """The cached result, or else a new one. `key` must include the visitor's scope."""
        self.note_erasures()
        entries = self._entries  # If an erasure overtakes the result, it is forgotten with these.
        position = self._log_position()
        now = time.monotonic()
        entry = entries.get(key)
        if entry and (entry.position == position or now < entry.fresh_until):
            cached: T = entry.result
            return cached
        result = compute()
        if time.monotonic() - now > _SLOW_SECONDS:
            if len(entries) > _MAX_ENTRIES:
                entries.clear()
            entries[key] = _Entry(position, now + _FRESH_SECONDS, result)
        return result
