"""The SQLite store."""

import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

from eventsourcing.sqlite import SQLiteProcessRecorder

from erstwhile.domain.errors import ClaimTaken, Conflict, InvalidInput, StoreBusy, StoreError
from erstwhile.infrastructure.batch import Batch, Row
from erstwhile.infrastructure.database import DuplicateRow, Params
from erstwhile.infrastructure.guest import NO_TRANSACTION, Guest
from erstwhile.infrastructure.pool import MemoryPool, Pool
from erstwhile.infrastructure.schema import EVENTS, LOOKUPS, OUTBOX, STATE, Table
from erstwhile.infrastructure.store import NoStore, Store

MEMORY = ":memory:"
_SCRATCH = ""  # a private file, which SQLite deletes itself, even after a crash
_LAST = f"SELECT position, recorded_at FROM {EVENTS} ORDER BY position DESC LIMIT 1"
_VERSION = f"SELECT max(version) FROM {EVENTS} WHERE type = ? AND tenant = ? AND id = ?"
_HOLDER = (
    f"SELECT 1 FROM {LOOKUPS} WHERE type = ? AND name = ? AND closed = 0 AND key = ? "
    "AND tenant = ? AND id <> ?"
)
# SQLite gives a row with no position the next one.
_EVENT = f"(NULL, {', '.join('?' * 18)})"
_APPEND = f"INSERT INTO {EVENTS} VALUES {_EVENT}"
_ADVICE = {
    "SQLITE_CANTOPEN": "; does its folder exist, and may you write there?",
    "SQLITE_READONLY": "; the file and its folder must both be writable",
    "SQLITE_IOERR": "; is the disk full?",
}
_ROWS_AT_ONCE = 64
# Without the indexed columns, whose mere mention would write a page of their index.
_STAY = (
    f"UPDATE {STATE} SET version = ?4, at = ?7, since = ?8, snapshot_version = ?9, "
    "snapshot_at = ?10, spent = ?11, data = ?12, fingerprint = ?13, checksum = ?14 "
    "WHERE type = ?1 AND tenant = ?2 AND id = ?3 AND state = ?5 AND workspace = ?6"
)


