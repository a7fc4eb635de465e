"""The PostgreSQL store."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from importlib.resources import files
from typing import Any, ClassVar

import orjson
import psycopg
from eventsourcing.postgres import PostgresProcessRecorder
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus
from psycopg.rows import tuple_row
from psycopg.types.numeric import Int8BinaryDumper

from erstwhile.domain.errors import (
    ClaimTaken,
    Conflict,
    InvalidInput,
    StoreBusy,
    StoreError,
    StoreUnavailable,
)
from erstwhile.infrastructure.batch import Batch, Row
from erstwhile.infrastructure.database import DuplicateRow, Params, packed
from erstwhile.infrastructure.guest import NO_TRANSACTION, Guest
from erstwhile.infrastructure.pool import Pool
from erstwhile.infrastructure.schema import LOOKUPS, META, Table
from erstwhile.infrastructure.store import SETUP, NeverConnected, Store
from erstwhile.infrastructure.urls import hide_passwords, without_pgbouncer
from erstwhile.infrastructure.watching import Watch

_PARAMETER = re.compile(r"(?<![:\w']):([a-z_]\w*)")
_LISTS = ("checks", "claims", "events", "states", "snapshots", "closed", "opened", "outbox")
# Past so many look-ups, COPY is worth more round trips.
_COPY_FROM = 2000
_APPEND = f"SELECT * FROM erstwhile_append(:wait, :now, :token, :{', :'.join(_LISTS)})"
_SCANS = ("enable_sort", "enable_seqscan", "enable_hashjoin", "enable_mergejoin")
# A statement that follows the lock must see what was committed before it.
_SESSION = "SET default_transaction_isolation = 'read committed'; SET lock_timeout = {}"
_IDENTITY = (
    "SELECT current_setting('transaction_isolation'), pg_postmaster_start_time(), "
    f"current_database(), to_regclass('{META}')::oid"
)
# Without these, a server that has vanished is waited for as long as the system allows.
_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 60_000,
}


class PostgresStore(Store, PostgresProcessRecorder):
    """A store in the first schema of the connection's search path."""

    # Byte order, as in SQLite and in Python, whatever the database's locale.
    types: ClassVar[Mapping[str, str]] = {
        "text": 'text COLLATE "C"',
        "int": "bigint",
        "bool": "boolean",
        "real": "float8",
        "decimal": "numeric",
        "time": "timestamptz",
        "date": "date",
        "blob": "bytea",
    }
    exact_numbers = True
    locator = "strpos"

    def __init__(self, url: str, *, lock_timeout: float, pool_size: int) -> None:
        super().__init__(
            hide_passwords(url), Pool(self._connect, pool_size, lock_timeout), lock_timeout
        )
        self._libpq, self._pooled = without_pgbouncer(url)
        try:
            given = conninfo_to_dict(self._libpq)
        except psycopg.Error:
            # libpq's message quotes the part that it cannot read, which may be the password.
            raise StoreError(f"{self.label} is not a valid PostgreSQL URL") from None
        self.url = url
        self._defaults = {
            name: value
            for name, value in _DEFAULTS.items()
            if name not in given and f"PG{name.upper()}" not in os.environ
        }
        self._identity: list[Any] = []
        self._wait = str(max(1, round(lock_timeout * 1000)))

    def _connect(self) -> psycopg.Connection[Any]:
        options: dict[str, Any] = {**self._defaults, "client_encoding": "utf8"}
        try:
            connection = psycopg.connect(
                self._libpq, autocommit=True, cursor_factory=psycopg.RawCursor, **options
            )
            # One integer type, so that each statement is prepared once.
            connection.adapters.register_dumper(int, Int8BinaryDumper)
            if self._pooled:
                # The next transaction may have another session, so nothing is kept in this one.
                connection.prepare_threshold = None
            else:
                connection.execute(_SESSION.format(self._wait).encode())
        except psycopg.Error as error:
            raise NeverConnected(f"cannot connect to {self.label}: {self._said(error)}") from None
        return connection

    def _install(self) -> None:
        if self.read("SHOW server_encoding")[0][0] not in ("UTF8", "SQL_ASCII"):
            raise StoreError(f"{self.label} cannot hold all of Unicode: use a UTF8 database")
        self.write(files(__package__).joinpath("postgres.sql").read_text())

    def append(self, batch: Batch) -> int:
        if len(batch.opened) < _COPY_FROM:
            return self._append(batch, _LISTS)
        with self._transaction(write=True):
            first = self._append(batch, [name for name in _LISTS if name != "opened"])
            self.insert(LOOKUPS, batch.placed(first).opened)
        return first

    def _append(self, batch: Batch, lists: Sequence[str]) -> int:
        params: dict[str, Any] = {"wait": self._wait, "now": batch.now, "token": batch.token}
        for name in _LISTS:
            rows = getattr(batch, name)
            params[name] = packed(rows) if rows and name in lists else None
        [(first, recorded_at, failed)] = self.write(_APPEND, params)
        if failed is None:
            batch.now = recorded_at
            return int(first)
        match orjson.loads(failed):
            case [type, _, id, int(expected), actual]:
                raise Conflict(type, id, expected, actual)
            case claim:
                raise ClaimTaken(*claim[:3])

    def columns(self, table: str) -> set[str]:
        sql = (
            "SELECT attname FROM pg_attribute JOIN pg_class ON oid = attrelid "
            "WHERE relname = :table AND pg_table_is_visible(oid) AND attnum > 0"
        )
        return {row[0] for row in self.read(sql, {"table": table})}

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        connection = self._pinned.get()
        if connection is None:
            with self._transaction(write=True):
                return self.insert(table, rows)
        try:
            with connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
        except psycopg.Error as error:
            raise self._translated(connection, error) from error

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        given = self._unpacked(list(table.columns.values()))
        self.write(f"INSERT INTO {table} {given} {self._on_conflict(table)}", _wanted(rows))

    def update(
        self, table: Table, sets: Sequence[str], by: Sequence[str], rows: Sequence[Row]
    ) -> None:
        given = self._unpacked([table.columns[name] for name in (*sets, *by)])
        pairs = [f'"{name}" = w.c{i}' for i, name in enumerate((*sets, *by))]
        self._by_index(
            f"UPDATE {table} SET {', '.join(pairs[: len(sets)])} FROM ({given}) w "
            f"WHERE {' AND '.join(pairs[len(sets) :])}",
            _wanted(rows),
        )

    def delete(self, table: Table, keys: Sequence[Row]) -> None:
        given = self._unpacked([table.columns[name] for name in table.key])
        match = " AND ".join(f'"{name}" = w.c{i}' for i, name in enumerate(table.key))
        self._by_index(f"DELETE FROM {table} USING ({given}) w WHERE {match}", _wanted(keys))

    def walk(self, sql: str, params: Params) -> list[Row]:
        return self._by_index(sql, params)

    def _by_index(self, sql: str, params: Params) -> list[Row]:
        """Without statistics, as on a table that has just been filled, the planner would scan."""
        with self._transaction(write=False):
            self.write("; ".join(f"SET LOCAL {setting} = off" for setting in _SCANS))
            rows = self.write(sql, params)
            self.write("; ".join(f"SET LOCAL {setting} TO DEFAULT" for setting in _SCANS))
        return rows

    def analyze(self, table: Table) -> None:
        self.write(f"ANALYZE {table}")

    def swap(self, new: str, live: str) -> None:
        self.write("SELECT erstwhile_swap(:new, :live)", {"new": new, "live": live})

    def _hold(self, tables: Sequence[Table]) -> None:
        # Before the first query fixes the moment, at which a newer table would be half-built.
        if tables:
            self.write(f"LOCK {', '.join(map(str, tables))} IN ACCESS SHARE MODE")

    def watch(self) -> Watch:
        return _Listener(self, self._connect)

    def _listed(self, columns: Mapping[str, str], param: str) -> str:
        given = self._unpacked(list(columns.values()), param)
        return f"SELECT * FROM ({given}) given({', '.join(columns)})"

    def nested(self, outer: str, select: str, table: str, where: str) -> str:
        # OFFSET 0 keeps the planner from turning the loop into a scan of the whole table.
        inner = f"SELECT {select} FROM {table} WHERE {where} OFFSET 0"
        return f"SELECT found.* FROM ({outer}) w, LATERAL ({inner}) found"

    def _unpacked(self, kinds: Sequence[str], param: str = ":wanted") -> str:
        columns = (f"(r->>{i})::{self.types[k.rstrip('?')]} AS c{i}" for i, k in enumerate(kinds))
        return f"SELECT {', '.join(columns)} FROM jsonb_array_elements({param}) r"

    def _execute(self, connection: Any, sql: str, params: Params | None) -> list[Row]:
        try:
            cursor = connection.cursor()
            if params is None:
                cursor.execute(sql, prepare=False)
            else:
                numbered, names = _numbered(sql)
                cursor.execute(numbered, [params[name] for name in names])
            return [] if cursor.rownumber is None else cursor.fetchall()
        except psycopg.Error as error:
            raise self._translated(connection, error) from error

    def _guest(self, connection: Any) -> Guest:
        if not isinstance(connection, psycopg.Connection):
            raise InvalidInput(f"this store joins a psycopg.Connection, not {type(connection)}")
        if connection.autocommit and self._is_reusable(connection):
            raise InvalidInput(NO_TRANSACTION)

        def cursor() -> psycopg.RawCursor[Row]:
            made = psycopg.RawCursor(connection, row_factory=tuple_row)
            made.adapters.register_dumper(int, Int8BinaryDumper)
            return made

        guest = Guest(connection, cursor)
        [(isolation, *identity)] = self._execute(guest, _IDENTITY, None)
        if identity != self._identity:
            self._identity = [*self.read(_IDENTITY)[0][1:]]
        if identity != self._identity:
            raise InvalidInput(f"the connection does not reach the store's tables, at {self.label}")
        if isolation != "read committed":
            raise InvalidInput(
                f"a {isolation} transaction cannot see the newest events: use READ COMMITTED"
            )
        return guest

    def _begin(self, connection: Any, write: bool) -> None:
        begin = "BEGIN ISOLATION LEVEL " + ("READ COMMITTED" if write else "REPEATABLE READ")
        self._execute(
            connection, f"{begin}; SET LOCAL lock_timeout = {self._wait}; SET LOCAL jit = off", None
        )

    def _lock(self, name: str) -> None:
        if name == SETUP:
            self.write("SELECT pg_advisory_xact_lock(hashtext('erstwhile setup'))")
        else:
            self.write("SELECT erstwhile_lock(:name, :wait)", {"name": name, "wait": self._wait})

    def _is_reusable(self, connection: Any) -> bool:
        return bool(connection.pgconn.transaction_status == TransactionStatus.IDLE)

    def _options(self, table: Table) -> str:
        # Room on each page lets an updated row stay there, without new index entries.
        return "WITH (fillfactor = 80)" if table.clustered else ""

    def _translated(self, connection: Any, error: psycopg.Error) -> StoreError:
        message = f"{self.label}: {self._said(error)}"
        if connection.closed:
            return StoreUnavailable(message)
        if isinstance(error, psycopg.errors.LockNotAvailable | psycopg.errors.DeadlockDetected):
            return StoreBusy(f"{message} (lock_timeout is {self.lock_timeout:g} s)")
        if isinstance(error, psycopg.errors.UniqueViolation):
            return DuplicateRow(message)
        if isinstance(
            error,
            psycopg.errors.DuplicatePreparedStatement | psycopg.errors.InvalidSqlStatementName,
        ):
            message += "; behind PgBouncer, add pgbouncer=true to the URL"
        return StoreError(message)

    def _said(self, error: psycopg.Error) -> str:
        return hide_passwords(str(error).strip().partition("\n")[0], self.url)


class _Listener(Watch):
    """Is woken by NOTIFY, on a connection of its own."""

    poll = 0.5

    def __init__(self, db: Store, connect: Callable[[], psycopg.Connection[Any]]) -> None:
        super().__init__(db)
        self._connect = connect
        self._connection: psycopg.Connection[Any] | None = None

    def _nap(self, seconds: float) -> None:
        try:
            if self._connection is None:
                # No nap this time: an event may have come before we were listening.
                self._connection = self._connect()
                self._connection.execute("LISTEN erstwhile")
            else:
                list(self._connection.notifies(timeout=seconds, stop_after=1))
        except (psycopg.Error, StoreError):
            self.close()
            super()._nap(seconds)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None


def _wanted(rows: Sequence[Row]) -> Params:
    return {"wanted": packed(rows)}


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> tuple[str, list[str]]:
    names = list(dict.fromkeys(_PARAMETER.findall(sql)))
    return _PARAMETER.sub(lambda match: f"${names.index(match[1]) + 1}", sql), names
