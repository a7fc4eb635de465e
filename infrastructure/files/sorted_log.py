"""Sorts the rows of a log on disk, so that a file of any size imports in flat memory."""

import sqlite3
from collections.abc import Collection, Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import orjson

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.files.cells import packed, unpacked
from erstwhile.infrastructure.store import budget

_CLEAR_MAJORITY = 9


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
    """Rows in time order. Ties are in file order, or its reverse if the file runs newest first."""

    def __init__(self, rows: Iterable[LogRow], newest_first: bool | None = False) -> None:
        # An empty name is a private file that SQLite deletes itself, even after a crash.
        self._db = sqlite3.connect("")
        try:
            self._db.execute("CREATE TABLE rows (line, id, at, event, actor, cells)")
            self._db.executemany(
                "INSERT INTO rows VALUES (?, ?, ?, ?, ?, ?)",
                (
                    (row.line, row.id, row.at, row.event, row.actor, _cells_as_json(row))
                    for row in rows
                ),
            )
            self.newest_first = self._runs_backwards() if newest_first is None else newest_first
            ties = "rowid DESC" if self.newest_first else "rowid"
            self._db.execute(
                "CREATE TABLE sorted AS SELECT rowid AS row, row_number() OVER "
                f"(PARTITION BY id, at, event ORDER BY {ties}) AS repeat FROM rows "
                f"ORDER BY at, {ties}"
            )
            self._count()
        except BaseException as error:
            self.close()
            if isinstance(error, sqlite3.Error):
                raise StoreError(f"cannot sort the rows in a temporary file: {error}") from error
            raise

    def _count(self) -> None:
        counts = self._db.execute("SELECT count(*), count(DISTINCT id), max(at) FROM rows")
        self.events: int
        self.records: int
        self.latest: int | None
        self.events, self.records, self.latest = counts.fetchone()

    def _runs_backwards(self) -> bool:
        """The records' own rows must run backwards. One such step alone may be a slip."""
        forwards, backwards = self._steps("PARTITION BY id")
        if forwards or backwards > 1:
            return backwards > _CLEAR_MAJORITY * forwards
        forwards, backwards = self._steps("")
        return backwards > _CLEAR_MAJORITY * forwards

    def _steps(self, partition: str) -> tuple[int, int]:
        """How often time goes forwards from one row to the next, and how often backwards."""
        forwards, backwards = self._db.execute(
            "SELECT total(step > 0), total(step < 0) FROM "
            f"(SELECT at - lag(at) OVER ({partition} ORDER BY rowid) AS step FROM rows)"
        ).fetchone()
        return int(forwards), int(backwards)

    def leave_out(self, lines: Collection[int]) -> None:
        """Drop some rows."""
        sql = "DELETE FROM rows WHERE line IN (SELECT value FROM json_each(?))"
        self._db.execute(sql, [orjson.dumps(list(lines)).decode()])
        self._count()

    def activities(self) -> set[str]:
        """The names in the event column."""
        return {name for (name,) in self._db.execute("SELECT DISTINCT event FROM rows")}

    def _in_order(self, row: LogRow) -> tuple[int, int]:
        return row.at, -row.line if self.newest_first else row.line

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
                cells={name: unpacked(cell) for name, cell in orjson.loads(cells).items()},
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
                yield sorted(batch, key=self._in_order)
                batch, held = [], 0
        yield sorted(batch, key=self._in_order)

    def close(self) -> None:
        """Delete the rows."""
        self._db.close()


def _bytes_of(row: LogRow) -> int:
    return sum(map(len, row.cells.values()))


def _cells_as_json(row: LogRow) -> bytes:
    return orjson.dumps({name: packed(cell) for name, cell in row.cells.items()})