class SQLiteStore(Store, SQLiteProcessRecorder):
    """A store in one file, or in memory."""

    types: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(["text", "decimal", "time", "date"], "TEXT"),
        "int": "INTEGER",
        "bool": "INTEGER",
        "real": "REAL",
        "blob": "BLOB",
    }
    exact_numbers = False
    locator = "instr"

    def __init__(self, path: str, *, create: bool, lock_timeout: float, pool_size: int) -> None:
        if path in (MEMORY, _SCRATCH):
            self.url = self._uri = path
            pool: Pool = MemoryPool(self._connect, lock_timeout)
        else:
            # Absolute, so that later connections survive a change of directory.
            file = Path(path).absolute()
            if not create and not file.exists():
                raise NoStore(path)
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
        if self.read("PRAGMA encoding") != [("UTF-8",)]:
            raise StoreError(f"{self.label} is not in UTF-8, so its text would sort otherwise")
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
        # The transaction is spelt out, because context managers would be a tenth of a command.
        outer = self._pinned.get()
        connection = outer or self._pool.take()
        pin = self._pinned.set(connection)
        try:
            if outer is not None:
                with self._transaction(write=True):
                    return self._append(connection, batch)
            connection.execute("BEGIN IMMEDIATE" if batch.events else "BEGIN")
            first = self._append(connection, batch)
            connection.execute("COMMIT")
            return first
        except sqlite3.Error as error:
            raise self._translated(error) from error
        finally:
            self._pinned.reset(pin)
            if outer is None:
                self._release(connection)

    def _append(self, connection: sqlite3.Connection, batch: Batch) -> int:
        execute, events = connection.execute, batch.events
        for type, tenant, id, expected in batch.checks:
            actual = execute(_VERSION, (type, tenant, id)).fetchone()[0] or 0
            if actual != expected:
                raise Conflict(type, id, expected, actual)
        for claim in batch.claims:
            if execute(_HOLDER, claim).fetchall():
                raise ClaimTaken(*claim[:3])
        last, recorded_at = execute(_LAST).fetchone() or (0, batch.now)
        first: int = last + 1
        if not events:
            return first
        batch.now = max(recorded_at, batch.now)
        shared = (first, batch.now)
        execute(_APPEND, (*shared, batch.token, *events[0]))
        if len(events) > 1:
            rest = [row if row[13] is None else _caused(row, first) for row in events[1:]]
            _insert(connection, EVENTS, rest, (None, *shared, None))
        elif batch.is_simple() and execute(_STAY, batch.states[0]).rowcount:
            return first
        self.write_derived(batch.placed(first))
        if batch.outbox:
            self.insert(OUTBOX, [(first + offset, *rest) for offset, *rest in batch.outbox])
        return first

    def columns(self, table: str) -> set[str]:
        sql = "SELECT name FROM pragma_table_info(:table)"
        return {row[0] for row in self.read(sql, {"table": table})}

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        with self._connection() as connection:
            _insert(connection, table, rows)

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

    def _listed(self, columns: Mapping[str, str], param: str) -> str:
        named = ", ".join(f"json_extract(value, '$[{i}]') AS {n}" for i, n in enumerate(columns))
        return f"SELECT {named} FROM json_each({param})"

    def nested(self, outer: str, select: str, table: str, where: str) -> str:
        # CROSS JOIN fixes the order of the loops.
        return f"SELECT {select} FROM ({outer}) w CROSS JOIN {table} WHERE {where}"

    def _many(self, sql: str, rows: Sequence[Row]) -> None:
        with self._connection() as connection:
            connection.executemany(sql, rows)

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        with nullcontext() if self._pinned.get() else self.locked():
            try:
                yield self._pinned.get()
            except sqlite3.Error as error:
                raise self._translated(error) from error

    def _execute(self, connection: Any, sql: str, params: Params | None) -> list[Row]:
        try:
            rows: list[Row] = connection.execute(sql, params or ()).fetchall()
        except sqlite3.Error as error:
            raise self._translated(error) from error
        return rows

    def _guest(self, connection: Any) -> Guest:
        if not isinstance(connection, sqlite3.Connection):
            raise InvalidInput(f"this store joins a sqlite3.Connection, not {type(connection)}")

        def cursor() -> sqlite3.Cursor:
            made = connection.cursor()
            made.row_factory = None
            return made

        guest = Guest(connection, cursor)
        file = self._execute(guest, "PRAGMA database_list", None)[0][2]
        if not isinstance(file, str):
            raise InvalidInput("the connection must return text as str: reset its text_factory")
        if not file or self.url in (MEMORY, _SCRATCH) or not Path(file).samefile(self.url):
            raise InvalidInput(f"the connection is not to the store's file, {self.label}")
        if not connection.in_transaction:
            if connection.isolation_level is None or getattr(connection, "autocommit", 0) is True:
                raise InvalidInput(NO_TRANSACTION)
            # The driver would begin it only at the host's first write.
            self._begin(guest, write=True)
        return guest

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
        if name.startswith("SQLITE_BUSY") and self.is_joined():
            return StoreBusy(f"another writer got to {self.label} first: roll back and try again")
        if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            return StoreBusy(f"another writer held {self.label} for over {self.lock_timeout:g} s")
        if name in ("SQLITE_CONSTRAINT_UNIQUE", "SQLITE_CONSTRAINT_PRIMARYKEY"):
            return DuplicateRow(f"{self.label}: {error}")
        advice = next((text for code, text in _ADVICE.items() if name.startswith(code)), "")
        return StoreError(f"{self.label}: {error}{advice}")


def scratch() -> closing[SQLiteStore]:
    """An empty database on disk that vanishes when it is closed."""
    return closing(SQLiteStore(_SCRATCH, create=True, lock_timeout=1, pool_size=1))


def _insert(
    connection: sqlite3.Connection, table: Table, rows: Sequence[Row], shared: Row = ()
) -> None:
    """Insert rows that all begin with the values in `shared`.

    Many rows go in each statement, a column that is the same in all is bound once, and NULL is
    not bound at all: the driver's work for each value is most of the cost of an insert.
    """
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[start : start + _ROWS_AT_ONCE]
        shape: list[bool | None] = []
        params: list[Any] = []
        for values in (*zip(shared), *zip(*chunk, strict=True)):
            varies = values.count(values[0]) < len(values)
            shape.append(True if varies else None if values[0] is None else False)
            params += values if varies else values[: values[0] is not None]
        connection.execute(_insertion(table.name, tuple(shape), len(chunk)), params)


@lru_cache(maxsize=256)
def _insertion(table: str, shape: tuple[bool | None, ...], rows: int) -> str:
    columns, used = [], 0
    for varies in shape:
        if varies is None:
            columns.append(["NULL"] * rows)
        else:
            columns.append([f"?{used + 1 + row * varies}" for row in range(rows)])
            used += rows if varies else 1
    values = ", ".join(f"({', '.join(row)})" for row in zip(*columns, strict=True))
    # OR FAIL spares a statement journal. After any error the whole transaction is rolled back.
    return f"INSERT OR FAIL INTO {table} VALUES {values}"


def _caused(event: Row, first: int) -> Row:
    return event if event[13] > 0 else (*event[:13], first - event[13] - 1, event[14])


def _marks(table: Table) -> str:
    return ", ".join("?" * len(table.columns))


def _matching(columns: Sequence[str]) -> str:
    return " AND ".join(f'"{name}" = ?' for name in columns)
