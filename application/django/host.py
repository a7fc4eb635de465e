"""Django's transaction, as a store joins it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

from erstwhile.infrastructure.hosts.host import Host, Savepoints, tell_if_savepoint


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
