"""Writes events and current state with as few statements, and as few pages, as can be."""

import sqlite3
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain, count
from operator import itemgetter
from typing import Any, Literal

from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import Table, quoted
from erstwhile.infrastructure.store.state_tables import (
    PlacedRows,
    StateTables,
)

Binding = Literal["each", "once", "counting", "null"]
_ROWS_AT_ONCE = 64


def insert(
    connection: sqlite3.Connection,
    table: Table,
    rows: Sequence[Row],
    shared: Row = (),
    first: int | None = None,
) -> None:
    """Insert rows, each after its number counted from any `first`, and the values in `shared`.

    The driver's work for each value is most of the cost. So many rows go in each statement, a
    column that is the same in all of them is bound once, and NULL is not bound at all.
    """
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[start : start + _ROWS_AT_ONCE]
        bindings: list[Binding] = [] if first is None else ["counting"]
        params: list[Any] = [] if first is None else [first + start]
        varying = []
        for column in (*zip(shared), *zip(*chunk, strict=True)):
            value = column[0]
            if column.count(value) < len(column):
                bindings.append("each")
                varying.append(column)
            elif value is None:
                bindings.append("null")
            else:
                bindings.append("once")
                params.append(value)
        params += chain.from_iterable(zip(*varying, strict=True))
        connection.execute(
            _insertion(f"{table} ({table.names})", tuple(bindings), len(chunk)), params
        )


@lru_cache(maxsize=256)
def _insertion(table: str, bindings: tuple[Binding, ...], rows: int) -> str:
    """Each row of VALUES has its number, and then the columns that vary."""
    places = count(2)
    spelt = {"null": "NULL", "once": "?", "counting": "? + column1"}
    select = ", ".join(spelt.get(binding) or f"column{next(places)}" for binding in bindings)
    values = ", ".join(f"({row}{', ?' * bindings.count('each')})" for row in range(rows))
    # OR FAIL spares a statement journal. After any error the whole transaction is rolled back.
    return f"INSERT OR FAIL INTO {table} SELECT {select} FROM (VALUES {values})"


class _Statements:
    """An UPDATE writes a page of each index whose columns it names, so it names only what moved."""

    def __init__(self, tables: StateTables) -> None:
        self._table = table = tables.present
        self._places = {name: place for place, name in enumerate(table.columns)}
        indexed = {name for index in table.indexes for name in index.columns.split(", ")}
        self.indexed = {name: self._places[name] for name in sorted(indexed - {*table.key})}
        marks = ", ".join("?" * len(table.columns))
        key = quoted(*table.key)
        conflict = f"ON CONFLICT ({key}) DO UPDATE SET {table.updates}"
        self.upsert = f"INSERT INTO {table} VALUES ({marks}) {conflict}"
        self.select = f"SELECT * FROM {table} WHERE tenant = ? AND id = ?"
        self.update = lru_cache(maxsize=64)(self._update)

    def _update(self, moved: tuple[str, ...]) -> tuple[str, Callable[[Row], Row]]:
        """SQL that finds no row if any other indexed column has changed, and a row's parameters."""
        fixed = [*self._table.key, *(name for name in self.indexed if name not in moved)]
        changed = [name for name in self._places if name not in fixed]
        sets = ", ".join(f'"{name}" = ?' for name in changed)
        matches = " AND ".join(f'"{name}" IS ?' for name in fixed)
        params = itemgetter(*(self._places[name] for name in (*changed, *fixed)))
        return f"UPDATE {self._table} SET {sets} WHERE {matches}", params


_statements = lru_cache(maxsize=256)(_Statements)


def write_states(connection: sqlite3.Connection, tables: StateTables, rows: PlacedRows) -> None:
    """Write the rows of one commit or one batch."""
    statements = _statements(tables)
    if tables.has_past:
        _write_with_past(connection, tables, statements, rows)
    elif len(rows.present) > 1:
        connection.executemany(statements.upsert, rows.present)
    else:
        for row in rows.present:
            update, params = statements.update(())
            if not connection.execute(update, params(row)).rowcount:
                connection.execute(statements.upsert, row)


def _write_with_past(
    connection: sqlite3.Connection, tables: StateTables, statements: _Statements, rows: PlacedRows
) -> None:
    past, stored = list(rows.past), {}
    for until_position, until_at, tenant, id in rows.endings:
        if old := connection.execute(statements.select, (tenant, id)).fetchone():
            stored[tenant, id] = old
            past.append(tables.ended(old, until_position, until_at))
    _insert(connection, tables.past, past)
    for row in rows.present:
        _, tenant, id, *_ = row
        if old := stored.get((tenant, id)):
            moved = [name for name, place in statements.indexed.items() if old[place] != row[place]]
            update, params = statements.update(tuple(moved))
            connection.execute(update, params(row))
        else:
            connection.execute(statements.upsert, row)


def _insert(connection: sqlite3.Connection, table: Table, rows: list[Row]) -> None:
    if len(rows) == 1:
        connection.execute(
            f"INSERT INTO {table} VALUES ({'?, ' * (len(table.columns) - 1)}?)", *rows
        )
    else:
        insert(connection, table, rows)
