"""The SQLite store."""

import os
import sqlite3
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from secrets import token_hex
from typing import Any

from erstwhile.domain.errors import Conflict, Miswired, StoreBusy, StoreError
from erstwhile.infrastructure.hosts.host import NO_TRANSACTION, Host, HostConnection
from erstwhile.infrastructure.store.base import NoStore, Store
from erstwhile.infrastructure.store.batch import Batch, Behind
from erstwhile.infrastructure.store.database import (
    DuplicateRow,
    NoSuchTable,
    NotPermitted,
    Overflow,
    Params,
    in_doubt,
    require_version,
)
from erstwhile.infrastructure.store.dialect import SQLITE
from erstwhile.infrastructure.store.log import MARK, RECORD_MARK
from erstwhile.infrastructure.store.pool import BorrowingPool, MemoryPool, Pool
from erstwhile.infrastructure.store.rows import STATE_KIND, Row
from erstwhile.infrastructure.store.schema import (
    DERIVED,
    EVENTS,
    GENERATIONS,
    LOOKUPS,
    META,
    OUTBOX,
    Table,
)
from erstwhile.infrastructure.store.sqlite import connecting, writing
from erstwhile.infrastructure.store.sqlite.admin import APPEND_ONLY, ZEROES, SQLiteAdmin
from erstwhile.infrastructure.store.sqlite.writing import insert
from erstwhile.infrastructure.store.state_tables import (
    StateRows,
)

_SHARED_MEMORY_MARK = "memory"
_LAST = f"SELECT position, recorded_at, {MARK} FROM {EVENTS} ORDER BY position DESC LIMIT 1"
_VERSION = (
    f"SELECT version, {RECORD_MARK} FROM {EVENTS} WHERE type = ? AND tenant = ? AND id = ? "
    "ORDER BY version DESC LIMIT 1"
)
_HOLDERS = (
    f"SELECT count(*) FROM {LOOKUPS} WHERE generation = ? AND name = ? AND closed = 0 AND key = ? "
    "AND tenant = ?"
)
_CURRENT_OF_TYPE = f"kind = '{STATE_KIND}' AND name = ? AND checkpoint IS NULL"
_CURRENT = f"SELECT id FROM {GENERATIONS} WHERE {_CURRENT_OF_TYPE}"
_LEAVE_BEHIND = f"UPDATE {GENERATIONS} SET checkpoint = ? WHERE {_CURRENT_OF_TYPE} AND id <> ?"
_NEW_EVENTS = Table(
    EVENTS.name, {name: kind for name, kind in EVENTS.columns.items() if name != "erasure"}, ()
)
_APPEND = f"INSERT INTO {EVENTS} VALUES ({'?, ' * len(_NEW_EVENTS.columns)}NULL)"
_LEAST_VERSION = (3, 38)
_ADVICE = {
    "SQLITE_CANTOPEN": "; does its folder exist, and may you write there?",
    "SQLITE_READONLY": "; the file and its folder must both be writable",
    "SQLITE_IOERR": "; is the disk full?",
}


