"""What the two databases have in common. All that differs is an abstract method here."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar, Token
from typing import Any, ClassVar, Protocol

import orjson

from erstwhile.domain.errors import OutcomeUnknown, StoreError, StoreUnavailable
from erstwhile.infrastructure.hosts.host import Host, HostConnection, ended_inside_block
from erstwhile.infrastructure.store import budget
from erstwhile.infrastructure.store.dialect import Dialect
from erstwhile.infrastructure.store.pool import Pool
from erstwhile.infrastructure.store.rows import Key, Row
from erstwhile.infrastructure.store.schema import META, Table, quoted
from erstwhile.infrastructure.store.staging import Staging, to_any

Params = Mapping[str, Any]
LOG = "log"
# They mean the same to the database, but only a lost answer to the first leaves any doubt.
_END_WRITING, _END_READING = "COMMIT", "END"
_BRIEF_WAIT = 0.1
_SCANNED_AT_ONCE = 2000


class DuplicateRow(StoreError):
    """A unique index refused a row."""


class NotPermitted(StoreError):
    """The role lacks a right, or the database is read-only."""


class NoSuchTable(StoreError):
    """A statement names a table that does not exist, or no longer does."""


class Overflow(StoreError):
    """A sum does not fit the database's integers."""


class _Rehearsed(Exception):
    """Rolls a rehearsal back."""


