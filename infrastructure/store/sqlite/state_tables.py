"""A generation's tables and a type's view, in SQLite."""

import sqlite3
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from operator import itemgetter

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.sqlite.inserting import insert
from erstwhile.infrastructure.store.state_tables import (
    SHARED_ROWS,
    PlacedRows,
    Shown,
    StateTables,
    View,
    present_name,
)
from erstwhile.infrastructure.store.table import Table, quoted

_ROWS = 1_000_000
_SECONDS = "({0} - ({0} % 1000000 + 1000000) % 1000000) / 1000000, 'unixepoch'"
_MICROS = "printf('.%06d', ({0} % 1000000 + 1000000) % 1000000)"
_SPELLED = "CAST(substr({0}_rest, instr({0}_rest, ' ') + 1) AS REAL)"
_SHOWN = {
    "int": f"CASE WHEN {{0}}_rest = '' THEN {{0}} / 2 ELSE {_SPELLED} END",
    "decimal": f"CASE WHEN {{0}}_rest = '' THEN {{0}} / 2e6 ELSE {_SPELLED} END",
    "duration": "{0} / 2e6",
    "real": "{0}_real",
    "time": f"datetime({_SECONDS}) || {_MICROS}",
    "date": "date({0} * 86400, 'unixepoch')",
    "time of day": f"time({_SECONDS}) || {_MICROS}",
}


def create(db: Database, tables: StateTables) -> None:
    """Create the tables, with the statistics of large ones.

    Left to itself, the planner takes a tenant or a state for as selective as any other value.
    """
    for table in tables.all:
        db.create(table)
        db.write(f"ANALYZE {table}")
        names = {"table": table.name}
        for index, origin in db.read("SELECT name, origin FROM pragma_index_list(:table)", names):
            columns = db.read("SELECT name FROM pragma_index_info(:index)", {"index": index})
            stat = _statistics([name for (name,) in columns])
            # The key of a clustered table goes by the table's name.
            row = {"index": table.name if origin == "pk" else index, "stat": stat}
            db.write("INSERT INTO sqlite_stat1 VALUES (:table, :index, :stat)", names | row)
    db.write("ANALYZE sqlite_master")


def _statistics(columns: Sequence[str]) -> str:
    """The rows of a table, and how many share each prefix of an index."""
    rows = [_ROWS]
    for column in columns:
        if column in ("tenant", "workspace") or column.endswith("_rest"):
            distinct = 1
        else:
            distinct = {"state": 3, "id": _ROWS}.get(column, 10_000)
        rows.append(max(1, rows[-1] // distinct))
    return " ".join(map(str, rows))


def show(db: Database, view: View, generation: int) -> None:
    """Create or replace a type's view. It keeps its columns, and one that is lost is empty."""
    shown = {}
    with suppress(StoreError):  # Its table has been dropped by hand.
        had = db.read("SELECT name FROM pragma_table_info(:view) ORDER BY cid", {"view": view.name})
        shown = {name.lower(): f"NULL AS {quoted(name)}" for (name,) in had}
    shown |= {each.name.lower(): f"{_shown(each)} AS {quoted(each.name)}" for each in view.columns}
    select = ", ".join(shown.values())
    listed = "SELECT sql FROM sqlite_master WHERE type = 'trigger' AND lower(tbl_name) = :view"
    triggers = db.read(listed, {"view": view.name})
    db.write(f"DROP VIEW IF EXISTS {view.name}")
    where = f" WHERE {SHARED_ROWS}" if view.is_shared else ""
    db.write(f"CREATE VIEW {view.name} AS SELECT {select} FROM {present_name(generation)}{where}")
    for (trigger,) in triggers:
        db.write(trigger)


def _shown(column: Shown) -> str:
    if column.kind == "json":
        path = ".".join(map(quoted, column.path)).replace("'", "''")
        return f"json_extract(nullif(data, ''), '$.{path}')"
    return _SHOWN.get(column.kind, "{0}").format(column.column)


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


def write(connection: sqlite3.Connection, tables: StateTables, rows: PlacedRows) -> None:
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
