"""The SQLite store."""

import sqlite3
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, ClassVar

from eventsourcing.sqlite import SQLiteProcessRecorder

from erstwhile.domain.errors import ClaimTaken, Conflict, StoreBusy, StoreError
from erstwhile.infrastructure.batch import Batch, Derived, Row
from erstwhile.infrastructure.database import DuplicateRow, Params
from erstwhile.infrastructure.pool import MemoryPool, Pool
from erstwhile.infrastructure.schema import EVENTS, LOOKUPS, Table
from erstwhile.infrastructure.store import Store

MEMORY = ":memory:"
_SCRATCH = ""  # a private file, which SQLite deletes itself, even after a crash
_VERSION = f"SELECT max(version) FROM {EVENTS} WHERE type = ? AND tenant = ? AND id = ?"
_HOLDER = (
    f"SELECT 1 FROM {LOOKUPS} WHERE type = ? AND name = ? AND closed = 0 AND key = ? "
    "AND tenant = ? AND id <> ?"
)
_LAST = f"SELECT position, recorded_at FROM {EVENTS} ORDER BY position DESC LIMIT 1"
_APPEND = (
    f"INSERT INTO {EVENTS} VALUES ({', '.join(f'?{n}' for n in range(1, 18))}, "
    "CASE WHEN ?18 < 0 THEN ?2 - ?18 - 1 ELSE ?18 END, ?19)"
)