class Database(ABC):
    """Runs SQL with `:name` parameters, on the connection of the enclosing block if any."""

    sql: ClassVar[Dialect]
    # Whether tables are dropped at once. If so, a single statement needs no transaction.
    drops_at_once: ClassVar[bool]
    url: str  # what another process would open; `label` is what may be shown
    schema = ""  # on PostgreSQL, the one that holds the store
    is_in_memory = False  # If so, no other process can open it.

    def __init__(self, label: str, pool: Pool, lock_timeout: float) -> None:
        self.label = label
        self.lock_timeout = lock_timeout
        self.is_closed = False
        self._pool = pool
        self._pinned: Pin = ContextVar("erstwhile.connection", default=None)
        self.staging = Staging()
        # Inside a snapshot, what has been read and need not be read again.
        self.snapshot: ContextVar[dict[Any, Any] | None]
        self.snapshot = ContextVar("erstwhile.snapshot", default=None)
        self._wait = ContextVar("erstwhile.wait", default=lock_timeout)
        # The generation in which each fingerprint's records were last found. It may be gone.
        self.last_generations: dict[tuple[str, str], int] = {}
        self.erasure_seen = 0  # the position of the last erasure, when a reader last looked

    def read(self, sql: str, params: Params | None = None) -> list[Row]:
        """The rows of a query. It is tried twice, since an idle connection may have died."""
        connection = self._pinned.get()
        if type(connection) is HostConnection:
            with self.staging.visible():
                return self._execute(connection, sql, params)
        if connection is not None:
            return self._execute(connection, sql, params)
        try:
            return self._read_by_itself(sql, params)
        except StoreUnavailable:
            return self._read_by_itself(sql, params)

    def _read_by_itself(self, sql: str, params: Params | None) -> list[Row]:
        connection = self._pool.take()
        try:
            return self._execute(connection, sql, params)
        finally:
            self._release(connection)

    def value(self, sql: str, params: Params | None = None) -> Any:
        """The one column of a query's first row, or None if it has no rows."""
        for (value,) in self.read(sql, params):
            return value
        return None

    def write(self, sql: str, params: Params | Callable[[], Params] | None = None) -> list[Row]:
        """Run a statement once, and return any rows that it has.

        Parameters that hold the time come as a function, since a connection may be long in coming.
        """
        pinned = self._pinned.get()
        connection = self._pool.take() if pinned is None else pinned
        try:
            return self._execute(connection, sql, params() if callable(params) else params)
        except StoreUnavailable as error:
            if pinned is None or sql == _END_WRITING:
                raise in_doubt(error) from error
            raise
        finally:
            if pinned is None:
                self._release(connection)

    @contextmanager
    def locked(self, name: str = LOG) -> Iterator[None]:
        """A write transaction that holds the named lock. The log's lock orders the log."""
        if name == LOG:
            self.staging.place()
        with self._transaction(write=True):
            self.take_lock(name)
            yield

    @contextmanager
    def briefly(self, seconds: float = _BRIEF_WAIT) -> Iterator[None]:
        """A block whose transactions give up soon, with `StoreBusy`, if a lock is taken."""
        token = self._wait.set(min(seconds, self.lock_timeout))
        try:
            yield
        finally:
            self._wait.reset(token)

    @contextmanager
    def consistent(self, *tables: Table) -> Iterator[None]:
        """A block whose reads all see one moment, and in which nobody renames `tables`."""
        token = self.snapshot.set(self.snapshot.get() if self.in_transaction() else {})
        try:
            with self._transaction(write=False):
                self._hold(tables)
                yield
        finally:
            self.snapshot.reset(token)

    def about(
        self,
        *,
        types: Collection[str] = (),
        records: Collection[Key] = (),
        keys: Collection[tuple[str, str]] = (),
    ) -> AbstractContextManager[None]:
        """A block whose reads concern only these types, records and look-up keys, or none at all.

        In a host's transaction that is quicker, since they need not see its other commits.
        """
        if not self.is_joined():
            return nullcontext()
        return self.staging.visible(to_any(types, records, keys))

    def savepoint(self) -> AbstractContextManager[None]:
        """A part of the open transaction that can fail alone."""
        return self._transaction(write=True)

    @contextmanager
    def rehearsing(self, unless: Callable[[], bool] = bool) -> Iterator[None]:
        """A write transaction that is rolled back, `unless` it turns out to be needed."""
        with suppress(_Rehearsed), self._transaction(write=True):
            yield
            if not unless():
                raise _Rehearsed

    def in_transaction(self) -> bool:
        """Whether statements now go to a transaction that an enclosing block has begun."""
        return self._pinned.get() is not None

    def in_snapshot(self) -> bool:
        """Whether that transaction is one for reading, in which nothing can be written."""
        return self.snapshot.get() is not None

    def follow(self, find: Callable[[], HostConnection | None]) -> None:
        """From now on, join whichever transaction `find` gives."""
        self._pinned = Following(find)

    @contextmanager
    def lent(self, host: Host) -> Iterator[None]:
        """A block on the connection of a host that has been joined before."""
        pin = self._pinned.set(self.wrapped(host))
        try:
            yield
        finally:
            self._pinned.reset(pin)

    @contextmanager
    def joined(self, host: Host) -> Iterator[Callable[[], None]]:
        """A savepoint in the host's transaction. Yields a check that the host has not ended it."""
        borrowed = self.wrapped(host)
        self.require_joinable(borrowed)
        pin = self._pinned.set(borrowed)

        def require_open() -> None:
            if not is_open():
                raise ended_inside_block()

        try:
            with host.block() or self._watched_savepoint() as is_open:
                yield require_open
        finally:
            borrowed.given_back = True
            self._pinned.reset(pin)

    @contextmanager
    def _watched_savepoint(self) -> Iterator[Callable[[], bool]]:
        def is_open() -> bool:
            with suppress(StoreError):
                self.write("RELEASE entered_erstwhile")
                return True
            return False

        with self._transaction(write=True):
            self.write("SAVEPOINT entered_erstwhile")
            yield is_open

    @contextmanager
    def apart(self) -> Iterator[None]:
        """A block that sees only what is committed, even inside a host's transaction."""
        can_leave = self.is_joined() and self._pool.has_own_connections
        pin = self._pinned.set(None if can_leave else self._pinned.get())
        try:
            yield
        finally:
            self._pinned.reset(pin)

    def apart_if_possible(self) -> AbstractContextManager[None]:
        """A block for work that need not stand or fall with a host's transaction."""
        return self.apart() if self.is_joined() and self._can_write_beside_host() else nullcontext()

    def is_joined(self) -> bool:
        """Whether statements now go to a host's transaction."""
        return type(self._pinned.get()) is HostConnection

    def host(self) -> Host | None:
        """Whose transaction statements now go to, if it is not our own."""
        pinned = self._pinned.get()
        return pinned.host if type(pinned) is HostConnection else None

    def expect_writes(self) -> None:  # noqa: B027
        """In a host's transaction, do what must come before the reads that lead to a write."""

    @contextmanager
    def _transaction(self, *, write: bool) -> Iterator[None]:
        if not write and self.is_joined():
            # With no savepoint, whose rollback would undo what the host's other tasks did too.
            with self.staging.visible():
                yield
            return
        if self._pinned.get() is not None:
            self.write("SAVEPOINT erstwhile")
            with self._ending("RELEASE erstwhile", "ROLLBACK TO erstwhile", "RELEASE erstwhile"):
                yield
            return
        connection = self._begun(write)
        pin = self._pinned.set(connection)
        try:
            with self._ending(_END_WRITING if write else _END_READING, "ROLLBACK"):
                yield
        finally:
            self._pinned.reset(pin)
            self._release(connection)

    def _begun(self, write: bool, again: bool = True) -> Any:
        connection = self._pool.take()
        try:
            self._begin(connection, write)
        except BaseException as error:
            self._release(connection)
            if again and isinstance(error, StoreUnavailable):
                return self._begun(write, again=False)
            raise
        return connection

    @contextmanager
    def _ending(self, success: str, *failure: str) -> Iterator[None]:
        try:
            yield
            self.write(success)
        except BaseException:
            # The database may have rolled back by itself, or be gone.
            with suppress(StoreError):
                for statement in failure:
                    self.write(statement)
            raise

    def _release(self, connection: Any) -> None:
        self._pool.give(connection, broken=not self._is_reusable(connection))

    def close(self) -> None:
        """Close every connection."""
        self.is_closed = True
        self._pool.close()

    def disconnect(self) -> None:
        """Close the connections that are not in use. Later calls make new ones."""
        self._pool.close_idle()

    def scan(self, table: Table, **leading: object) -> Iterator[Row]:
        """A table in key order, a page at a time, or the rows with these first key columns."""
        fixed = [f'"{name}" = :{name}' for name in leading] or ["1 = 1"]
        rest = [name for name in table.key if name not in leading]
        order = f"ORDER BY {quoted(*table.key)} LIMIT {_SCANNED_AT_ONCE}"
        beyond = f"({quoted(*rest)}) > ({', '.join(f':{name}' for name in rest)})"

        def page(conditions: list[str], params: Params) -> list[Row]:
            query = budget.Query(
                list(table.columns),
                table.long_texts,
                lambda select: (
                    f"SELECT {select} FROM {table} WHERE {' AND '.join(conditions)} {order}"
                ),
                lambda sql: self.walk(sql, params),
                _SCANNED_AT_ONCE,
            )
            return budget.read(self.sql, query).rows

        rows = page(fixed, leading)
        while rows:
            yield from rows
            rows = page([*fixed, beyond], dict(zip(table.columns, rows[-1], strict=True)))

    def delete_some(self, table: Table, most: int, **leading: object) -> bool:
        """Delete about `most` of the rows with these first key columns. Says if any are left."""
        fixed = " AND ".join(f'"{name}" = :{name}' for name in leading) or "1 = 1"
        rest = [name for name in table.key if name not in leading]
        ends = self.walk(
            f"SELECT {quoted(*rest)} FROM {table} WHERE {fixed} ORDER BY {quoted(*table.key)} "
            f"LIMIT 1 OFFSET {most}",
            leading,
        )
        params = dict(leading)
        for end in ends:
            params |= zip(rest, end, strict=True)
            fixed += f" AND ({quoted(*rest)}) < ({', '.join(f':{name}' for name in rest)})"
        self.walk(f"DELETE FROM {table} WHERE {fixed}", params)
        return bool(ends)

    def setting(self, name: str) -> str | None:
        """A value from the store's own notes."""
        sql = f"SELECT value FROM {META} WHERE name = :name"
        value: str | None = self.value(sql, {"name": name})
        return value

    def settings(self, prefix: str) -> dict[str, str]:
        """The notes whose names start with `prefix`, by the rest of their names."""
        sql = f"SELECT name, value FROM {META} WHERE substr(name, 1, {len(prefix)}) = :prefix"
        return {name[len(prefix) :]: value for name, value in self.read(sql, {"prefix": prefix})}

    def set_setting(self, name: str, value: str | None) -> None:
        """Set a value in the store's own notes, or with None remove it."""
        if value is None:
            self.write(f"DELETE FROM {META} WHERE name = :name", {"name": name})
        else:
            self.upsert(META, [(name, value)])

    def clear_setting(self, name: str, *, if_still: str | None) -> None:
        """Remove a note, unless it has been set again."""
        sql = f"DELETE FROM {META} WHERE name = :name AND value = :value"
        self.write(sql, {"name": name, "value": if_still or ""})

    def _on_conflict(self, table: Table) -> str:
        action = f"UPDATE SET {table.updates}" if table.updates else "NOTHING"
        return f"ON CONFLICT ({quoted(*table.key)}) DO {action}"

    @abstractmethod
    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        """Insert whole rows."""

    @abstractmethod
    def upsert(self, table: Table, rows: Sequence[Row]) -> None:
        """Insert or replace whole rows, whose keys are distinct."""

    @abstractmethod
    def update(
        self, table: Table, sets: Sequence[str], by: Sequence[str], rows: Sequence[Row]
    ) -> None:
        """Update by index. Each row holds the values of `sets`, then those of `by`."""

    @abstractmethod
    def delete(self, table: Table, keys: Sequence[Row], where: str = "") -> None:
        """Delete by the table's key, which an index must have.

        With `where`, only the rows that fit it too, which nobody else may be changing.
        """

    @abstractmethod
    def walk(self, sql: str, params: Params) -> list[Row]:
        """The rows of a query that must follow an index's order, and never sort."""

    @abstractmethod
    def is_held(self, lock: str) -> bool:
        """Whether another transaction holds a named lock."""

    @abstractmethod
    def is_replica(self) -> bool:
        """Whether the database follows another, so that its log may merely be behind."""

    @abstractmethod
    def share(self, name: str) -> None:
        """In a host's transaction with no snapshot, make `locked(name)` wait for its end."""

    @abstractmethod
    def lock_shared(self, name: str) -> None:
        """In a write transaction, make `locked(name)` wait for its end."""

    @abstractmethod
    def _can_write_beside_host(self) -> bool: ...

    @abstractmethod
    def _hold(self, tables: Sequence[Table]) -> None: ...

    @abstractmethod
    def stream(self, sql: str, params: Params, size: int) -> Generator[list[Row], None, None]:
        """A query's rows, `size` at a time. Close it before the enclosing transaction ends."""

    @abstractmethod
    def _execute(self, connection: Any, sql: str, params: Params | None) -> list[Row]: ...

    @abstractmethod
    def wrapped(self, host: Host) -> HostConnection:
        """A host's connection, with cursors like our own."""

    @abstractmethod
    def require_joinable(self, borrowed: HostConnection) -> None:
        """Refuse a connection that is not to this store, or whose transaction will not do."""

    @abstractmethod
    def _begin(self, connection: Any, write: bool) -> None: ...

    @abstractmethod
    def take_lock(self, name: str) -> None:
        """Hold a named lock until the transaction ends, or goes back to an earlier savepoint."""

    @abstractmethod
    def _is_reusable(self, connection: Any) -> bool: ...


