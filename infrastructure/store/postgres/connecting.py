"""Our own connections, which do not wait for ever for a frozen server, and what they send."""

import os
import re
import time
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import psycopg
from psycopg import postgres
from psycopg.abc import Buffer, PQGen
from psycopg.adapt import AdaptersMap, Loader
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import Format
from psycopg.rows import tuple_row
from psycopg.types.array import register_all_arrays
from psycopg.types.numeric import Int8BinaryDumper

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store.base import NeverConnected
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.urls import hide_passwords, with_our_options

_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)


class _UtcLoader(Loader):
    """psycopg's own goes by way of the session's time zone, which overflows near the year 9999."""

    format = Format.BINARY

    def load(self, data: Buffer) -> datetime:
        return _EPOCH + timedelta(microseconds=int.from_bytes(data, signed=True))


def _adapters() -> AdaptersMap:
    adapters = AdaptersMap(types=postgres.types)
    postgres.register_default_adapters(adapters)
    register_all_arrays(adapters)
    adapters.register_loader("timestamptz", _UtcLoader)
    # One integer type, so that each statement is prepared once.
    adapters.register_dumper(int, Int8BinaryDumper)
    return adapters


ADAPTERS = _adapters()


class Cursor(psycopg.RawCursor[Row]):
    """It takes numbered parameters, and gives the same tuples on any connection.

    A host may register its own adapters, even for the whole process, and a session's settings
    change how times and floats are spelt. So this has its own adapters, and results come in binary.
    """

    def __init__(self, connection: psycopg.Connection[Any], **_: Any) -> None:
        super().__init__(connection, row_factory=tuple_row)

    @property
    def adapters(self) -> AdaptersMap:
        return ADAPTERS


T = TypeVar("T")

LONGEST_SILENCE = 10.0
"""After this many seconds without an answer, or after `lock_timeout`, we ask the server why."""

_PROBE_WAIT = 5.0
# Without these, a server that has vanished is waited for as long as the system allows.
_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 60_000,
}
DURABLE = (
    "SELECT set_config('synchronous_commit', 'on', {local}) "
    "WHERE current_setting('synchronous_commit') = 'off'"
)
# A statement that follows the lock must see what was committed before it.
_SESSION = "SET default_transaction_isolation = 'read committed'; SET lock_timeout = {}; "
# Behind a pooler the process ids are made up, so any session of our role may be ours. A replica
# may be one of several behind one address, and cannot speak for the others.
_IS_WORKING = """
    SELECT EXISTS (
        SELECT FROM pg_stat_activity, pg_settings
        WHERE name = 'statement_timeout' AND pid <> pg_backend_pid() AND usename = session_user
            AND (pid = $1 OR pg_backend_pid() <> $2)
            AND state NOT LIKE 'idle%' AND wait_event_type IS DISTINCT FROM 'Client'
            AND (setting = '0'
                OR extract(epoch FROM now() - query_start) < setting::int / 1000 + $3)
    ) OR pg_is_in_recovery() AND NOT EXISTS (SELECT FROM pg_stat_activity WHERE pid = $1)
"""


class Connection(psycopg.Connection[Any]):
    """After each `patience` seconds of silence, it waits on only if `is_worth_waiting`."""

    patience = _PROBE_WAIT
    is_worth_waiting: Callable[["Connection"], bool] | None = None
    notices: list[str | None]  # by the server's function that sent each

    def wait(self, gen: PQGen[T], *args: Any, **options: Any) -> T:
        result = super().wait(self._watched(gen), *args, **options)
        # If its wait for a standby is cancelled, the server only warns, and calls the commit done.
        while self.notices:
            if self.notices.pop() == "SyncRepWaitForLSN":
                self.pgconn.finish()
                raise GivenUp("the server stopped waiting for its synchronous standby")
        return result

    def _watched(self, exchange: PQGen[T]) -> PQGen[T]:
        """psycopg resumes this ten times a second, and says whether the socket is ready."""
        silent_since, is_given_up = None, False
        try:
            wanted = next(exchange)
            while True:
                if ready := (yield wanted):
                    silent_since, is_given_up = None, False
                elif is_given_up:  # One turn later, since the answer may have crossed the question.
                    self.pgconn.finish()
                    raise GivenUp("the server has stopped answering")
                elif silent_since is None:
                    silent_since = time.monotonic()
                elif time.monotonic() - silent_since > self.patience:
                    is_given_up = not (self.is_worth_waiting and self.is_worth_waiting(self))
                    silent_since = time.monotonic()
                wanted = exchange.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result


