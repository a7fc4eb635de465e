"""The PostgreSQL store."""

import os
import re
from collections.abc import Generator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from secrets import token_hex
from typing import Any, ClassVar

import orjson
import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus
from psycopg.rows import tuple_row
from psycopg.types.numeric import Int8BinaryDumper

from erstwhile.domain.errors import (
    Conflict,
    InvalidInput,
    StoreBusy,
    StoreError,
    StoreUnavailable,
)
from erstwhile.infrastructure.store.base import SETUP, NeverConnected, Store
from erstwhile.infrastructure.store.batch import Batch, Behind, Claim
from erstwhile.infrastructure.store.database import (
    DuplicateRow,
    NoSuchTable,
    NotPermitted,
    Params,
    packed,
)
from erstwhile.infrastructure.store.host_connection import NO_TRANSACTION, HostConnection
from erstwhile.infrastructure.store.pool import Pool
from erstwhile.infrastructure.store.postgres import functions, state_tables
from erstwhile.infrastructure.store.postgres.listener import Listener
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import LOOKUPS, META
from erstwhile.infrastructure.store.state_tables import StateRows, StateTables, View
from erstwhile.infrastructure.store.table import Columns, Table
from erstwhile.infrastructure.store.urls import hide_passwords, without_pgbouncer
from erstwhile.infrastructure.store.watching import Watch

_PARAMETER = re.compile(r"(?<![:\w']):([a-z_]\w*)")
# Past so many look-ups, COPY is worth more round trips.
_COPY_FROM = 2000
_ARGUMENTS = ("wait", "now", "token", "states", *functions.LISTS)
_APPEND = f"SELECT *{{}} FROM erstwhile_append(:{', :'.join(_ARGUMENTS)})"
_SCANS = ("enable_sort", "enable_seqscan", "enable_hashjoin", "enable_mergejoin")
# A statement that follows the lock must see what was committed before it.
_SESSION = "SET default_transaction_isolation = 'read committed'; SET lock_timeout = {}"
_IDENTITY = (
    "SELECT current_setting('transaction_isolation'), pg_postmaster_start_time(), "
    f"current_database(), to_regclass('{META}')::oid"
)
_COLUMN_DEFINITIONS = (
    "SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ' "
    "ORDER BY attnum) FROM pg_attribute "
    "WHERE attrelid = CAST(:table AS text)::regclass AND attnum > 0 AND NOT attisdropped"
)
_RIGHTS = """
    SELECT format('GRANT %s ON %I TO %s', a.privilege_type, CAST(:target AS text),
        CASE WHEN a.grantee = 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END)
    FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
    WHERE c.oid = CAST(:source AS text)::regclass
    UNION ALL
    SELECT format('ALTER TABLE %I OWNER TO %s', CAST(:target AS text), relowner::regrole)
    FROM pg_class WHERE oid = CAST(:source AS text)::regclass AND pg_has_role(relowner, 'USAGE')
        AND has_schema_privilege(relowner, relnamespace, 'CREATE')
"""
_REFUSING = (
    "CREATE OR REPLACE FUNCTION {name} RETURNS {result} LANGUAGE plpgsql "
    "AS $$ BEGIN RAISE EXCEPTION '%', {message}; END $$"
)
# Each keeps its result, or a statement that was prepared earlier would fail with another message.
_FORMAT_1_FUNCTIONS = {
    f"erstwhile_append(text, bigint, bigint{', jsonb' * 8}, "
    "OUT first_position bigint, OUT recorded bigint, OUT failed text)": "record",
    "erstwhile_swap(text, text)": "void",
    "erstwhile_refuse_rebuild()": "trigger",
}
# Without these, a server that has vanished is waited for as long as the system allows.
_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 60_000,
}


class _NoSuchWriter(StoreError):
    """A generation has been dropped, together with the function that wrote its rows."""


