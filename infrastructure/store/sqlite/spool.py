"""Rows in a private file, which SQLite sorts in bounded memory and deletes itself."""

import sqlite3
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store.rows import Row


class Spool:
    """Rows are added, and then read once."""

    def __init__(self, width: int) -> None:
        self.columns = [f"c{number}" for number in range(width)]
        self._connection = sqlite3.connect("", check_same_thread=False)
        self.close = weakref.finalize(self, self._connection.close)
        self._connection.execute(f"CREATE TABLE spool ({', '.join(self.columns)})")

    def add(self, rows: Sequence[Row]) -> None:
        """Some more rows."""
        marks = ", ".join("?" * len(self.columns))
        with _translated():
            self._connection.executemany(f"INSERT INTO spool VALUES ({marks})", rows)

    def read(self, width: int, order_by: str, size: int) -> Iterator[list[Row]]:
        """The first `width` columns of the rows, `size` rows at a time."""
        sql = f"SELECT {', '.join(self.columns[:width])} FROM spool ORDER BY {order_by}"
        with _translated():
            cursor = self._connection.execute(sql)
            while rows := cursor.fetchmany(size):
                yield rows


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise StoreError(f"a temporary file failed: {error}; is its disk full?") from error