class GivenUp(psycopg.OperationalError):
    """We have closed a connection, so that it counts as broken."""


class Connector:
    """What a URL says, and connections to it."""

    def __init__(self, url: str, lock_timeout: float) -> None:
        self._url, self._lock_timeout = url, lock_timeout
        self._libpq, self.is_pooled, self.schema, self._role = with_our_options(url)
        try:
            given = conninfo_to_dict(self._libpq)
        except psycopg.Error:
            # libpq's message quotes the part that it cannot read, which may be the password.
            raise StoreError(f"{hide_passwords(url)} is not a valid PostgreSQL URL") from None
        self._options: dict[str, Any] = {
            name: value
            for name, value in _DEFAULTS.items()
            if name not in given and f"PG{name.upper()}" not in os.environ
        }
        self._options["client_encoding"] = "utf8"

    def connect(self) -> Connection:
        """A connection in autocommit mode."""
        connection = None
        try:
            connection = self._open()
            if self._role:
                connection.execute("SELECT set_config('role', $1, false)", [self._role])
            if not self.is_pooled:  # There the next transaction may have another session.
                session = _SESSION.format(milliseconds(self._lock_timeout))
                connection.execute((session + DURABLE.format(local="false")).encode())
        except psycopg.Error as error:
            if connection is not None:
                connection.close()
            label = hide_passwords(self._url)
            raise NeverConnected(f"cannot connect to {label}: {self.said(error)}") from None
        connection.patience = min(self._lock_timeout, LONGEST_SILENCE) + 1
        connection.is_worth_waiting = self._is_working_for
        return connection

    def _open(self, **options: Any) -> Connection:
        options = self._options | options
        connection = Connection.connect(self._libpq, autocommit=True, **options)
        connection.cursor_factory = Cursor
        connection.notices = notices = []
        connection.add_notice_handler(lambda notice: notices.append(notice.source_function))
        if self.is_pooled:
            connection.prepare_threshold = None
        return connection

    def _is_working_for(self, silent: Connection) -> bool:
        """Ask the same server, on another connection, whether it is busy with the statement."""
        info, began = silent.info, time.monotonic()
        address = {"host": info.host, "hostaddr": info.hostaddr or None, "port": info.port}
        try:
            with closing(self._open(**address, connect_timeout=round(_PROBE_WAIT))) as probe:
                asked = [info.backend_pid, probe.info.backend_pid, silent.patience]
                [(is_working,)] = probe.execute(_IS_WORKING, asked, binary=True).fetchall()
        except psycopg.Error:
            # A server that turns the question down, as when it has no free connection, is alive.
            return time.monotonic() - began < _PROBE_WAIT / 2
        return bool(is_working)

    def said(self, error: Exception) -> str:
        """The first line of a driver's error, without the password."""
        return hide_passwords(str(error).strip().partition("\n")[0], self._url)


def milliseconds(seconds: float) -> str:
    """A wait as the value of a setting, in which 0 would mean for ever."""
    return str(max(1, round(seconds * 1000)))


_TOKENS = re.compile(
    r"""'(?P<regclass>erstwhile_\w+)'::regclass
    | '(?:[^']|'')*' | "(?:[^"]|"")*"
    | (?<![:\w]):(?P<parameter>[a-z_]\w*)
    | (?<![.\w])(?P<ours>erstwhile_\w+)""",
    re.VERBOSE,
)


class Statement(NamedTuple):
    """SQL with numbered parameters, and their names in order."""

    sql: str
    parameters: list[str]


@lru_cache(maxsize=4096)
def in_schema(sql: str, schema: str) -> Statement:
    """Every bare name that starts with erstwhile_ gets the quoted `schema`.

    So write in double quotes a name that can have none, such as that of a new index.
    """
    parameters: list[str] = []

    def replacement(token: re.Match[str]) -> str:
        if name := token["parameter"]:
            if name not in parameters:
                parameters.append(name)
            return f"${parameters.index(name) + 1}"
        if name := token["regclass"]:
            return f"{literal(f'{schema}.{name}')}::regclass"
        return f"{schema}.{token[0]}" if token["ours"] else token[0]

    return Statement(_TOKENS.sub(replacement, sql), parameters)


def literal(text: str) -> str:
    """Text as SQL, which means the same under any setting of `standard_conforming_strings`."""
    return "E'{}'".format(text.replace("\\", "\\\\").replace("'", "''"))