class PostgresStore(Store):
    """A store in the first schema of the connection's search path."""

    types: ClassVar[Mapping[str, str]] = functions.TYPES
    exact_numbers = True
    locator = "strpos"
    like = "ILIKE"
    joiner = "string_agg"
    indexable = "s.state <> ''"
    drops_at_once = True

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
        self._usual_wait = _milliseconds(lock_timeout)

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
                connection.execute(_SESSION.format(self._usual_wait).encode())
        except psycopg.Error as error:
            raise NeverConnected(f"cannot connect to {self.label}: {self._said(error)}") from None
        return connection

    def install(self) -> None:
        if self.value("SHOW server_encoding") not in ("UTF8", "SQL_ASCII"):
            raise StoreError(f"{self.label} cannot hold all of Unicode: use a UTF8 database")
        self.write(functions.script())

    def append(self, batch: Batch) -> int:
        lists = {name: getattr(batch, name) for name in functions.LISTS}
        lists["versions"] = [(*record, version) for record, version in batch.versions.items()]
        lists["generations"] = list(batch.generations.items())
        if len(batch.acquired) < _COPY_FROM:
            return self._append(batch, lists)
        with self._transaction(write=True):
            first = self._append(batch, lists | {"acquired": []})
            self.insert(LOOKUPS, batch.placed(first).acquired)
        return first

    def _append(self, batch: Batch, lists: Mapping[str, Sequence[Row]]) -> int:
        params: dict[str, Any] = {"wait": self._usual_wait, "now": batch.now, "token": batch.token}
        states = [
            (state_tables.writer(each.tables.generation), each.placed()) for each in batch.states
        ]
        sql = _APPEND.format("")
        # Naming a writer here is quicker than having the append look for it. But it may have been
        # dropped, and the error would take an enclosing transaction with it.
        if len(states) == 1 and not self.in_transaction():
            writer, rows = states.pop()
            sql, params["rows"] = _APPEND.format(f", {writer}(first_position, :rows)"), packed(rows)
        for name, listed in (*lists.items(), ("states", states)):
            params[name] = orjson.dumps(listed, default=tuple).decode() if listed else None
        try:
            [(first, recorded_at, failed, *_)] = self.write(sql, params)
        except _NoSuchWriter:
            raise Behind from None
        if failed is None:
            batch.now = recorded_at
            return int(first)
        match orjson.loads(failed):
            case ["version", type, id, expected, actual]:
                raise Conflict(type, id, expected, actual)
            case ["claim", *claim]:
                raise batch.claim_taken(Claim(*claim))
            case _:
                raise Behind

    def create_state_tables(self, tables: StateTables) -> None:
        state_tables.create(self, tables)

    def write_states(self, states: StateRows) -> None:
        tables, rows = states.tables, states.placed()
        if len(rows.past) >= _COPY_FROM:
            self.insert(tables.past, rows.past)
            rows = rows._replace(past=[])
        sql = f"SELECT {state_tables.writer(tables.generation)}(0, :wanted)"
        self._by_index(sql, {"wanted": packed(rows)})

    def drop_state_tables(self, generation: int) -> bool:
        state_tables.drop(self, generation)
        return False

    def show(self, view: View, generation: int) -> None:
        state_tables.show(self, view, generation)

    def unindexed(self, table: Table) -> str:
        return ""  # Leaving out `indexable` is enough.

    def micros_of(self, time: str) -> str:
        return f"(CAST(floor(extract(epoch FROM {time})) AS bigint) * 1000000)"

    def holding(self, generation: str) -> str:
        return f"erstwhile_hold({generation})"

    def stream(self, sql: str, params: Params, size: int) -> Generator[list[Row], None, None]:
        cursor = f"erstwhile_{token_hex(8)}"
        self.write(f"DECLARE {cursor} NO SCROLL CURSOR FOR {sql}", params)
        try:
            while rows := self.write(f"FETCH {size} FROM {cursor}"):
                yield rows
        finally:
            with suppress(StoreError):  # After an error, the transaction's end closes it.
                self.write(f"CLOSE {cursor}")

    def columns(self, table: str) -> set[str]:
        sql = (
            "SELECT attname FROM pg_attribute JOIN pg_class ON oid = attrelid "
            "WHERE relname = :table AND pg_table_is_visible(oid) AND attnum > 0"
        )
        return {name for (name,) in self.read(sql, {"table": table})}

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
        given = self.listed(table.columns, ":wanted")
        self.write(f"INSERT INTO {table} {given} {self._on_conflict(table)}", _wanted(rows))

    def update(
        self, table: Table, sets: Sequence[str], by: Sequence[str], rows: Sequence[Row]
    ) -> None:
        new = {f"new_{name}": table.columns[name] for name in sets}
        old = {f"old_{name}": table.columns[name] for name in by}
        assignments = ", ".join(f'"{name}" = w."new_{name}"' for name in sets)
        matches = " AND ".join(f'"{name}" = w."old_{name}"' for name in by)
        given = self.listed(new | old, ":wanted")
        sql = f"UPDATE {table} SET {assignments} FROM ({given}) w WHERE {matches}"
        self._by_index(sql, _wanted(rows))

    def delete(self, table: Table, keys: Sequence[Row]) -> None:
        given = self.listed({name: table.columns[name] for name in table.key}, ":wanted")
        matches = " AND ".join(f't."{name}" = w."{name}"' for name in table.key)
        self._by_index(f"DELETE FROM {table} t USING ({given}) w WHERE {matches}", _wanted(keys))

    def walk(self, sql: str, params: Params) -> list[Row]:
        return self._by_index(sql, params)

    def _by_index(self, sql: str, params: Params) -> list[Row]:
        """Without statistics, as on a table that has just been filled, the planner would scan."""
        with self._transaction(write=False):
            self.write("; ".join(f"SET LOCAL {setting} = off" for setting in _SCANS))
            rows = self.write(sql, params)
            self.write("; ".join(f"SET LOCAL {setting} TO DEFAULT" for setting in _SCANS))
        return rows

    def analyze(self, table: str) -> None:
        self.write(f"ANALYZE {table}")

    def tables_named(self, prefix: str) -> list[str]:
        sql = (
            "SELECT relname FROM pg_class WHERE relkind = 'r' AND starts_with(relname, :prefix) "
            f"AND relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = '{META}'::regclass)"
        )
        return [name for (name,) in self.read(sql, {"prefix": prefix})]

    def swap(self, new: str, public: str, aside: str) -> None:
        names = {"new": new, "public": public, "aside": aside}
        self.write("SELECT erstwhile_swap(:new, :public, :aside)", names)

    def drop_gradually(self, name: str) -> bool:
        self.drop(name)
        return False

    def copy_rights(self, source: str, target: str) -> None:
        if not self.has_table(source):
            return
        names = {"source": source, "target": target}
        for (statement,) in self.read(_RIGHTS, names):
            self.write(statement)

    def retire_name(self, name: str, new_name: str, message: str) -> None:
        columns = self.value(_COLUMN_DEFINITIONS, {"table": name})
        self.write(f"ALTER TABLE {name} RENAME TO {new_name}")
        self.write(
            _REFUSING.format(
                name="erstwhile_refuse(message text)", result="SETOF record", message="message"
            )
        )
        self.write(
            f"CREATE VIEW {name} AS SELECT * FROM erstwhile_refuse('{message}') t({columns})"
        )
        # Whoever could read the table gets the message, and not "permission denied".
        self.write(f"GRANT SELECT ON {name} TO PUBLIC")

    def refuse_format_1(self, message: str) -> None:
        for signature, result in _FORMAT_1_FUNCTIONS.items():
            self.write(f"DROP FUNCTION IF EXISTS {signature}")
            self.write(_REFUSING.format(name=signature, result=result, message=f"'{message}'"))
        self.write(
            f"CREATE TRIGGER {META}_format_1 BEFORE INSERT ON {META} FOR EACH ROW "
            "WHEN (NEW.name LIKE 'rebuild %') EXECUTE FUNCTION erstwhile_refuse_rebuild()"
        )

    def share(self, name: str) -> None:
        if self.is_joined():
            lock = f"pg_advisory_xact_lock_shared('{META}'::regclass::oid::int, hashtext(:name))"
            self.write(f"SELECT {lock}", {"name": name})

    def _can_write_beside_host(self) -> bool:
        # If the host's transaction holds one of our locks, another connection would wait for it.
        return not self.read(
            "SELECT 1 FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory' "
            f"AND mode = 'ExclusiveLock' AND classid = '{META}'::regclass::oid"
        )

    def _hold(self, tables: Sequence[Table]) -> None:
        # Before the first query fixes the moment, at which a newer table would be half-built.
        if tables:
            self.write(f"LOCK {', '.join(map(str, tables))} IN ACCESS SHARE MODE")

    def watch(self) -> Watch:
        return Listener(self, self._connect)

    def listed(self, columns: Columns, param: str) -> str:
        return f"SELECT {functions.unpacked(columns)} FROM jsonb_array_elements({param}) r"

    def nested(self, outer: str, select: str, table: str, where: str) -> str:
        # OFFSET 0 keeps the planner from turning the loop into a scan of the whole table.
        inner = f"SELECT {select} FROM {table} WHERE {where} OFFSET 0"
        return f"SELECT found.* FROM ({outer}) w, LATERAL ({inner}) found"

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

    def _borrow(self, connection: Any) -> HostConnection:
        if not isinstance(connection, psycopg.Connection):
            raise InvalidInput(f"this store joins a psycopg.Connection, not {type(connection)}")
        if connection.autocommit and self._is_reusable(connection):
            raise InvalidInput(NO_TRANSACTION)

        def cursor() -> psycopg.RawCursor[Row]:
            made = psycopg.RawCursor(connection, row_factory=tuple_row)
            made.adapters.register_dumper(int, Int8BinaryDumper)
            return made

        borrowed = HostConnection(connection, cursor)
        [(isolation, *identity)] = self._execute(borrowed, _IDENTITY, None)
        if identity != self._identity:
            [(_, *self._identity)] = self.read(_IDENTITY)
        if identity != self._identity:
            raise InvalidInput(f"the connection does not reach the store's tables, at {self.label}")
        if isolation != "read committed":
            raise InvalidInput(
                f"a {isolation} transaction cannot see the newest events: use READ COMMITTED"
            )
        return borrowed

    def _begin(self, connection: Any, write: bool) -> None:
        begin = "BEGIN ISOLATION LEVEL " + ("READ COMMITTED" if write else "REPEATABLE READ")
        wait = _milliseconds(self._wait.get())
        self._execute(
            connection, f"{begin}; SET LOCAL lock_timeout = {wait}; SET LOCAL jit = off", None
        )

    def _lock(self, name: str) -> None:
        if name == SETUP:
            self.write("SELECT pg_advisory_xact_lock(hashtext('erstwhile setup'))")
        else:
            wait = _milliseconds(self._wait.get())
            self.write("SELECT erstwhile_lock(:name, :wait)", {"name": name, "wait": wait})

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
        return StoreError(message)

    def _said(self, error: psycopg.Error) -> str:
        return hide_passwords(str(error).strip().partition("\n")[0], self.url)


def _milliseconds(seconds: float) -> str:
    return str(max(1, round(seconds * 1000)))


def _wanted(rows: Sequence[Row]) -> Params:
    return {"wanted": packed(rows)}


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> tuple[str, list[str]]:
    names = list(dict.fromkeys(_PARAMETER.findall(sql)))
    return _PARAMETER.sub(lambda match: f"${names.index(match[1]) + 1}", sql), names
