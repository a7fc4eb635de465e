"""Inserts many rows quickly.

The driver's work for each value is most of the cost of an insert. So many rows go in each
statement, a column that is the same in all of them is bound once, and NULL is not bound at all.
"""

import sqlite3
from collections.abc import Sequence
from functools import lru_cache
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
        bindings: list[Binding] = []
        params: list[Any] = []
        if first is not None:
            bindings.append("counting")
            params.append(first + start)
        for column in (*zip(shared), *zip(*chunk, strict=True)):
            value = column[0]
            if column.count(value) < len(column):
                bindings.append("each")
                params += column
            elif value is None:
                bindings.append("null")
            else:
                bindings.append("once")
                params.append(value)
        connection.execute(
            _statement(f"{table} ({table.names})", tuple(bindings), len(chunk)), params
        )


@lru_cache(maxsize=256)
def _statement(table: str, bindings: tuple[Binding, ...], rows: int) -> str:
    columns, used = [], 0
    for binding in bindings:
        if binding == "null":
            columns.append(["NULL"] * rows)
        elif binding == "counting":
            columns.append([f"?{used + 1} + {row}" for row in range(rows)])
            used += 1
        elif binding == "once":
            columns.append([f"?{used + 1}"] * rows)
            used += 1
        else:
            columns.append([f"?{used + 1 + row}" for row in range(rows)])
            used += rows
    values = ", ".join(f"({', '.join(row)})" for row in zip(*columns, strict=True))
    # OR FAIL spares a statement journal. After any error the whole transaction is rolled back.
    return f"INSERT OR FAIL INTO {table} VALUES {values}"
