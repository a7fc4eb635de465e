"""Inserts many rows quickly.

The driver's work for each value is most of the cost of an insert. So many rows go in each
statement, a column that is the same in all of them is bound once, and NULL is not bound at all.
"""

import sqlite3
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, count
from typing import Any, Literal

from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.table import Table

Binding = Literal["each", "once", "counting", "null"]
_ROWS_AT_ONCE = 64


def insert(
    connection: sqlite3.Connection,
    table: Table,
    rows: Sequence[Row],
    shared: Row = (),
    first: int | None = None,
) -> None:
    """Insert rows, each after its number counted from any `first`, and the values in `shared`."""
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
            _statement(f"{table} ({table.names})", tuple(bindings), len(chunk)), params
        )


@lru_cache(maxsize=256)
def _statement(table: str, bindings: tuple[Binding, ...], rows: int) -> str:
    """Each row of VALUES has its number, and then the columns that vary."""
    places = count(2)
    spelt = {"null": "NULL", "once": "?", "counting": "? + column1"}
    select = ", ".join(spelt.get(binding) or f"column{next(places)}" for binding in bindings)
    values = ", ".join(f"({row}{', ?' * bindings.count('each')})" for row in range(rows))
    # OR FAIL spares a statement journal. After any error the whole transaction is rolled back.
    return f"INSERT OR FAIL INTO {table} SELECT {select} FROM (VALUES {values})"
