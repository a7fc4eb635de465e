"""An engine that lives in one of Django's databases, and follows Django's connection to it."""

import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import django
from django.core import mail
from django.db import DEFAULT_DB_ALIAS, connections, transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from erstwhile.django import config, databases
from erstwhile.domain.errors import DefinitionError, StoreError
from erstwhile.domain.model.running import Transaction
from erstwhile.engine import Engine
from erstwhile.infrastructure.hosts.host import Host, HostConnection, Savepoints, tell_if_savepoint
from erstwhile.infrastructure.store.base import NoStore, OldFormat
from erstwhile.infrastructure.store.sqlite.store import SQLiteStore
from erstwhile.runtime.registry import Declared


class DjangoHost(Host):
    """One connection's transactions, one after the other."""

    announces_commit = True
    locks_early = True

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        super().__init__(connection.connection)
        self._connection = connection

    @property
    def may_stage(self) -> bool:  # type: ignore[override]
        """A test's transaction never commits, and holds up nobody."""
        blocks = getattr(self._connection, "atomic_blocks", ())
        return not (blocks and blocks[0]._from_testcase)  # noqa: SLF001 (Django offers no other)

    @property
    def after_commit(self) -> Callable[[Callable[[], None]], None] | None:  # type: ignore[override]
        """Django has none where the application commits by hand."""
        connection = self._connection
        is_managed = connection.in_atomic_block and connection.commit_on_exit
        return connection.on_commit if is_managed else None

    def telling(self, savepoints: Savepoints) -> AbstractContextManager[object]:
        def execute(run: Callable[..., Any], sql: str, *rest: Any) -> Any:
            result = run(sql, *rest)
            tell_if_savepoint(savepoints, sql)
            return result

        return self._connection.execute_wrapper(execute)


APP = f"{__name__}:in_another_process"
_WHERE = ("NAME", "HOST", "PORT", "USER")


def in_another_process(url: str) -> Engine:
    """The same engine, for a part of a rebuild."""
    django.setup()
    return Engine(url, config.types(), **_options())


def _options() -> dict[str, Any]:
    return databases.options_of(connections[config.alias()]) | config.options()


class _RolledBack(Exception):
    """Django has marked the transaction for a rollback."""


