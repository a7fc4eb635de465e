"""Waits for the log to grow."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

from erstwhile.domain.errors import StoreUnavailable
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database

T = TypeVar("T")
logger = logging.getLogger("erstwhile")


class Watch:
    """Polls. A store may add a way to be woken sooner, and never relies on it."""

    poll = 0.02

    def __init__(self, db: Database) -> None:
        self.db = db
        self.stopped = threading.Event()

    def past(self, position: int, timeout: float) -> int:
        """The newest position, once it is past `position`, the time is up, or on a stop."""
        deadline = time.monotonic() + timeout
        while (newest := log.position(self.db)) <= position and not self.stopped.is_set():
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
    """Iterates over the log from a position, and then over what is appended, until `stop`."""

    def __init__(
        self, watch: Watch, after: int, fetch: Callable[[int, int], tuple[Sequence[T], int]]
    ) -> None:
        self._watch, self._reached, self._fetch = watch, after, fetch
        self._ready: deque[T] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object, **__: Any) -> None:
        self.stop()
        self._watch.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        while not self._watch.stopped.is_set():
            if (item := self.poll(60)) is not None:
                return item
        raise StopIteration

    def poll(self, timeout: float = 0) -> T | None:
        """The next event, or None if none comes within `timeout` seconds."""
        deadline, stopped = time.monotonic() + timeout, self._watch.stopped
        while not self._ready and not stopped.is_set():
            try:
                with self._watch.db.apart():
                    newest = self._watch.past(self._reached, deadline - time.monotonic())
                    if newest <= self._reached:
                        break
                    items, self._reached = self._fetch(self._reached, newest)
                self._ready += items
            except StoreUnavailable as error:
                logger.warning("a subscription is waiting for the store: %s", error)
                if time.monotonic() >= deadline:
                    break
                stopped.wait(min(1, deadline - time.monotonic()))
        return self._ready.popleft() if self._ready and not stopped.is_set() else None

    def stop(self) -> None:
        """End the iteration. Any thread may call it."""
        self._watch.stopped.set()