class SQLiteStore(Store, SQLiteProcessRecorder):
    """A store in one file, or in memory."""

    types: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(["text", "decimal", "time", "date"], "TEXT"),
        "int": "INTEGER",
        "bool": "INTEGER",
        "real": "REAL",
    }
    exact_numbers = False

    def __init__(self, path: str, *, create: bool, lock_timeout: float, pool_size: int) -> None:
        if path in (MEMORY, _SCRATCH):
            self.url = self._uri = path
            pool: Pool = MemoryPool(self._connect, lock_timeout)
        else:
            # Absolute, so that later connections survive a change of directory.
            file = Path(path).absolute()
            if not create and not file.exists():
                raise StoreError(f"there is no Erstwhile store at {path}")
            self.url = str(file)
            self._uri = f"{file.as_uri()}?mode={'rwc' if create else 'rw'}"
            pool = Pool(self._connect, pool_size, lock_timeout)
        super().__init__(path, pool, lock_timeout)

    def _connect(self) -> sqlite3.Connection:
        try:
            connection = sqlite3.connect(
                self._uri,
                uri=True,
                timeout=self.lock_timeout,
                isolation_level=None,
                check_same_thread=False,
                cached_statements=256,
            )
        except sqlite3.Error as error:
            raise self._translated(error) from error
        try:
            # FULL syncs the write-ahead log at every commit; fullfsync makes macOS mean it.
            for pragma in ("synchronous = FULL", "fullfsync = ON", "cache_size = -16384"):
                self._execute(connection, f"PRAGMA {pragma}", None)
        except BaseException:
            connection.close()
            raise
        return connection

    def create_table(self) -> None:
        deadline = time.monotonic() + self.lock_timeout
        while True:
            try:
                self.write("PRAGMA journal_mode = WAL")
                break
            except StoreBusy:
                # Two processes that both switch the mode get no wait from the busy handler.
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        super().create_table()

    def _install(self) -> None:
        for action in ("update", "delete"):
            self.write(
                f"CREATE TRIGGER {EVENTS}_no_{action} BEFORE {action} ON {EVENTS} "
                "BEGIN SELECT RAISE(ABORT, 'the Erstwhile log is append-only'); END"
            )

    def append(self, batch: Batch) -> int:
        with self._transaction(write=bool(batch.events)):
            try:
                return self._append(self._pinned.get(), batch)
            except sqlite3.Error as error:
                raise self._translated(error) from error

    def _append(self, connection: sqlite3.Connection, batch: Batch) -> int:
        execute = connection.execute
        for type, tenant, id, expected in batch.checks:
            actual = execute(_VERSION, (type, tenant, id)).fetchone()[0] or 0
            if actual != expected:
                raise Conflict(type, id, expected, actual)
        for claim in batch.claims:
            if execute(_HOLDER, claim).fetchall():
                raise ClaimTaken(*claim[:3])
        last, recorded_at = execute(_LAST).fetchone() or (0, batch.now)
        first: int = last + 1
        if batch.events:
            recorded_at, token = max(recorded_at, batch.now), batch.token
            rows = [
                (position, first, recorded_at, token if position == first else None, *event)
                for position, event in enumerate(batch.events, first)
            ]
            connection.executemany(_APPEND, rows)
            self.write_derived(_placed(batch, first))
        return first

    def has_table(self, name: str) -> bool:
        return bool(self.read("SELECT 1 FROM sqlite_master WHERE name = :name", {"name": name}))

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        self._many(f"INSERT INTO {table} VALUES ({_marks(table)})", rows)

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        self._many(f"INSERT INTO {table} VALUES ({_marks(table)}) {self._on_conflict(table)}", rows)

    def update(
        self, table: Table, sets: Sequence[str], by: Sequence[str], rows: Sequence[Row]
    ) -> None:
        assignments = ", ".join(f'"{name}" = ?' for name in sets)
        self._many(f"UPDATE {table} SET {assignments} WHERE {_matching(by)}", rows)

    def delete(self, table: Table, keys: Sequence[Row]) -> None:
        self._many(f"DELETE FROM {table} WHERE {_matching(table.key)}", keys)

    def walk(self, sql: str, params: Params) -> list[Row]:
        return self.read(sql, params)

    def analyze(self, table: Table) -> None:
        """Our queries are written for SQLite's plans without statistics."""

    def swap(self, new: str, live: str) -> None:
        self.drop(live)
        # Otherwise a view on the table that was just dropped fails the rename.
        self.write("PRAGMA legacy_alter_table = ON")
        self.write(f"ALTER TABLE {new} RENAME TO {live}")

    def _hold(self, tables: Sequence[Table]) -> None:
        """A read transaction sees the schema of its own moment."""

    def for_each(self, wanted: Mapping[str, str], select: str, table: str, where: str) -> str:
        columns = ", ".join(f"json_extract(value, '$[{i}]') AS {n}" for i, n in enumerate(wanted))
        # CROSS JOIN fixes the order of the loops.
        return (
            f"SELECT {select} FROM (SELECT {columns} FROM json_each(:wanted)) w "
            f"CROSS JOIN {table} WHERE {where}"
        )

    def _many(self, sql: str, rows: Sequence[Row]) -> None:
        connection = self._pinned.get()
        if connection is None:
            with self.locked():
                return self._many(sql, rows)
        try:
            connection.executemany(sql, rows)
        except sqlite3.Error as error:
            raise self._translated(error) from error

    def _execute(self, connection: Any, sql: str, params: Params | None) -> list[Row]:
        try:
            rows: list[Row] = connection.execute(sql, params or ()).fetchall()
        except sqlite3.Error as error:
            raise self._translated(error) from error
        return rows

    def _begin(self, connection: Any, write: bool) -> None:
        # A deferred transaction that turns to writing fails at once instead of waiting.
        self._execute(connection, "BEGIN IMMEDIATE" if write else "BEGIN", None)

    def _lock(self, name: str) -> None:
        """SQLite's one write lock, which `_begin` took, stands for every name."""

    def _is_reusable(self, connection: Any) -> bool:
        if connection.in_transaction:
            connection.rollback()
        return True

    def _options(self, table: Table) -> str:
        return "WITHOUT ROWID" if table.clustered else ""

    def _translated(self, error: sqlite3.Error) -> StoreError:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            return StoreBusy(f"another writer held {self.label} for over {self.lock_timeout:g} s")
        if name in ("SQLITE_CONSTRAINT_UNIQUE", "SQLITE_CONSTRAINT_PRIMARYKEY"):
            return DuplicateRow(f"{self.label}: {error}")
        return StoreError(f"{self.label}: {error}")


def scratch() -> closing[SQLiteStore]:
    """An empty database on disk that vanishes when it is closed."""
    return closing(SQLiteStore(_SCRATCH, create=True, lock_timeout=1, pool_size=1))


def _marks(table: Table) -> str:
    return ", ".join("?" * len(table.columns))


def _matching(columns: Sequence[str]) -> str:
    return " AND ".join(f'"{name}" = ?' for name in columns)


def _placed(batch: Batch, first: int) -> Derived:
    """The batch's derived rows, with its offsets turned into positions."""
    if not batch.opened and not batch.closed:
        return batch
    placed = Derived()
    placed.states, placed.snapshots = batch.states, batch.snapshots
    placed.closed = [(first + until, *rest) for until, *rest in batch.closed]
    placed.opened = [
        (*entry, first + since, since_at, None if until is None else first + until, until_at)
        for *entry, since, since_at, until, until_at in batch.opened
    ]
    return placed
