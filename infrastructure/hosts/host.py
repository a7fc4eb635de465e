"""What a store needs to know of a transaction that the host application owns."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

from erstwhile.domain.errors import DefinitionError

NO_TRANSACTION = "the connection is in autocommit mode with no transaction open: begin one first"
Wait = Callable[[Awaitable[Any]], Any]
"""Runs something on the event loop of an async driver, and returns its result."""

_SAVEPOINT = re.compile(r"\s*(?P<back>ROLLBACK\s+TO\s+)?SAVEPOINT\s+(?P<name>\S+)", re.IGNORECASE)


class Savepoints(Protocol):
    """Hears of the savepoints that the host makes while our events still wait in memory."""

    def made(self, name: object) -> None:
        """A savepoint has been made."""

    def rolled_back(self, name: object) -> None:
        """The host has gone back to a savepoint."""


def tell_if_savepoint(savepoints: Savepoints, statement: object) -> None:
    """Pass on what one of the host's statements means for savepoints, if anything."""
    if isinstance(statement, str) and (found := _SAVEPOINT.match(statement)):
        tell = savepoints.rolled_back if found["back"] else savepoints.made
        tell(found["name"])


class Host:
    """A driver's bare connection, which tells us nothing. Frameworks tell more."""

    # Whether it calls `staging.place` just before it commits, and has its connection to itself.
    announces_commit = False
    # Whether a lost race can reach the application as our own error when it commits.
    may_stage = True
    # Whether SQLite's write lock is to be taken before a write reads anything.
    locks_early = False
    # Has a function called once the transaction has committed.
    after_commit: Callable[[Callable[[], None]], None] | None = None

    def __init__(self, driver: Any, wait: Wait | None = None) -> None:
        self.driver = driver
        self.wait = wait
        # If so, the connection may be back in a pool, and somebody else's.
        self.has_ended = False

    def block(self) -> AbstractContextManager[Callable[[], bool]] | None:
        """A joined block's own savepoint, if it needs one. It tells if it is still open."""
        return None

    def telling(self, savepoints: Savepoints) -> AbstractContextManager[object]:
        """A block in which `savepoints` hears of the host's."""
        return nullcontext()


class HostConnection:
    """Stands in for the host's connection, whose own cursors may return rows in another shape."""

    def __init__(self, host: Host, cursor: Callable[[], Any]) -> None:
        self.host = host
        self.given_back = False
        self._cursor = cursor

    def cursor(self) -> Any:
        """A cursor like those of our own connections."""
        if self.host.has_ended:
            raise ended_inside_block()
        if self.given_back:
            raise DefinitionError(
                "this task has outlived the joined block that started it: start it after the block"
            )
        return self._cursor()

    def execute(self, sql: str, params: Any = ()) -> Any:
        """As the driver's."""
        return self.cursor().execute(sql, params)

    def executemany(self, sql: str, rows: Any) -> Any:
        """As the driver's."""
        return self.cursor().executemany(sql, rows)

    @property
    def closed(self) -> bool:
        """As the driver's."""
        driver = self.host.driver
        return bool(driver.is_closed() if hasattr(driver, "is_closed") else driver.closed)


def ended_inside_block() -> DefinitionError:
    """The error for a host that has not left its transaction open."""
    return DefinitionError(
        "the connection's transaction ended or failed inside the block, so no event is stored: "
        "commit after the block"
    )


def is_from(library: str, value: object) -> bool:
    """Whether a value's class comes from a library, which need not be installed."""
    return any(cls.__module__.partition(".")[0] == library for cls in type(value).__mro__)


def running_loop() -> asyncio.AbstractEventLoop | None:
    """The event loop that this thread is running, if any."""
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None
