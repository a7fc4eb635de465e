"""A generation's tables and a type's view, in PostgreSQL. state_tables.sql does the work."""

from secrets import token_hex
from typing import Any

from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.schema import META
from erstwhile.infrastructure.store.state_tables import (
    LARGEST_PAST_STATE,
    VIEW_PREFIX,
    StateTables,
    View,
)
from erstwhile.infrastructure.store.table import Table


def create(db: Database, tables: StateTables) -> None:
    """Create the tables, and the function that writes to them."""
    parts = {"present": _described(tables.present)}
    if tables.has_past:
        parts["past"] = _described(tables.past)
    details = {"largest_past_state": LARGEST_PAST_STATE, "is_shared": tables.shape.is_shared}
    _request(db, "create", tables.generation, **details, **parts)


def drop(db: Database, generation: int) -> None:
    """Drop them."""
    _request(db, "drop", generation)


def show(db: Database, view: View, generation: int) -> None:
    """Create or replace a type's view."""
    type = view.name.removeprefix(VIEW_PREFIX)
    _request(db, "show", generation, type=type, columns=view.columns, is_shared=view.is_shared)


def writer(generation: int) -> str:
    """The name of the function that writes a generation's rows."""
    return f"erstwhile_write_{generation:x}"


def _described(table: Table) -> dict[str, Any]:
    return {
        "columns": [(name, kind.rstrip("?")) for name, kind in table.columns.items()],
        "indexes": [index.columns.split(", ") for index in table.indexes],
    }


def _request(db: Database, action: str, generation: int, **details: Any) -> None:
    name = f"request {token_hex(8)}"
    db.upsert(META, [(name, packed({"action": action, "generation": generation, **details}))])
    db.write(f"SELECT erstwhile_alter('{META}', :name)", {"name": name})
