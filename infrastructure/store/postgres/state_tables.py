"""A generation's tables and a type's view, in PostgreSQL. state_tables.sql does the work."""

from contextlib import suppress
from secrets import token_hex
from typing import Any

import orjson

from erstwhile.domain.errors import StoreBusy
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.postgres.altering import without_queueing
from erstwhile.infrastructure.store.schema import META
from erstwhile.infrastructure.store.state_tables import (
    LARGEST_PAST_STATE,
    VIEW_PREFIX,
    StateTables,
    View,
)
from erstwhile.infrastructure.store.table import Table

_UNSETTLED = "unsettled view "
_HAS_OLDER_SNAPSHOT = """
    SELECT EXISTS (SELECT FROM pg_stat_activity
        WHERE datname = current_database() AND usesysid IS NOT NULL AND pid <> pg_backend_pid()
            AND age(backend_xmin) >= age(CAST(CAST(:transaction AS text) AS xid)))
"""


def create(db: Store, tables: StateTables, like: int) -> None:
    """Create the tables, and the function that writes to them."""
    parts = {"present": _described(tables.present)}
    if tables.has_past:
        parts["past"] = _described(tables.past)
    details = {"largest_past_state": LARGEST_PAST_STATE, "is_shared": tables.shape.is_shared}
    _request(db, "create", tables.generation, like=like, **details, **parts)


def drop(db: Store, generation: int) -> None:
    """Drop them, unless a view still shows them to an old transaction."""
    for note in db.settings(_UNSETTLED).values():
        if generation in orjson.loads(note)["former"]:
            raise StoreBusy("a transaction that began before the view moved on may still read it")
    _request(db, "drop", generation)


def show(db: Store, view: View, generation: int, former: int) -> None:
    """Create or replace a type's view. Older snapshots get the former rows until it is settled."""
    type = view.name.removeprefix(VIEW_PREFIX)
    request: dict[str, Any] = {"generation": generation, "type": type, "columns": view.columns}
    request["is_shared"] = view.is_shared
    transaction = db.value("SELECT CAST(CAST(pg_current_xact_id() AS xid) AS text)")
    keeps_former = bool(former) and db.value(_HAS_OLDER_SNAPSHOT, {"transaction": transaction})
    note = None
    if keeps_former:
        earlier = orjson.loads(db.setting(_UNSETTLED + view.name) or "{}").get("former", [])
        note = packed(
            {"request": request, "transaction": transaction, "former": [*earlier, former]}
        )
    db.set_setting(_UNSETTLED + view.name, note)
    with without_queueing(db):
        _request(db, "show", **request, keeps_former=keeps_former)


def settle_views(db: Store) -> None:
    """Leave each view with one generation, once no transaction is too old for that."""
    for view, note in db.settings(_UNSETTLED).items():
        unsettled = orjson.loads(note)
        if not db.value(_HAS_OLDER_SNAPSHOT, unsettled):
            with suppress(StoreBusy), db.briefly(), db.locked(view):
                if db.setting(_UNSETTLED + view) == note:
                    db.set_setting(_UNSETTLED + view, None)
                    _request(db, "show", **unsettled["request"])


def resample_as_owner(db: Store, table: str) -> None:
    """Have the store's owner do what only a table's owner may."""
    _request(db, "resample", 0, table=table.removeprefix("erstwhile_"))


def writer(generation: int) -> str:
    """The name of the function that writes a generation's rows."""
    return f"erstwhile_write_{generation:x}"


def _described(table: Table) -> dict[str, Any]:
    return {
        "columns": [(name, kind.rstrip("?")) for name, kind in table.columns.items()],
        "indexes": [index.columns.split(", ") for index in table.indexes],
    }


def _request(db: Store, action: str, generation: int, **details: Any) -> None:
    name = f"request {token_hex(8)}"
    # In one transaction, so that no other role ever sees the request.
    with db.savepoint():
        db.upsert(META, [(name, packed({"action": action, "generation": generation, **details}))])
        db.write(f"SELECT erstwhile_alter('{META}'::regclass, :name)", {"name": name})
