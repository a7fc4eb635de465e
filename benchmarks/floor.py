"""Hand-written SQL and pydantic: a log and a current-state row, and nothing else."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import psycopg
from pydantic import BaseModel

from benchmarks.ours import AMOUNT, batches, story


class Deposit(BaseModel):
    """The one event."""

    amount: Decimal


class State(BaseModel):
    """An account."""

    owner: str = "ada"
    balance: Decimal = Decimal(0)
    version: int = 0


class Sql:
    """One connection, with `?` parameters on both databases."""

    def __init__(self, url: str) -> None:
        self.postgres = url.startswith("postgres")
        self.db: Any
        if self.postgres:
            self.db = psycopg.connect(url, autocommit=True)
        else:
            self.db = sqlite3.connect(url, isolation_level=None, timeout=60)
            self.db.execute("PRAGMA journal_mode = WAL")
            self.db.execute("PRAGMA synchronous = FULL")

    def run(self, sql: str, *params: Any) -> Any:
        """A cursor."""
        return self.db.execute(sql.replace("?", "%s") if self.postgres else sql, params)

    def insert(self, table: str, rows: Sequence[tuple]) -> None:
        """Many rows, the fastest way."""
        if self.postgres:
            with self.db.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
        else:
            self.db.executemany(
                f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows
            )

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """A write transaction."""
        self.run("BEGIN" if self.postgres else "BEGIN IMMEDIATE")
        yield
        self.run("COMMIT")

    def close(self) -> None:
        """Disconnect."""
        self.db.close()


_LOG = "log (id, version, step, data)"
_SAVE = "ON CONFLICT (id) DO UPDATE SET data = excluded.data"


class Floor(Sql):
    """It has no checks, no ordering lock, and keeps every state in memory."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        serial, clustered = ("bigserial", "") if self.postgres else ("INTEGER", "WITHOUT ROWID")
        self.run(
            f"CREATE TABLE IF NOT EXISTS log (position {serial} PRIMARY KEY, id text, "
            "version bigint, step bigint, data text, UNIQUE (id, version))"
        )
        self.run(f"CREATE TABLE IF NOT EXISTS state (id text PRIMARY KEY, data text) {clustered}")
        self.states: dict[str, State] = {}

    def deposit(self, ids: Sequence[str], amounts: Sequence[Decimal] | None = None) -> None:
        """One transaction, with a deposit for each id."""
        rows = []
        for id, amount in zip(ids, amounts or [AMOUNT] * len(ids), strict=True):
            event, state = Deposit(amount=amount), self.states.get(id)
            if state is None:
                state = self.states[id] = State()
            state.balance += event.amount
            state.version += 1
            rows.append((id, state.version, state.version, event.model_dump_json()))
        saved = [(id, self.states[id].model_dump_json()) for id in dict.fromkeys(ids)]
        if self.postgres and len(rows) == 1:
            logged = f"WITH e AS (INSERT INTO {_LOG} VALUES (?, ?, ?, ?))"
            self.run(f"{logged} INSERT INTO state VALUES (?, ?) {_SAVE}", *rows[0], *saved[0])
            return
        with self.transaction():
            self.insert(_LOG, rows) if self.postgres else self.db.executemany(
                f"INSERT INTO {_LOG} VALUES (?, ?, ?, ?)", rows
            )
            if self.postgres:
                sql = f"INSERT INTO state SELECT * FROM unnest(?::text[], ?::text[]) {_SAVE}"
                self.run(sql, *map(list, zip(*saved, strict=True)))
            else:
                self.db.executemany(f"INSERT INTO state VALUES (?, ?) {_SAVE}", saved)

    def fill(self, records: int, events: int) -> None:
        """As `ours.fill`."""
        for batch in batches(story(records, events)):
            self.deposit([f"a{n}" for n, _ in batch], [AMOUNT * bool(step) for _, step in batch])

    def balance(self, id: str) -> Decimal:
        """From the stored state."""
        [(data,)] = self.run("SELECT data FROM state WHERE id = ?", id).fetchall()
        return State.model_validate_json(data).balance

    def replay(self, id: str) -> Decimal:
        """From the log."""
        state, read = State(), Deposit.__pydantic_validator__.validate_json
        for (data,) in self.run(
            "SELECT data FROM log WHERE id = ? ORDER BY version", id
        ).fetchall():
            state.balance += read(data).amount
        return state.balance

    def rebuild(self) -> None:
        """Every state, from the log."""
        states: dict[str, State] = {}
        read = Deposit.__pydantic_validator__.validate_json
        for id, data in self.run("SELECT id, data FROM log ORDER BY position").fetchall():
            state = states.get(id) or states.setdefault(id, State())
            state.balance += read(data).amount
        with self.transaction():
            self.run("DELETE FROM state")
            self.insert("state", [(id, state.model_dump_json()) for id, state in states.items()])
