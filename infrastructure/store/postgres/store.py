"""The PostgreSQL store."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from secrets import token_hex
from typing import Any

import orjson
import psycopg
from psycopg.pq import TransactionStatus

from erstwhile.domain.errors import Miswired, StoreBusy, StoreError, StoreUnavailable
from erstwhile.infrastructure.hosts.host import Host, HostConnection
from erstwhile.infrastructure.store.base import SETUP, Commit, Store
from erstwhile.infrastructure.store.batch import Batch, Behind
from erstwhile.infrastructure.store.database import (
    LOG,
    DuplicateRow,
    NoSuchTable,
    NotPermitted,
    Params,
    packed,
    require_version,
)
from erstwhile.infrastructure.store.dialect import POSTGRES
from erstwhile.infrastructure.store.pool import Pool
from erstwhile.infrastructure.store.postgres import appending, borrowing, functions
from erstwhile.infrastructure.store.postgres.admin import PostgresAdmin
from erstwhile.infrastructure.store.postgres.connecting import (
    DURABLE,
    Connector,
    in_schema,
    milliseconds,
)
from erstwhile.infrastructure.store.postgres.listener import Listener, Notifier
from erstwhile.infrastructure.store.postgres.staging import PostgresStaging
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import LOOKUPS, META, Table, quoted
from erstwhile.infrastructure.store.state_tables import StateRows
from erstwhile.infrastructure.store.urls import hide_passwords
from erstwhile.infrastructure.store.watching import Watch

_LEAST_VERSION = (14,)
# Past so many look-ups, COPY is worth more round trips.
_COPY_FROM = 2000
_ARGUMENTS = ("may_wait", "wait", "now", "token", "states", *functions.LISTS)
_SENT_AT = "CASE WHEN :ticks THEN statement_timestamp() END"
_APPEND = f"SELECT *{{}} FROM erstwhile_append(:{', :'.join(_ARGUMENTS)}, {_SENT_AT})"
_SCANS = ("enable_sort", "enable_seqscan", "enable_hashjoin", "enable_mergejoin")
_IDENTITY = (
    "SELECT current_setting('transaction_isolation'), pg_postmaster_start_time(), "
    "current_database(), to_regclass(:meta)::oid"
)
_ADVISORY = f"FROM pg_locks WHERE locktype = 'advisory' AND classid = '{META}'::regclass::oid"


class _NoSuchWriter(StoreError):
    """A generation has been dropped, together with the function that wrote its rows."""


class _LockTaken(Exception):
    """Another transaction holds the log's lock."""


