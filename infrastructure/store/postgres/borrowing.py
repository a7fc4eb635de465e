"""Takes a host's connection on loan, whichever driver it is of."""

import re
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from typing import Any

import psycopg
from psycopg.adapt import AdaptersMap
from psycopg.pq import TransactionStatus
from psycopg.rows import tuple_row

from erstwhile.domain.errors import Miswired
from erstwhile.infrastructure.hosts.host import NO_TRANSACTION, Host, HostConnection, Wait, is_from
from erstwhile.infrastructure.store.postgres.connecting import ADAPTERS, Cursor
from erstwhile.infrastructure.store.rows import Row


def wrapped(host: Host) -> HostConnection:
    """The connection, with cursors like our own."""
    driver = host.driver
    cursor: Callable[[], Any]
    if isinstance(driver, psycopg.Connection):
        cursor = partial(Cursor, driver)
    elif not isinstance(driver, psycopg.AsyncConnection) and not is_from("asyncpg", driver):
        advice = ": use postgresql+psycopg://" if is_from("psycopg2", driver) else ""
        raise Miswired(f"this store joins a psycopg.Connection, not {type(driver)}{advice}")
    elif host.wait is None:
        raise Miswired("an async connection is joined by AsyncEngine, not by Engine")
    else:
        kind = AwaitedCursor if isinstance(driver, psycopg.AsyncConnection) else AsyncpgCursor
        cursor = partial(kind, driver, host.wait)
    return HostConnection(host, cursor)


def require_transaction(driver: Any) -> None:
    """Refuse a connection on which our statements would not be part of one."""
    if not isinstance(driver, psycopg.BaseConnection):
        if not driver.is_in_transaction():
            raise Miswired(NO_TRANSACTION)
    elif driver.autocommit and driver.pgconn.transaction_status == TransactionStatus.IDLE:
        raise Miswired(NO_TRANSACTION)
    elif driver.pgconn.pipeline_status:
        raise Miswired("a connection in pipeline mode cannot be joined: leave that mode")


def encoding_of(connection: Any) -> str:
    """The encoding in which a connection talks. Ours, and asyncpg's, are always in UTF-8."""
    driver = connection.host.driver if type(connection) is HostConnection else None
    if not isinstance(driver, psycopg.BaseConnection) or driver.closed:
        return "UTF8"
    return driver.info.parameter_status("client_encoding") or "UTF8"


_PARAMETER = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|\$(?P<number>\d+)""")
# In this order, since a bool is an int and a datetime is a date.
_CASTS = (
    (bool, "boolean"),
    (int, "bigint"),
    (float, "float8"),
    (Decimal, "numeric"),
    (datetime, "timestamptz"),
    (date, "date"),
    (bytes, "bytea"),
)
_STATEMENTS_KEPT = 2000


class AwaitedCursor:
    """It fetches a statement's rows as it runs it."""

    def __init__(self, driver: Any, wait: Wait) -> None:
        self._driver, self._wait = driver, wait
        self._rows: list[Row] = []
        self.rownumber = 0

    def execute(self, sql: str, values: list[Any] | None = None, **options: Any) -> None:
        """As psycopg's."""
        self._rows = self._wait(self._fetch(sql, values, options))

    def fetchall(self) -> list[Row]:
        """As psycopg's."""
        return self._rows

    async def _fetch(self, sql: str, values: list[Any] | None, options: Any) -> list[Row]:
        cursor = _PsycopgCursor(self._driver, row_factory=tuple_row)
        await cursor.execute(sql, values, **options)  # type: ignore[arg-type,unused-ignore]
        return [] if cursor.rownumber is None else await cursor.fetchall()


class _PsycopgCursor(psycopg.AsyncRawCursor[Row]):
    @property
    def adapters(self) -> AdaptersMap:
        return ADAPTERS


class AsyncpgCursor(AwaitedCursor):
    """It sends values as psycopg would, and raises psycopg's errors."""

    async def _fetch(self, sql: str, values: list[Any] | None, options: Any) -> list[Row]:
        import asyncpg  # type: ignore[import-untyped]

        try:
            if values is None and ";" in sql:
                await self._driver.execute(sql)
                return []
            typed = await self._typed(sql, values) if values else sql
            return list(map(tuple, await self._driver.fetch(typed, *values or ())))
        except asyncpg.PostgresError as error:
            raise _error_class(error.sqlstate)(str(error)) from error
        except (asyncpg.InterfaceError, OSError) as error:
            raise psycopg.OperationalError(str(error)) from error

    async def _typed(self, sql: str, values: list[Any]) -> str:
        """asyncpg wants each value in the type that the server infers, and psycopg says the type.

        psycopg leaves text for the server to read as whatever type it needs.
        """
        key = (sql, *map(type, values))
        if key not in _TYPED:
            casts = [_cast_of(value) for value in values]
            prepared = await self._driver.prepare(_with_casts(sql, casts), name="")
            inferred = [f"::text::{each.schema}.{each.name}" for each in prepared.get_parameters()]
            if len(_TYPED) > _STATEMENTS_KEPT:
                _TYPED.clear()
            _TYPED[key] = _with_casts(sql, [a or b for a, b in zip(casts, inferred, strict=True)])
        return _TYPED[key]


_TYPED: dict[tuple[object, ...], str] = {}


def _cast_of(value: object) -> str:
    return next((f"::{name}" for cls, name in _CASTS if isinstance(value, cls)), "")


def _with_casts(sql: str, casts: list[str]) -> str:
    def cast(token: re.Match[str]) -> str:
        return token[0] + (casts[int(token["number"]) - 1] if token["number"] else "")

    return _PARAMETER.sub(cast, sql)


def _error_class(code: str) -> type[psycopg.Error]:
    try:
        return psycopg.errors.lookup(code)
    except KeyError:
        return psycopg.DatabaseError