class DjangoEngine(Engine):
    """It opens the store at its first statement, and again if Django turns to another database.

    So listeners and handlers that are added at start-up are still there in the test database.
    """

    def __init__(self, types: Iterable[Declared]) -> None:
        config.require_known_keys()
        self._alias = config.alias()
        self._opening = threading.RLock()
        self._is_opening = self._has_migrated = self._awaits_test_database = False
        self._opened_at: tuple[object, ...] | None = None
        self._borrowed = threading.local()
        super().__init__(databases.url_of(connections[self._alias]), types, **_options())

    def _start(self) -> None:
        self.internals.store.follow(self._transaction_in_use)
        self.internals.types.adopt_when_needed(self.internals.store.is_joined)
        self.internals.deliveries.around_each = _like_a_request

    def close(self) -> None:
        """Stop any worker threads, and close the connections. A later call opens new ones."""
        self.internals.worker.stop_threads()
        self.internals.store.disconnect()

    @contextmanager
    def transaction(
        self, *, connection: object = None, session: object = None
    ) -> Iterator[Transaction]:
        """As `Engine.transaction`. It is an `atomic()` block too."""
        if connection is not None or session is not None:
            with super().transaction(connection=connection, session=session) as running:
                yield running
            return
        with suppress(_RolledBack), transaction.atomic(self._alias), super().transaction() as own:
            yield own
            if connections[self._alias].needs_rollback:
                raise _RolledBack

    def rebuild(
        self,
        *names: str,
        workers: int = 1,
        executor: Executor | None = None,
        app: str | None = None,
        progress: Callable[[str, int, int], None] | None = None,
    ) -> list[str]:
        """As `Engine.rebuild`. Other processes set Django up before they import the types."""
        self.aim()
        return super().rebuild(
            *names, workers=workers, executor=executor, app=app or APP, progress=progress
        )

    def aim(self) -> None:
        """Have the store's URL name the database that Django now uses, without opening it."""
        connection = connections[self._alias]
        with self._opening:
            if self._opened_at != _where(connection):
                self.internals.store.point_at(databases.url_of(connection))

    def migrate(self) -> None:
        """Create the store, or bring it up to this release's format."""
        self._awaits_test_database = False
        self._open_for(connections[self._alias], create=True)
        self._has_migrated = True

    def note_other_migration(self) -> None:
        """A test runner may set another database up first, while ours is still the real one."""
        self._awaits_test_database = _is_testing() and not self._has_migrated

    def flush(self) -> None:
        """Empty the store, as Django has just emptied its own tables."""
        with suppress(NoStore):
            self.internals.store.admin.empty()
            self.internals.transactions.forget()
            for projection in self.internals.projections.values():
                projection.opened()

    def _transaction_in_use(self) -> HostConnection | None:
        """Every statement asks this first."""
        connection = connections[self._alias]
        if self._awaits_test_database:
            raise DefinitionError(
                f"the test database of {self._alias!r} does not exist yet, so this would reach the "
                "real store: in a migration, use the engine only if schema_editor.connection.alias "
                "is that"
            )
        if self._opened_at != _where(connection):
            self._open_for(connection, create=False)
        if connection.in_atomic_block or (connection.connection and not connection.autocommit):
            return self._joined(connection)
        _require_access_in_tests(connection)
        return None

    def _joined(self, connection: BaseDatabaseWrapper) -> HostConnection:
        connection.validate_no_broken_transaction()
        if connection.connection is None or connection.closed_in_transaction:
            raise StoreError("Django's connection was closed inside an atomic block")
        borrowed: HostConnection | None = getattr(self._borrowed, "connection", None)
        if borrowed is None or borrowed.host.driver is not connection.connection:
            self._borrowed.connection = borrowed = self.internals.store.wrapped(
                DjangoHost(connection)
            )
        return borrowed

    def _open_for(self, connection: BaseDatabaseWrapper, *, create: bool) -> None:
        store, where = self.internals.store, _where(connection)
        with self._opening:
            if self._is_opening or (self._opened_at == where and not create):
                return
            _require_access_in_tests(connection)
            self._is_opening, self._opened_at = True, None
            try:
                store.point_at(databases.url_of(connection))
                if isinstance(store, SQLiteStore) and store.is_in_memory:
                    store.borrow_connections(self._djangos_connection)
                self.internals.transactions.forget()
                # On SQLite another connection might wait for a lock that Django's holds.
                with nullcontext() if isinstance(store, SQLiteStore) else store.apart():
                    self.internals.open(create=create)
                self._opened_at = where
            except (NoStore, OldFormat) as missing:
                which = "" if self._alias == DEFAULT_DB_ALIAS else f" --database {self._alias}"
                missing.args = (f"{missing}: run `manage.py migrate{which}`",)
                raise
            finally:
                self._is_opening = False

    def _djangos_connection(self) -> sqlite3.Connection:
        connection = connections[self._alias]
        connection.ensure_connection()
        driver: sqlite3.Connection = connection.connection
        return driver


def _where(connection: BaseDatabaseWrapper) -> tuple[Any, ...]:
    return tuple(map(connection.settings_dict.get, _WHERE))


def _is_testing() -> bool:
    return hasattr(mail, "outbox")


def _require_access_in_tests(connection: BaseDatabaseWrapper) -> None:
    """A test that has not asked for a database would otherwise write to the real one."""
    if _is_testing() and threading.current_thread() is threading.main_thread():
        connection.cursor().close()


@contextmanager
def _like_a_request() -> Iterator[None]:
    """An effect may use the ORM, whose connections Django looks after only around requests."""
    _close_old_connections()
    try:
        yield
    finally:
        _close_old_connections()


def _close_old_connections() -> None:
    for connection in connections.all(initialized_only=True):
        if not connection.in_atomic_block and connection.autocommit:
            connection.close_if_unusable_or_obsolete()
