"""Sorts the rows of a log on disk, so that a file of any size imports in flat memory."""

import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import orjson

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store import budget


class LogRow(NamedTuple):
    """A row of a status history. `repeat` counts the rows so far with its id, time and event."""

    line: int
    id: str
    at: int
    event: str
    actor: str | None
    cells: dict[str, str]
    repeat: int = 1


class SortedLog:
    """Rows in time order, ties in file order."""

    def __init__(self, rows: Iterable[LogRow]) -> None:
        # An empty name is a private file that SQLite deletes itself, even after a crash.
        self._db = sqlite3.connect("")
        try:
            self._db.execute("CREATE TABLE rows (line, id, at, event, actor, cells)")
            self._db.executemany(
                "INSERT INTO rows VALUES (?, ?, ?, ?, ?, ?)",
                (
                    (row.line, row.id, row.at, row.event, row.actor, orjson.dumps(row.cells))
                    for row in rows
                ),
            )
            self._db.execute(
                "CREATE TABLE sorted AS SELECT rowid AS row, row_number() OVER "
                "(PARTITION BY id, at, event ORDER BY rowid) AS repeat FROM rows ORDER BY at, rowid"
            )
            counts = self._db.execute("SELECT count(*), count(DISTINCT id) FROM rows")
            events, records = counts.fetchone()
        except BaseException as error:
            self.close()
            if isinstance(error, sqlite3.Error):
                raise StoreError(f"cannot sort the rows in a temporary file: {error}") from error
            raise
        self.events: int = events
        self.records: int = records

    def _rows(self, order: str) -> Iterator[LogRow]:
        sql = (
            "SELECT rows.*, repeat FROM sorted CROSS JOIN rows ON rows.rowid = row "
            f"ORDER BY {order}"
        )
        for line, id, at, event, actor, cells, repeat in self._db.execute(sql):
            yield LogRow(
                line=line,
                id=id,
                at=at,
                event=event,
                actor=actor,
                cells=orjson.loads(cells),
                repeat=repeat,
            )

    def batches(self, size: int) -> Iterator[list[LogRow]]:
        """The rows, up to `size` at a time."""
        return budget.portions(self._rows("sorted.rowid"), _bytes_of, most=size)

    def records_at_a_time(self, size: int) -> Iterator[list[LogRow]]:
        """About `size` rows at a time, such that each record's are all in one batch."""
        batch: list[LogRow] = []
        held = 0
        for _, group in groupby(self._rows("id"), attrgetter("id")):
            batch += (rows := list(group))
            held += sum(map(_bytes_of, rows))
            if len(batch) >= size or held > budget.BYTES:
                yield sorted(batch, key=attrgetter("at", "line"))
                batch, held = [], 0
        yield sorted(batch, key=attrgetter("at", "line"))

    def close(self) -> None:
        """Delete the rows."""
        self._db.close()


def _bytes_of(row: LogRow) -> int:
    return sum(map(len, row.cells.values()))
