"""Waits for the log to grow."""

import logging
import threading
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Generic, Self, TypeVar

from erstwhile.domain.errors import LogRewound, StoreError, StoreUnavailable
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.log import LogMarker

T = TypeVar("T")
logger = logging.getLogger("erstwhile")

_CHECK_EVERY = 2.0
_LANDMARKS_KEPT = 1000


class Watch:
    """Polls. A store may add a way to be woken sooner, and never relies on it."""

    poll = 0.02

    def __init__(self, db: Database) -> None:
        self.db = db
        self.stopped = threading.Event()

    def past(self, position: int, timeout: float) -> int:
        """The newest position, once it is not `position`, the time is up, or on a stop."""
        deadline = time.monotonic() + timeout
        while (newest := log.position(self.db)) == position and not self.stopped.is_set():
            left = deadline - time.monotonic()
            if left <= 0:
                break
            self._nap(min(left, self.poll))
        return newest

    def _nap(self, seconds: float) -> None:
        self.stopped.wait(seconds)

    def close(self) -> None:
        """Let go of any connection."""


class Subscription(Generic[T]):
    """Iterates over the log from a position, and then over what is appended, until `stop`.

    If the log goes back past the events that it has read, it raises `LogRewound` from then on.
    """

    def __init__(
        self,
        watch: Watch,
        after: int,
        fetch: Callable[[int, int], tuple[Sequence[T], int]],
        shown: Callable[[T], T] | None = None,
    ) -> None:
        self._watch, self._reached, self._fetch, self._shown = watch, after, fetch, shown
        self._ready: deque[T] = deque()
        self._passed: list[LogMarker] = []
        # A host's transaction can know of positions that are not yet committed.
        self._may_be_ahead = watch.db.is_joined()
        # The log may go back before the first poll, which reports whatever goes wrong here.
        with suppress(StoreError), watch.db.apart():
            self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object, **__: Any) -> None:
        self.stop()
        self._watch.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        while not self._watch.stopped.is_set():
            if (item := self.poll(_CHECK_EVERY)) is not None:
                return item
        raise StopIteration

    def poll(self, timeout: float = 0) -> T | None:
        """The next event, or None if none comes within `timeout` seconds."""
        deadline, stopped = time.monotonic() + timeout, self._watch.stopped
        while not self._ready and not stopped.is_set():
            try:
                with self._watch.db.apart():
                    if not self._read(deadline):
                        break
            except StoreUnavailable as error:
                logger.warning("a subscription is waiting for the store: %s", error)
                if time.monotonic() >= deadline:
                    break
                stopped.wait(min(1, deadline - time.monotonic()))
        if stopped.is_set() or not self._ready:
            return None
        # Before it is taken, so that an error loses no event.
        item = self._shown(self._ready[0]) if self._shown else self._ready[0]
        self._ready.popleft()
        return item

    def _read(self, deadline: float) -> bool:
        """Wait a while for events and read some. Says whether there is time or reason to go on."""
        watch, db = self._watch, self._watch.db
        if not self._passed and not self._start():
            watch.past(log.position(db), min(deadline - time.monotonic(), _CHECK_EVERY))
            return time.monotonic() < deadline
        newest = watch.past(self._reached, min(deadline - time.monotonic(), _CHECK_EVERY))
        if newest <= self._reached:
            self._require_same_log()
            return time.monotonic() < deadline
        with db.consistent():
            self._require_same_log()
            items, reached = self._fetch(self._reached, min(newest, log.position(db)))
            self._passed.append(log.marker_at(db, reached))
        self._ready += items
        self._reached = reached
        if len(self._passed) > _LANDMARKS_KEPT:
            del self._passed[1 : _LANDMARKS_KEPT // 2 : 2]
        return True

    def _start(self) -> bool:
        """False while the log has yet to reach the start, and there is a reason for that."""
        try:
            self._passed.append(log.marker_at(self._watch.db, self._reached))
        except LogRewound:
            if not self._may_be_ahead and not self._watch.db.is_replica():
                raise
        return bool(self._passed)

    def _require_same_log(self) -> None:
        db = self._watch.db
        if not log.still_has(db, self._passed[-1]):
            lost = bisect_left(self._passed, True, key=lambda each: not log.still_has(db, each))
            raise LogRewound(self._reached, self._passed[lost - 1].position if lost else 0)

    def stop(self) -> None:
        """End the iteration. Any thread may call it."""
        self._watch.stopped.set()
