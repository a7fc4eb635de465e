"""A connection that the host application lends us."""

from collections.abc import Callable
from typing import Any

from erstwhile.domain.errors import DefinitionError

NO_TRANSACTION = "the connection is in autocommit mode with no transaction open: begin one first"


class HostConnection:
    """Stands in for the host's connection, whose own cursors may return rows in another shape."""

    def __init__(self, host: Any, cursor: Callable[[], Any]) -> None:
        self.host = host
        self.given_back = False
        self._cursor = cursor

    def cursor(self) -> Any:
        """A cursor like those of our own connections."""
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
        return bool(self.host.closed)