def in_doubt(error: BaseException) -> OutcomeUnknown:
    """The error for a commit whose answer never came."""
    return OutcomeUnknown(
        "the store failed during a commit, which may or may not be stored; look before you "
        f"repeat the call, or fire again with the same key ({error})"
    )


def packed(rows: object) -> str:
    """Any number of rows as one parameter, so that no driver's limit on parameters applies."""
    return orjson.dumps(rows, default=_plain).decode()


def _plain(value: object) -> object:
    return tuple(value) if isinstance(value, tuple) else str(value)


def require_version(db: Database, product: str, found: Sequence[int], least: Sequence[int]) -> None:
    """Refuse a database that is too old for our SQL."""
    if tuple(found) < tuple(least):
        have, need = (".".join(map(str, version)) for version in (found, least))
        raise StoreError(f"{db.label} is on {product} {have}, and Erstwhile needs {need} or later")


_UNSET = object()


class Pin(Protocol):
    """Holds the connection of the enclosing block, or None where the pool is to give one."""

    def get(self) -> Any: ...

    def set(self, connection: Any, /) -> Token[Any]: ...

    def reset(self, token: Token[Any], /) -> None: ...


class Following:
    """A pin that, outside our own blocks, asks a framework whether it has a transaction open."""

    def __init__(self, find: Callable[[], HostConnection | None]) -> None:
        self._find = find
        self._own: ContextVar[Any] = ContextVar("erstwhile.connection", default=_UNSET)

    def get(self) -> Any:
        """The connection in use."""
        own = self._own.get()
        return self._find() if own is _UNSET else own

    def set(self, connection: Any, /) -> Token[Any]:
        """Use a connection, or with None the pool's, whatever the framework does."""
        return self._own.set(connection)

    def reset(self, token: Token[Any], /) -> None:
        """Undo a `set`."""
        self._own.reset(token)
