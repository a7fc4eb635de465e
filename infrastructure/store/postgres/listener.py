"""Wakes a waiting worker or subscription when the log grows.

A NOTIFY inside a commit would hold a lock on the whole server through the sync. So writers send
it apart from their commits, and seldom. It means "look often for a while", which also covers the
commits that follow it closely, and a host's commit that is yet to come.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import psycopg

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.watching import Watch

_NOTIFY_EVERY = 0.05
_SHORTEST_NAP = 0.01


class Notifier:
    """Threads may race here, which at worst sends one more."""

    def __init__(self) -> None:
        self.is_due = False
        self._sent_at = -math.inf

    def note_append(self) -> None:
        """Events are about to be committed."""
        if time.monotonic() > self._sent_at + _NOTIFY_EVERY:
            self.is_due = True

    def send(self, connection: psycopg.Connection[Any]) -> None:
        """On a connection that is in no transaction. If it fails, listeners still poll."""
        self.is_due, self._sent_at = False, time.monotonic()
        with suppress(psycopg.Error):
            connection.execute("NOTIFY erstwhile", prepare=False)


class Listener(Watch):
    """Is woken by NOTIFY, on a connection of its own."""

    poll = 0.5

    def __init__(self, db: Database, connect: Callable[[], psycopg.Connection[Any]]) -> None:
        super().__init__(db)
        self._connect = connect
        self._connection: psycopg.Connection[Any] | None = None
        self._notified_at = -math.inf

    def _nap(self, seconds: float) -> None:
        quiet_for = time.monotonic() - self._notified_at
        nap = min(seconds, max(_SHORTEST_NAP, quiet_for / 4))
        try:
            if self._connection is None:
                # No nap this time: an event may have come before we were listening.
                self._connection = self._connect()
                self._connection.execute("LISTEN erstwhile")
                self._notified_at = time.monotonic()
            elif list(self._connection.notifies(timeout=nap, stop_after=1)):
                self._notified_at = time.monotonic()
        except (psycopg.Error, StoreError):
            self.close()
            super()._nap(seconds)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
