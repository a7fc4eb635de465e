"""Takes a host's connection on loan, whether it is of sqlite3 or of aiosqlite."""

import sqlite3
from collections import deque
from collections.abc import Iterable
from functools import partial
from typing import Any, Self

from erstwhile.domain.errors import Miswired
from erstwhile.infrastructure.hosts.host import Host, HostConnection, Wait, is_from
from erstwhile.infrastructure.store.rows import Row


def wrapped(host: Host) -> HostConnection:
    """The connection, with cursors like our own."""
    driver = host.driver
    if isinstance(driver, sqlite3.Connection):
        return HostConnection(host, partial(_plain_cursor, driver))
    if not is_from("aiosqlite", driver):
        raise Miswired(f"this store joins a sqlite3.Connection, not {type(driver)}")
    if host.wait is None:
        raise Miswired("an async connection is joined by AsyncEngine, not by Engine")
    return HostConnection(host, partial(_AwaitedCursor, driver, host.wait))


def _plain_cursor(connection: sqlite3.Connection) -> sqlite3.Cursor:
    cursor = connection.cursor()
    cursor.row_factory = None
    return cursor


class _AwaitedCursor:
    """It fetches a statement's rows as it runs it, to go to the loop only once."""

    def __init__(self, driver: Any, wait: Wait) -> None:
        self._driver, self._wait = driver, wait
        self._rows: deque[Row] = deque()
        self.rowcount = -1

    def execute(self, sql: str, params: Any = ()) -> Self:
        self._rows = deque(self._wait(self._fetch("execute", sql, params)))
        return self

    def executemany(self, sql: str, rows: Iterable[Row]) -> Self:
        self._wait(self._fetch("executemany", sql, list(rows)))
        return self

    async def _fetch(self, method: str, sql: str, params: Any) -> Any:
        cursor = await self._driver.cursor()
        cursor.row_factory = None
        await getattr(cursor, method)(sql, params)
        self.rowcount = cursor.rowcount
        return await cursor.fetchall()

    def fetchone(self) -> Row | None:
        return self._rows.popleft() if self._rows else None

    def fetchmany(self, size: int) -> list[Row]:
        return [self._rows.popleft() for _ in range(min(size, len(self._rows)))]

    def fetchall(self) -> list[Row]:
        return self.fetchmany(len(self._rows))

    def close(self) -> None:
        self._rows.clear()
