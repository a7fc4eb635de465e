"""What the name of a SQLite store stands for, and a host's connection to it on loan."""

import sqlite3
from collections import deque
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import parse_qs, unquote, urlencode, urlsplit

from erstwhile.domain.errors import Miswired
from erstwhile.infrastructure.hosts.host import Host, HostConnection, Wait, is_from
from erstwhile.infrastructure.store.rows import Row

MEMORY = ":memory:"
SCRATCH = ""  # a private file, which SQLite deletes itself, even after a crash


class Location(NamedTuple):
    """Where a database is."""

    url: str  # as another process, or another engine, would open it
    uri: str  # as SQLite takes it
    file: Path | None = None
    is_shared_memory: bool = False


def location_of(name: str, *, create: bool) -> Location:
    """For a path, ":memory:", or one of SQLite's own `file:` names."""
    if name in (MEMORY, SCRATCH):
        return Location(name, name)
    options: dict[str, list[str]] = {}
    # A file that really has such a name goes on being the store.
    if name.startswith("file:") and not Path(name).exists():
        parts = urlsplit(name)
        options = parse_qs(parts.query)
        if parts.path == MEMORY or options.get("mode") == ["memory"]:
            return Location(name, name, is_shared_memory=options.get("cache") == ["shared"])
        name = unquote(parts.path)
    # Absolute, so that later connections survive a change of directory.
    file = Path(name).absolute()
    options.pop("cache", None)  # Connections that share one fail where they should wait.
    url = f"{file.as_uri()}?{urlencode(options, doseq=True)}" if options else str(file)
    if options.get("mode", ["rwc"]) == ["rwc"]:
        options["mode"] = ["rwc" if create else "rw"]
    return Location(url, f"{file.as_uri()}?{urlencode(options, doseq=True)}", file)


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
