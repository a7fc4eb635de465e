"""Wakes a waiting worker or subscription when the log grows."""

from collections.abc import Callable
from typing import Any

import psycopg

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.watching import Watch


class Listener(Watch):
    """Is woken by NOTIFY, on a connection of its own."""

    poll = 0.5

    def __init__(self, db: Database, connect: Callable[[], psycopg.Connection[Any]]) -> None:
        super().__init__(db)
        self._connect = connect
        self._connection: psycopg.Connection[Any] | None = None

    def _nap(self, seconds: float) -> None:
        try:
            if self._connection is None:
                # No nap this time: an event may have come before we were listening.
                self._connection = self._connect()
                self._connection.execute("LISTEN erstwhile")
            else:
                list(self._connection.notifies(timeout=seconds, stop_after=1))
        except (psycopg.Error, StoreError):
            self.close()
            super()._nap(seconds)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
