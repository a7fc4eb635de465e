"""A connection pool for both drivers.

psycopg's own pool runs threads, which do not survive a fork, and reports a wrong password
as a timeout. SQLite has none.
"""

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakSet

from erstwhile.domain.errors import StoreBusy, StoreError

_FORK_WAIT = 2.0


class Pool:
    """Up to `size` connections, opened on demand. The one used last is used next."""

    has_own_connections = True

    def __init__(self, connect: Callable[[], Any], size: int, timeout: float) -> None:
        self._connect, self._size, self._timeout = connect, size, timeout
        self._idle: list[Any] = []
        self._busy = self._waiting = 0
        self._paused = self._closed = False
        self._new_lock()
        _POOLS.add(self)

    def take(self) -> Any:
        """A connection, which the caller must `give` back."""
        with self._lock:
            if self._waiting or not self.has_room():
                self._wait(self.has_room, self._timeout)
                if not self.has_room():
                    raise StoreBusy(f"no connection came free in {self._timeout:g} s")
            if self._closed:
                raise StoreError("the engine is closed")
            self._busy += 1
            if self._idle:
                return self._idle.pop()
        try:
            return self._connect()
        except BaseException:
            self.give(None, broken=True)
            raise

    def give(self, connection: Any, *, broken: bool = False) -> None:
        """Return a connection. A broken one takes the idle ones with it, as likely to be dead."""
        with self._lock:
            self._busy -= 1
            if connection is not None:
                self._idle.append(connection)
            if broken or self._closed:
                self._drain()
            if self._waiting:
                self._changed.notify_all()

    def close(self) -> None:
        """Close the idle connections now, and the others as they come back."""
        with self._lock:
            self._closed = True
            self._drain()

    def close_idle(self) -> None:
        """Close the connections that are not in use. Later calls make new ones."""
        with self._lock:
            self._drain()

    def has_room(self) -> bool:
        """Whether a connection can be taken without a wait."""
        return self._busy < self._size and not self._paused

    def _wait(self, until: Callable[[], bool], timeout: float) -> None:
        self._waiting += 1
        try:
            self._changed.wait_for(until, timeout)
        finally:
            self._waiting -= 1

    def _drain(self) -> None:
        while self._idle:
            with suppress(Exception):
                self._idle.pop().close()

    def _new_lock(self) -> None:
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)

    def _leave_no_connection(self) -> None:
        self._drain()

    def before_fork(self, deadline: float) -> None:
        """Close every connection, waiting until `deadline` for those that are in use."""
        # Two processes on one socket garble it. Worse, a child that inherits an open SQLite
        # file believes that it holds the parent's locks, even on connections of its own.
        with self._lock:
            self._paused = True
            self._wait(lambda: not self._busy, deadline - time.monotonic())
            self._leave_no_connection()

    def after_fork(self, child: bool) -> None:
        """Hand out connections again."""
        if child:
            self._new_lock()
            self._busy = self._waiting = 0
        with self._lock:
            self._paused = False
            self._changed.notify_all()


class MemoryPool(Pool):
    """The one connection of an in-memory database, which lives until the pool closes."""

    def __init__(self, connect: Callable[[], Any], timeout: float) -> None:
        super().__init__(connect, 1, timeout)

    def _leave_no_connection(self) -> None:
        """A child gets its own copy of the database."""


class BorrowingPool(Pool):
    """Hands out a framework's own connection, for a database that no other can reach as well."""

    has_own_connections = False

    def __init__(self, borrow: Callable[[], Any]) -> None:
        super().__init__(borrow, 1, 0)

    def take(self) -> Any:
        return self._connect()

    def give(self, connection: Any, *, broken: bool = False) -> None:
        """It stays with the framework."""


_POOLS: WeakSet[Pool] = WeakSet()


def _before_fork() -> None:
    deadline = time.monotonic() + _FORK_WAIT
    for pool in list(_POOLS):
        pool.before_fork(deadline)


def _after_fork(child: bool) -> None:
    for pool in list(_POOLS):
        pool.after_fork(child)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(child=False),
        after_in_child=lambda: _after_fork(child=True),
    )
