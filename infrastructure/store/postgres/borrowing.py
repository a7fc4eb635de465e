"""Takes a host's connection on loan, whichever driver it is of."""

from collections.abc import Callable
from functools import partial
from typing import Any

import psycopg
from psycopg.pq import TransactionStatus

from erstwhile.domain.errors import Miswired
from erstwhile.infrastructure.hosts.host import NO_TRANSACTION, Host, HostConnection, is_from
from erstwhile.infrastructure.store.postgres.awaited import AsyncpgCursor, AwaitedCursor
from erstwhile.infrastructure.store.postgres.cursors import Cursor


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
