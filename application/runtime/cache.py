"""The records that this engine last committed or checked. Every commit checks them again."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from threading import Lock

from erstwhile.domain.erasure.erasures import ERASURE
from erstwhile.infrastructure.forks import after_fork
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.log import LogMarker
from erstwhile.infrastructure.store.rows import Head, Key

_ENTRIES = 5000
# Large states are the dearest to read again, but only the last few are worth their memory.
_LARGE = 16_384
_LARGEST = 2**21
_LARGE_ENTRIES = 4

Seen = tuple[Head | None, int]
"""A record's head, or None if it was absent, and the mark of its newest event."""


class Cache:
    """It holds no mutable object.

    Each head was its record's newest at `marker` or later, so the log past that shows what is
    stale. If the marker is gone, the log has gone back, and any of them may be.
    """

    def __init__(self) -> None:
        self.seen: OrderedDict[Key, Seen] = OrderedDict()
        self.reset()
        after_fork(self.reset)

    def reset(self) -> None:
        """Start empty, as a forked child must: another thread may have held the lock."""
        self._lock = Lock()
        self.clear()

    def clear(self) -> None:
        """Forget everything."""
        with self._lock:
            self.seen.clear()
            self._large: dict[Key, None] = {}
            self.marker = LogMarker()

    def keep(self, seen: Mapping[Key, Seen], before: LogMarker, last: LogMarker) -> None:
        """Remember what a commit left, and forget the oldest. It followed the event `before`."""
        known = self.seen
        with self._lock:
            if last.position < self.marker.position:
                return
            if not known or before == self.marker:
                self.marker = last
            for key, entry in seen.items():
                known.pop(key, None)
                head, _ = entry
                if head is None or len(head.data) <= _LARGE:
                    known[key] = entry
                elif len(head.data) <= _LARGEST:
                    known[key] = entry
                    self._note_large(key)
            while len(known) > _ENTRIES:
                known.popitem(last=False)

    def _note_large(self, record: Key) -> None:
        self._large.pop(record, None)
        self._large[record] = None
        if len(self._large) > _LARGE_ENTRIES:
            oldest = next(iter(self._large))
            del self._large[oldest]
            self.seen.pop(oldest, None)

    def forget(self, records: Iterable[Key]) -> None:
        """Drop heads that may be stale."""
        with self._lock:
            for key in records:
                self.seen.pop(key, None)

    def refresh(self, db: Database) -> None:
        """Drop whatever others have changed, in one statement."""
        if not self.seen:
            return
        start = self.marker
        written = log.written_since(db, start.position - 1, log.BATCH)
        stands = not start.position or any(
            (first.position, first.mark) == start for first in written[:1]
        )
        has_erasure = any(
            each.type == ERASURE and each.position > start.position for each in written
        )
        if not stands or has_erasure or len(written) == log.BATCH:
            return self.clear()
        with self._lock:
            for position, mark, type, tenant, id, version in written:
                record = Key(type, tenant, id)
                head, seen_mark = self.seen.get(record, (None, 0))
                if head is None or head.version < version:
                    self.seen.pop(record, None)
                elif head.version == version and seen_mark != mark:
                    del self.seen[record]
                self.marker = max(self.marker, LogMarker(position, mark))