class SQLiteStore(Store):
    """A store in one file, or in memory."""

    sql = SQLITE
    drops_at_once = False

    def __init__(self, path: str, *, create: bool, lock_timeout: float, pool_size: int) -> None:
        self._creates, self._pool_size = create, pool_size
        super().__init__(path, MemoryPool(self._connect, lock_timeout), lock_timeout)
        self.admin = SQLiteAdmin(self)
        require_version(self, "SQLite", sqlite3.sqlite_version_info, _LEAST_VERSION)
        self.point_at(path)

    def point_at(self, url: str) -> None:
        self._location = location = connecting.location_of(url, create=self._creates)
        if location.file and not self._creates and not location.file.exists():
            raise NoStore(url)
        self.url, self.label, self.is_in_memory = location.url, url, not location.file
        self._file: tuple[int, int] | None = None  # its device and inode, once it is open
        self._pool.close()
        if location.file:
            self._pool = Pool(self._connect, self._pool_size, self.lock_timeout)
        else:
            self._pool = MemoryPool(self._connect, self.lock_timeout)

    def borrow_connections(self, borrow: Callable[[], sqlite3.Connection]) -> None:
        """Make no connection, and use those of a framework, which are in autocommit mode."""
        self._pool = BorrowingPool(borrow)

    def open(self, *, create: bool) -> None:
        super().open(create=create)
        if self._location.file:
            self._file = self._identity()
            # A backup may have lost it. A file that cannot be written has no need of it.
            if not self.is_joined() and self.value("PRAGMA journal_mode") != "wal":
                with suppress(NotPermitted):
                    self._use_write_ahead_log()
        elif self._location.is_shared_memory and self._pool.has_own_connections:
            # It has no file by which to tell that a host's connection is to the same database.
            self._mark = self.setting(_SHARED_MEMORY_MARK) or token_hex(8)
            self.set_setting(_SHARED_MEMORY_MARK, self._mark)

    def _identity(self) -> tuple[int, int] | None:
        try:
            found = os.stat(self.url)
        except FileNotFoundError:
            return None
        return found.st_dev, found.st_ino

    def _require_same_file(self) -> None:
        """Our connections would go on writing to a file that nobody else can open."""
        if self._file is not None and self._identity() != self._file:
            raise StoreError(
                f"{self.label} was moved, deleted or replaced while it was open: close every "
                "engine on it before you put another file in its place"
            )

    def _connect(self) -> sqlite3.Connection:
        try:
            connection = sqlite3.connect(
                self._location.uri,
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
            for pragma in ("synchronous = FULL", "fullfsync = ON", "cache_size = -16384", ZEROES):
                self._execute(connection, f"PRAGMA {pragma}", None)
        except BaseException:
            connection.close()
            raise
        return connection

    def create_tables(self) -> None:
        if self.read("PRAGMA encoding") != [("UTF-8",)]:
            raise StoreError(f"{self.label} is not in UTF-8, so its text would sort otherwise")
        if not self.is_joined():
            self._use_write_ahead_log()
        super().create_tables()

    def _use_write_ahead_log(self) -> None:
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

    def append(self, batch: Batch) -> int:
        # The transaction is spelt out, because context managers would be a tenth of a command.
        outer = self._pinned.get()
        connection = outer or self._pool.take()
        pin = self._pinned.set(connection)
        try:
            if outer is not None:
                with self._transaction(write=True):
                    return self._append(connection, batch)
            self._begin(connection, write=bool(batch.events))
            first = self._append(connection, batch)
            connection.execute("COMMIT")
            return first
        except sqlite3.Error as error:
            raise self._translated(error) from error
        finally:
            self._pinned.reset(pin)
            if outer is None:
                self._release(connection)

    def _append_pinned(self, batch: Batch) -> int:
        try:
            return self._append(self._pinned.get(), batch)
        except sqlite3.Error as error:
            raise self._translated(error) from error

    def _append(self, connection: sqlite3.Connection, batch: Batch) -> int:
        execute = connection.execute
        for record, expected in batch.versions.items():
            actual = execute(_VERSION, record).fetchone() or (0, 0)
            if actual != expected:
                (version_read, _), (version, _) = expected, actual
                raise Conflict(record.type, record.id, version_read, version)
        last, recorded_at, batch.follows = execute(_LAST).fetchone() or (0, batch.now, 0)
        overtaken = []
        for type, generation in batch.generations.items():
            current = execute(_CURRENT, (type,)).fetchall()
            if current != [(generation,)]:
                if generation and (generation,) not in current:
                    raise Behind
                overtaken.append((last, type, generation))
        for claim in batch.claims:
            *key, leaving = claim
            (holders,) = execute(_HOLDERS, key).fetchone()
            if holders > leaving:
                raise batch.claim_taken(claim)
        first: int = last + 1
        if not batch.events:
            return first
        # Nothing is written until every check has passed, so one that fails needs no rollback.
        for others in overtaken:
            execute(_LEAVE_BEHIND, others)
        batch.now = max(recorded_at, batch.read_clock()) if last else batch.read_clock()
        opening, *rest = batch.events
        execute(_APPEND, (first, first, batch.now, batch.token, *opening))
        if rest:
            rest = [event if event.cause is None else event.placed(first) for event in rest]
            insert(connection, _NEW_EVENTS, rest, (first, batch.now, batch.token), first=first + 1)
        for states in batch.states:
            writing.write_states(connection, states.tables, states.placed(first))
        if batch.derives_only_state():
            return first
        self.write_derived(batch.placed(first))
        if batch.outbox:
            entries = [entry._replace(position=first + entry.position) for entry in batch.outbox]
            self.insert(OUTBOX, entries)
        return first

    def write_states(self, states: StateRows) -> None:
        with self._connection() as connection:
            writing.write_states(connection, states.tables, states.placed())

    def stream(self, sql: str, params: Params, size: int) -> Generator[list[Row], None, None]:
        try:
            with closing(self._pinned.get().execute(sql, params)) as cursor:
                while rows := cursor.fetchmany(size):
                    yield rows
        except sqlite3.Error as error:
            raise self._translated(error) from error

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        with self._connection() as connection:
            insert(connection, table, rows)

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        into = f"INSERT INTO {table} ({table.names})"
        self._many(f"{into} VALUES ({_marks(table)}) {self._on_conflict(table)}", rows)

    def update(
        self, table: Table, sets: Sequence[str], by: Sequence[str], rows: Sequence[Row]
    ) -> None:
        assignments = ", ".join(f'"{name}" = ?' for name in sets)
        self._many(f"UPDATE {table} SET {assignments} WHERE {_matching(by)}", rows)

    def delete(self, table: Table, keys: Sequence[Row], where: str = "") -> None:
        self._many(f"DELETE FROM {table} WHERE {_matching(table.key)} AND {where or 1}", keys)

    def walk(self, sql: str, params: Params) -> list[Row]:
        return self.read(sql, params)

    def is_held(self, lock: str) -> bool:
        return False  # Whoever asks holds the one lock that there is.

    def is_replica(self) -> bool:
        return False

    def share(self, name: str) -> None:
        """Every transaction has a snapshot."""

    def lock_shared(self, name: str) -> None:
        """The one write lock is held."""

    def _can_write_beside_host(self) -> bool:
        return False  # The host holds the one write lock, or would lose its snapshot.

    def _hold(self, tables: Sequence[Table]) -> None:
        """A read transaction sees the schema of its own moment."""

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

    def wrapped(self, host: Host) -> HostConnection:
        return connecting.wrapped(host)

    def require_joinable(self, borrowed: HostConnection) -> None:
        if not self._is_reached_by(borrowed):
            raise Miswired(f"the connection is not to the store's file, {self.label}")
        driver = borrowed.host.driver
        if not driver.in_transaction:
            if driver.isolation_level is None or getattr(driver, "autocommit", 0) is True:
                raise Miswired(NO_TRANSACTION)
            # The driver would begin it only at the host's first write.
            self._begin(borrowed, write=True)

    def _is_reached_by(self, borrowed: HostConnection) -> bool:
        main = "SELECT file FROM pragma_database_list WHERE name = 'main'"
        [(file,)] = self._execute(borrowed, main, None)
        if not isinstance(file, str):
            raise Miswired("the connection must return text as str: reset its text_factory")
        if self._location.file:
            return bool(file) and self._location.file.samefile(file)
        if file or not self._location.is_shared_memory:
            return False
        with suppress(NoSuchTable), self.lent(borrowed.host):
            return not self._pool.has_own_connections or (
                self.setting(_SHARED_MEMORY_MARK) == self._mark
            )
        return False

    def expect_writes(self) -> None:
        # A transaction that has only read so far cannot wait for the lock once it has a snapshot.
        if (host := self.host()) and host.locks_early:
            self.write(f"DELETE FROM {META} WHERE 0")

    def _begin(self, connection: Any, write: bool) -> None:
        # A deferred transaction that turns to writing fails at once instead of waiting.
        self._require_same_file()
        begin, wait = "BEGIN IMMEDIATE" if write else "BEGIN", self._wait.get()
        if wait == self.lock_timeout:
            self._execute(connection, begin, None)
            return
        self._execute(connection, f"PRAGMA busy_timeout = {wait * 1000:.0f}", None)
        try:
            self._execute(connection, begin, None)
        finally:
            self._execute(connection, f"PRAGMA busy_timeout = {self.lock_timeout * 1000:.0f}", None)

    def take_lock(self, name: str) -> None:
        """SQLite's one write lock, which `_begin` took, stands for every name."""

    def _is_reusable(self, connection: Any) -> bool:
        if connection.in_transaction:
            connection.rollback()
        return True

    def _translated(self, error: sqlite3.Error) -> StoreError:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith("SQLITE_BUSY") and self.is_joined():
            return StoreBusy(
                f"another writer got to {self.label} first: roll back and try again, and begin "
                'such transactions with BEGIN IMMEDIATE (in Django, transaction_mode="IMMEDIATE")'
            )
        if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            return StoreBusy(f"another writer held {self.label} for over {self.lock_timeout:g} s")
        if (
            name in ("SQLITE_CONSTRAINT_UNIQUE", "SQLITE_CONSTRAINT_PRIMARYKEY")
            or str(error) == APPEND_ONLY
        ):
            return DuplicateRow(f"{self.label}: {error}")
        if name.endswith("_FSYNC"):  # The commit was written, and a recovery may find it.
            return in_doubt(error)
        if str(error).startswith("no such table"):
            return NoSuchTable(f"{self.label}: {error}")
        if str(error) == "integer overflow":
            return Overflow(f"{self.label}: {error}")
        advice = next((text for code, text in _ADVICE.items() if name.startswith(code)), "")
        kind = NotPermitted if name.startswith("SQLITE_READONLY") else StoreError
        return kind(f"{self.label}: {error}{advice}")


def scratch() -> closing[SQLiteStore]:
    """A database on disk for derived rows, which vanishes when it is closed."""
    store = SQLiteStore(connecting.SCRATCH, create=True, lock_timeout=1, pool_size=1)
    for table in DERIVED:
        store.admin.create(table)
    return closing(store)


def _marks(table: Table) -> str:
    return ", ".join("?" * len(table.columns))


def _matching(columns: Sequence[str]) -> str:
    return " AND ".join(f'"{name}" = ?' for name in columns)