class PostgresStore(Store):
    """A store in one schema. Every statement names that schema, so it touches no other."""

    sql = POSTGRES
    drops_at_once = True

    admin: PostgresAdmin
    staging: PostgresStaging

    def __init__(self, url: str, *, lock_timeout: float, pool_size: int) -> None:
        pool = Pool(lambda: self._connector.connect(), pool_size, lock_timeout)
        super().__init__("", pool, lock_timeout)
        self.admin = PostgresAdmin(self, lambda sql: self._run(self._pinned.get(), sql, None))
        self.staging = PostgresStaging(self, self._check_staged)
        self._notifier = Notifier()
        self._is_contended = False  # whether the last commit found the log's lock taken
        self.point_at(url)

    def point_at(self, url: str) -> None:
        self._connector = Connector(url, self.lock_timeout)
        self.url, self.label = url, hide_passwords(url)
        self._identity: list[Any] = []
        self.schema = self._quoted_schema = ""
        self._pool.close_idle()

    def open(self, *, create: bool) -> None:
        major = int(self.value("SHOW server_version_num")) // 10_000
        require_version(self, "PostgreSQL", (major,), _LEAST_VERSION)
        self.schema = self._connector.schema or self.admin.schema_on_the_search_path()
        self._quoted_schema = quoted(self.schema)
        super().open(create=create)
        self.admin.follow_rename()

    def create_tables(self) -> None:
        with self.locked(SETUP):
            sql = "SELECT 1 FROM pg_namespace WHERE nspname = :schema"
            if not self.read(sql, {"schema": self.schema}):
                self.write(f"CREATE SCHEMA {self._quoted_schema}")
            super().create_tables()

    def append(self, batch: Batch) -> int:
        if not batch.events:
            return self._check(self.staging.unstaged(batch), batch)
        self._note_append()
        self.staging.place()
        if not batch.clock_ticks:
            # The server cannot tell how far an application's own clock moves during a wait.
            with suppress(_LockTaken):
                return self._append_whole(batch, may_wait=False)
            with self.locked():
                return self._append_whole(batch)
        return self._append_whole(batch) if self.in_transaction() else self._append_by_itself(batch)

    def _append_by_itself(self, batch: Batch) -> int:
        if len(batch.events) > 1 and not appending.may_be_left(batch):
            return self._append_whole(batch)
        if not self._is_contended:
            with suppress(_LockTaken):
                return self._append_whole(batch, may_wait=False)
        if not appending.may_be_left(batch):
            return self._append_whole(batch)
        self._commit_in_turn([commit := Commit(batch, None, 0)])
        if commit.error is not None:
            raise commit.error
        return commit.first

    def _append_group(self, group: list[Commit]) -> None:
        self._queue.fill(group)
        if all(each.then is None and appending.may_be_left(each.batch) for each in group):
            self._note_append()
            self._commit_in_turn(group)
        else:
            super()._append_group(group)

    def _commit_in_turn(self, group: Sequence[Commit]) -> None:
        wait = milliseconds(self._wait.get())
        self._is_contended = appending.commit_group(self, self._quoted_schema, wait, group)

    def _note_append(self) -> None:
        """Have listeners told. We do not see a host's commit, so there they are told ahead."""
        self._notifier.note_append()
        if self._notifier.is_due and self.is_joined() and self._pool.has_room():
            with suppress(StoreError):
                self._release(self._pool.take())

    def _release(self, connection: Any) -> None:
        try:
            if self._notifier.is_due and self._is_reusable(connection):
                self._notifier.send(connection)
        finally:
            super()._release(connection)

    def _append_whole(self, batch: Batch, *, may_wait: bool = True) -> int:
        lists = appending.lists_of(batch)
        if len(batch.acquired) < _COPY_FROM:
            return self._append(batch, lists, may_wait=may_wait)
        with self._transaction(write=True):
            first = self._append(batch, lists | {"acquired": []}, may_wait=may_wait)
            self.insert(LOOKUPS, batch.placed(first).acquired)
        return first

    def _check_staged(self, checks: Batch, whole: Batch) -> None:
        self._check(checks, whole)
        self._note_append()

    def _check(self, checks: Batch, whole: Batch) -> int:
        """Make some of a batch's checks against the log, with no lock. It writes nothing."""
        return self._append(whole, appending.lists_of(checks))

    def _lock_log_of_any_format(self) -> None:
        # Format 1's own function for this looks for the store on the session's search path.
        lock = f"pg_advisory_xact_lock('{META}'::regclass::oid::int, hashtext(:name))"
        self.write(f"SELECT {lock}", {"name": LOG})

    def _append(
        self, batch: Batch, lists: Mapping[str, Sequence[Row]], *, may_wait: bool = True
    ) -> int:
        params: dict[str, Any] = {"token": batch.token, "may_wait": may_wait}
        params["ticks"] = batch.clock_ticks
        params["wait"] = milliseconds(self._wait.get())
        sql = _APPEND.format("")
        # Naming a writer here is quicker than having the append look for it. But it may have been
        # dropped, and the error would take an enclosing transaction with it.
        if len(lists["states"]) == 1 and not self.in_transaction():
            [(writer, rows)], lists = lists["states"], {**lists, "states": []}
            sql, params["rows"] = _APPEND.format(f", {writer}(first_position, :rows)"), packed(rows)
        for name, listed in lists.items():
            params[name] = orjson.dumps(listed, default=tuple).decode() if listed else None
        try:
            [(first, recorded_at, follows, failed, *_)] = self.write(
                sql, lambda: params | {"now": batch.read_clock()}
            )
        except _NoSuchWriter:
            raise Behind from None
        if failed == appending.BUSY:
            raise _LockTaken
        return appending.position(batch, first, recorded_at, follows, failed)

    def write_states(self, states: StateRows) -> None:
        tables, rows = states.tables, states.placed()
        if len(rows.past) >= _COPY_FROM:
            self.insert(tables.past, rows.past)
            rows = rows._replace(past=[])
        sql = f"SELECT {functions.writer(tables.generation)}(0, :wanted)"
        self._by_index(sql, {"wanted": packed(rows)})

    def stream(self, sql: str, params: Params, size: int) -> Generator[list[Row], None, None]:
        cursor = f"rows_{token_hex(8)}"
        self.write(f"DECLARE {cursor} NO SCROLL CURSOR FOR {sql}", params)
        try:
            while rows := self.write(f"FETCH {size} FROM {cursor}"):
                yield rows
        finally:
            with suppress(StoreError):  # After an error, the transaction's end closes it.
                self.write(f"CLOSE {cursor}")

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        connection = self._pinned.get()
        if connection is None:
            with self._transaction(write=True):
                return self.insert(table, rows)
        if type(connection) is HostConnection and connection.host.wait:
            return self._insert_without_copy(table, rows)
        sql, _ = in_schema(f"COPY {table} ({table.names}) FROM STDIN", self._quoted_schema)
        try:
            with self._in_utf8(connection), connection.cursor().copy(sql) as copy:
                for row in rows:
                    copy.write_row(row)
        except psycopg.Error as error:
            raise self._translated(connection, error) from error

    def _insert_without_copy(self, table: Table, rows: Sequence[Row]) -> None:
        """For the async drivers. Bytes go as the text that PostgreSQL reads them from."""
        spelt = [[rf"\x{v.hex()}" if isinstance(v, bytes) else v for v in row] for row in rows]
        given = self.sql.listed(table.columns, ":wanted")
        self.write(f"INSERT INTO {table} ({table.names}) {given}", {"wanted": packed(spelt)})

    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        given = self.sql.listed(table.columns, ":wanted")
        into = f"INSERT INTO {table} ({table.names})"
        self.write(f"{into} {given} {self._on_conflict(table)}", _wanted(rows))

    def update(
        self, table: Table, sets: Sequence[str], by: Sequence[str], rows: Sequence[Row]
    ) -> None:
        new = {f"new_{name}": table.columns[name] for name in sets}
        old = {f"old_{name}": table.columns[name] for name in by}
        assignments = ", ".join(f'"{name}" = w."new_{name}"' for name in sets)
        matches = " AND ".join(f'"{name}" = w."old_{name}"' for name in by)
        given = self.sql.listed(new | old, ":wanted")
        sql = f"UPDATE {table} SET {assignments} FROM ({given}) w WHERE {matches}"
        self._by_index(sql, _wanted(rows))

    def delete(self, table: Table, keys: Sequence[Row], where: str = "") -> None:
        given = self.sql.listed({name: table.columns[name] for name in table.key}, ":wanted")
        matches = " AND ".join(f't."{name}" = w."{name}"' for name in table.key)
        sql = f"DELETE FROM {table} t USING ({given}) w WHERE {matches}"
        if where:
            # The planner may expect one row to fit, and go through all the keys for each that does.
            found = self.sql.nested(given, "t.ctid", f"{table} t", f"{matches} AND {where}")
            sql = f"DELETE FROM {table} WHERE ctid = ANY (ARRAY({found}))"
        self._by_index(sql, _wanted(keys))

    def walk(self, sql: str, params: Params) -> list[Row]:
        with self.staging.visible():
            return self._by_index(sql, params, write=False)

    def _by_index(self, sql: str, params: Params, *, write: bool = True) -> list[Row]:
        """Without statistics, as on a table that has just been filled, the planner would scan."""
        with nullcontext() if self.is_joined() else self._transaction(write=write):
            self.write("; ".join(f"SET LOCAL {setting} = off" for setting in _SCANS))
            rows = self.write(sql, params)
            self.write("; ".join(f"SET LOCAL {setting} TO DEFAULT" for setting in _SCANS))
        return rows

    def is_held(self, lock: str) -> bool:
        others = "granted AND pid <> pg_backend_pid() AND objid = hashtext(:lock)::oid"
        return bool(self.read(f"SELECT 1 {_ADVISORY} AND {others}", {"lock": lock}))

    def is_replica(self) -> bool:
        return bool(self.value("SELECT pg_is_in_recovery()"))

    def share(self, name: str) -> None:
        if self.is_joined():
            self.lock_shared(name)

    def lock_shared(self, name: str) -> None:
        lock = f"pg_advisory_xact_lock_shared('{META}'::regclass::oid::int, hashtext(:name))"
        self.write(f"SELECT {lock}", {"name": name})

    def _can_write_beside_host(self) -> bool:
        # If the host's transaction holds one of our locks, another connection would wait for it.
        ours = "pid = pg_backend_pid() AND mode = 'ExclusiveLock'"
        return not self.write(f"SELECT 1 {_ADVISORY} AND {ours}")

    def _hold(self, tables: Sequence[Table]) -> None:
        # Before the first query fixes the moment, at which a newer table would be half-built.
        if tables:
            self.write(f"LOCK {', '.join(map(str, tables))} IN ACCESS SHARE MODE")

    def watch(self) -> Watch:
        return Listener(self, self._connector.connect)

    def _execute(self, connection: Any, sql: str, params: Params | None) -> list[Row]:
        sql, names = in_schema(sql, self._quoted_schema)
        values = None if params is None else [params[name] for name in names]
        if type(connection) is not HostConnection:
            return self._run(connection, sql, values)
        with self._in_utf8(connection):
            return self._run(connection, sql, values)

    def _run(self, connection: Any, sql: str, values: list[Any] | None) -> list[Row]:
        try:
            cursor = connection.cursor()
            if values is None:
                # Only text can carry several statements at once, and those give us no rows.
                cursor.execute(sql, prepare=False, binary=sql.startswith(("SELECT", "FETCH")))
            else:
                cursor.execute(sql, values, binary=True)
            return [] if cursor.rownumber is None else cursor.fetchall()
        except psycopg.Error as error:
            raise self._translated(connection, error) from error

    @contextmanager
    def _in_utf8(self, connection: Any) -> Iterator[None]:
        """A host's connection may use an encoding that cannot carry every text."""
        theirs = borrowing.encoding_of(connection)
        if theirs != "UTF8":
            self._run(connection, "SET LOCAL client_encoding = UTF8", None)
        yield
        if theirs != "UTF8":
            self._run(connection, f"SET LOCAL client_encoding = {quoted(theirs)}", None)

    def wrapped(self, host: Host) -> HostConnection:
        return borrowing.wrapped(host)

    def require_joinable(self, borrowed: HostConnection) -> None:
        borrowing.require_transaction(borrowed.host.driver)
        # Unless the URL names the schema, a search path that finds another store is a mistake.
        named = f"{self._quoted_schema}.{META}"
        theirs = {"meta": named if self._connector.schema else META.name}
        [(isolation, *identity)] = self._execute(borrowed, _IDENTITY, theirs)
        if identity != self._identity:
            with self.apart():
                [(_, *self._identity)] = self.read(_IDENTITY, {"meta": named})
        if identity != self._identity:
            raise Miswired(f"the connection does not reach the store's tables, at {self.label}")
        if isolation != "read committed":
            raise Miswired(
                f"a {isolation} transaction cannot see the newest events: use READ COMMITTED"
            )

    def _begin(self, connection: Any, write: bool) -> None:
        begin = "BEGIN ISOLATION LEVEL " + ("READ COMMITTED" if write else "REPEATABLE READ")
        settings = f"SET LOCAL lock_timeout = {milliseconds(self._wait.get())}; SET LOCAL jit = off"
        if self._connector.is_pooled:
            settings += "; " + DURABLE.format(local="true")
        self._execute(connection, f"{begin}; {settings}", None)

    def take_lock(self, name: str) -> None:
        if name == SETUP:
            self.write("SELECT pg_advisory_xact_lock(hashtext('erstwhile setup'))")
        else:
            wait = milliseconds(self._wait.get())
            self.write("SELECT erstwhile_lock(:name, :wait)", {"name": name, "wait": wait})

    def _is_reusable(self, connection: Any) -> bool:
        return bool(connection.pgconn.transaction_status == TransactionStatus.IDLE)

    def _translated(self, connection: Any, error: psycopg.Error) -> StoreError:
        message = f"{self.label}: {self._connector.said(error)}"
        if connection.closed:
            return StoreUnavailable(message)
        if isinstance(error, psycopg.errors.LockNotAvailable | psycopg.errors.DeadlockDetected):
            return StoreBusy(f"{message} (lock_timeout is {self.lock_timeout:g} s)")
        if isinstance(
            error, psycopg.errors.InsufficientPrivilege | psycopg.errors.ReadOnlySqlTransaction
        ):
            return NotPermitted(message)
        if isinstance(error, psycopg.errors.UndefinedFunction) and "erstwhile_write_" in message:
            return _NoSuchWriter(message)
        if isinstance(error, psycopg.errors.UndefinedTable):
            return NoSuchTable(message)
        if isinstance(error, psycopg.errors.UniqueViolation):
            return DuplicateRow(message)
        if isinstance(
            error,
            psycopg.errors.DuplicatePreparedStatement | psycopg.errors.InvalidSqlStatementName,
        ):
            message += "; behind PgBouncer, add pgbouncer=true to the URL"
        if isinstance(error, psycopg.errors.DependentObjectsStillExist):
            message += f": {error.diag.message_detail}"
        return StoreError(message)


def _wanted(rows: Sequence[Row]) -> Params:
    return {"wanted": packed(rows)}
