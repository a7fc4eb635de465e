"""The moments for which Django has no signal: a commit, a flush, and a test database's end."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol

from django.db.backends.base.base import BaseDatabaseWrapper

from erstwhile.infrastructure.store import staging


class _Flushable(Protocol):
    def flush(self) -> None: ...


def add(
    connection: BaseDatabaseWrapper,
    engine: Callable[[], _Flushable],
    disconnect: Callable[[], None],
) -> None:
    """Hook into one thread's connection, once."""
    if "commit" in vars(connection):
        return

    def before_commit() -> None:
        if connection.in_atomic_block:
            return  # Django is about to refuse it.
        try:
            staging.place(connection.connection)
        except BaseException:
            # Django would do so only for an error of its own, and else keep the on_commit calls.
            connection.rollback()
            raise

    def before_savepoint() -> None:
        # With autocommit off sqlite3 begins none for it, and its release would be a commit.
        driver = connection.connection
        if connection.in_atomic_block and driver and not driver.in_transaction:
            driver.execute(f"BEGIN {getattr(connection, 'transaction_mode', None) or ''}")

    _around(connection, "commit", before=before_commit)
    if connection.vendor == "sqlite":
        _around(connection, "savepoint", before=before_savepoint)
    # This sets off our trigger, which cannot run inline projections.
    _around(connection, "check_constraints", before=lambda: staging.place(connection.connection))
    _around(connection.ops, "execute_sql_flush", after=lambda: engine().flush())
    # PostgreSQL neither drops nor copies a database that has a connection.
    _around(connection.creation, "destroy_test_db", before=disconnect)
    _around(connection.creation, "clone_test_db", before=disconnect)


def _around(
    owner: object,
    name: str,
    before: Callable[[], object] = tuple,
    after: Callable[[], object] = tuple,
) -> None:
    @wraps(getattr(owner, name))
    def hooked(*args: Any, **options: Any) -> Any:
        before()
        result = getattr(type(owner), name)(owner, *args, **options)
        after()
        return result

    setattr(owner, name, hooked)
