"""The records that this engine last committed or checked. Every commit checks them again."""

from collections import OrderedDict
from threading import Lock

from erstwhile.infrastructure.forks import after_fork
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import Head, Key

_ENTRIES = 5000
_LARGEST = 16_384


class Cache:
    """Heads by key, None for a record that was absent. It holds no mutable object.

    Each was the record's newest at `position` or later, so the log past it shows what is stale.
    """

    def __init__(self) -> None:
        self.heads: OrderedDict[Key, Head | None] = OrderedDict()
        self._position = 0
        self.reset()
        after_fork(self.reset)

    def reset(self) -> None:
        """Start empty, as a forked child must: another thread may have held the lock."""
        self.heads.clear()
        self._lock = Lock()

    def keep(self, heads: dict[Key, Head | None], first: int, events: int) -> None:
        """Remember what a commit at position `first` left, and forget the oldest."""
        known, last = self.heads, first + events - 1
        with self._lock:
            if last < self._position:
                return
            if not known or first == self._position + 1:
                self._position = last
            for key, head in heads.items():
                known.pop(key, None)
                if head is None or len(head.data) <= _LARGEST:
                    known[key] = head
            while len(known) > _ENTRIES:
                known.popitem(last=False)

    def forget(self, heads: dict[Key, Head | None]) -> None:
        """Drop heads that may be stale."""
        with self._lock:
            for key in heads:
                self.heads.pop(key, None)

    def refresh(self, db: Database) -> None:
        """Drop whatever others have changed, in one statement."""
        written = log.written_since(db, self._position, log.BATCH) if self.heads else []
        with self._lock:
            if len(written) == log.BATCH:
                self.heads.clear()
            for position, type, tenant, id, version in written:
                record = Key(type, tenant, id)
                head = self.heads.get(record)
                if head is None or head.version < version:
                    self.heads.pop(record, None)
                self._position = max(self._position, position)
