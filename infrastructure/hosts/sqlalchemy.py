"""A SQLAlchemy session or connection, blocking or async."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, event
from sqlalchemy.orm import Session, scoped_session
from sqlalchemy.util import await_only, greenlet_spawn
from sqlalchemy.util.concurrency import in_greenlet

from erstwhile.domain.errors import DefinitionError, Miswired
from erstwhile.infrastructure.hosts.host import (
    Host,
    Savepoints,
    Wait,
    running_loop,
    tell_if_savepoint,
)
from erstwhile.infrastructure.store import staging

T = TypeVar("T")

# The joined blocks that are open on each connection that we listen to.
_OPEN_BLOCKS: WeakKeyDictionary[Connection, list[Host]] = WeakKeyDictionary()


def host_of(given: Any, wait: Wait | None) -> Host:
    """The host for a session or a connection. `wait` is there if `AsyncEngine` asks."""
    if isinstance(given, scoped_session) or type(given).__name__ == "async_scoped_session":
        given = given() if wait is None else wait(_called(given))
    blocking = getattr(given, "sync_session", None) or getattr(given, "sync_connection", None)
    if blocking is not None and wait is None:
        raise Miswired(f"an {type(given).__name__} is joined by AsyncEngine, not by Engine")
    owner = given if blocking is None else blocking
    if not isinstance(owner, Session | Connection):
        raise Miswired(f"give a Session or an open Connection, not {type(given).__name__}")
    return SQLAlchemyHost(owner, None if blocking is None or wait is None else _from_anywhere(wait))


async def _called(function: Callable[[], T]) -> T:
    return function()


def _from_anywhere(wait: Wait) -> Wait:
    """SQLAlchemy's events run on the loop itself, in a greenlet that can wait there."""

    def wait_here(awaitable: Awaitable[Any]) -> Any:
        is_on_loop = running_loop() is not None
        return await_only(awaitable) if is_on_loop and in_greenlet() else wait(awaitable)

    return wait_here


class SQLAlchemyHost(Host):
    """It works with the blocking objects that the async ones wrap."""

    announces_commit = True
    locks_early = True

    def __init__(self, owner: Session | Connection, wait: Wait | None) -> None:
        super().__init__(None, wait)
        self._owner = owner
        self._connection = self._run(self._begun)
        self.driver = self._connection.connection.driver_connection
        if self._connection not in _OPEN_BLOCKS:
            _OPEN_BLOCKS[self._connection] = []
            event.listen(self._connection, "commit", _before_commit)
            event.listen(self._connection, "prepare_twophase", _before_commit)
            event.listen(self._connection, "rollback", _end_blocks)
            if self._connection.dialect.name == "sqlite":
                _KeptOpen().listen(self._connection)

    def _run(self, function: Callable[[], T]) -> T:
        result: T = function() if self.wait is None else self.wait(greenlet_spawn(function))
        return result

    def _begun(self) -> Connection:
        owner = self._owner
        connection = owner.connection() if isinstance(owner, Session) else owner
        if not connection.in_transaction():
            connection.begin()
        if connection.dialect.driver == "asyncpg":
            # SQLAlchemy tells asyncpg to begin only when it has a statement to send.
            connection.exec_driver_sql("SELECT 1")
        return connection

    def _nested(self) -> object:
        nested = self._owner.begin_nested().__enter__()
        if isinstance(self._owner, Session):
            self._owner.connection()  # A session makes the savepoint only when it needs it.
        return nested

    @contextmanager
    def block(self) -> Iterator[Callable[[], bool]]:
        # A savepoint of its own, so that a session forgets the objects of a block that fails.
        nested: Any = self._run(self._nested)
        _OPEN_BLOCKS[self._connection].append(self)
        try:
            yield lambda: nested.is_active and not self.has_ended
        except BaseException as error:
            self._run(partial(nested.__exit__, type(error), error, error.__traceback__))
            raise
        else:
            self._run(partial(nested.__exit__, None, None, None))
        finally:
            _OPEN_BLOCKS[self._connection].remove(self)

    @contextmanager
    def telling(self, savepoints: Savepoints) -> Iterator[None]:
        def after_statement(connection: object, cursor: object, sql: str, *_: object) -> None:
            tell_if_savepoint(savepoints, sql)

        hooks: list[tuple[object, str, Callable[..., None]]] = [
            (self._connection, "after_cursor_execute", after_statement)
        ]
        if isinstance(session := self._owner, Session):
            # Its savepoint may be made after an event that belongs in it, or never.
            hooks.append((session, "after_transaction_create", lambda _, t: savepoints.made(t)))
            hooks.append((session, "after_soft_rollback", lambda _, t: savepoints.rolled_back(t)))
        for hook in hooks:
            event.listen(*hook)
        try:
            yield
        finally:
            for hook in hooks:
                event.remove(*hook)


class _KeptOpen:
    """sqlite3 begins no transaction for a savepoint, and the release of such a one is a commit."""

    def __init__(self) -> None:
        self._made = 0  # of the savepoints that are open, those that we have seen begin

    def listen(self, connection: Connection) -> None:
        event.listen(connection, "savepoint", self._making)
        event.listen(connection, "release_savepoint", self._releasing)
        event.listen(connection, "rollback_savepoint", self._undoing)
        for ending in ("commit", "rollback"):
            event.listen(connection, ending, self._ending)

    def _making(self, connection: Connection, _: object) -> None:
        self._made += 1
        if _begins_late(connection) and not _driver(connection).in_transaction:
            connection.exec_driver_sql("BEGIN")

    def _releasing(self, connection: Connection, name: str, _: object) -> None:
        if not self._made and _begins_late(connection):
            # The release takes the latest of that name, so the first stays until the real commit.
            connection.dialect.do_savepoint(connection, name)
        self._undoing()

    def _undoing(self, *_: object) -> None:
        self._made = max(0, self._made - 1)

    def _ending(self, _: Connection) -> None:
        self._made = 0


def _driver(connection: Connection) -> Any:
    return connection.connection.driver_connection


def _begins_late(connection: Connection) -> bool:
    return _driver(connection).isolation_level is not None


def _end_blocks(connection: Connection) -> None:
    for host in _OPEN_BLOCKS[connection]:
        host.has_ended = True


def _before_commit(connection: Connection, *_: object) -> None:
    _end_blocks(connection)
    try:
        if _OPEN_BLOCKS[connection]:
            raise DefinitionError(
                "a commit inside engine.transaction() would leave its events out, so nothing is "
                "stored: commit after the block"
            )
        staging.place(connection.connection.driver_connection)
    except BaseException:
        # SQLAlchemy takes it that a commit which failed has ended the transaction.
        connection.connection.rollback()
        raise
