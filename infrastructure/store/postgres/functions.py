"""Fills in functions.sql, whose `${name}` stands for a list of rows with named columns."""

import re
from collections.abc import Mapping
from importlib.resources import files

from erstwhile.infrastructure.store.batch import Claim, Release
from erstwhile.infrastructure.store.database import LOG
from erstwhile.infrastructure.store.dialect import POSTGRES
from erstwhile.infrastructure.store.log import MARK, RECORD_MARK
from erstwhile.infrastructure.store.rewriting import IS_AN_ERASURE, LOCK
from erstwhile.infrastructure.store.rows import NewEvent
from erstwhile.infrastructure.store.schema import (
    LOOKUPS,
    OUTBOX,
    RECORD,
    SNAPSHOTS,
    Columns,
    columns_of,
    quoted,
)

LISTS: Mapping[str, Columns] = {
    "versions": RECORD | {"version": "int", "mark": "int"},
    "generations": {"type": "text", "id": "int"},
    "claims": columns_of(Claim),
    "events": columns_of(NewEvent),
    "snapshots": SNAPSHOTS.columns,
    "released": columns_of(Release),
    "acquired": LOOKUPS.columns,
    "outbox": OUTBOX.columns,
}
"""The arguments of `erstwhile_append` that are lists of rows, named as in `Batch`."""

_SCRIPTS = ("functions.sql", "rights.sql", "state_tables.sql", "staging.sql", "group_commit.sql")
_LOCK = "'erstwhile_meta'::regclass::oid::int, hashtext('{}')"
# Nobody commits for a role with other rights, or for a session that wants more of a commit.
_PEERS = "current_user || ' ' || current_setting('synchronous_commit')"

# The commit works these out, since they hold positions.
_PLACED = {"position", "cause", "since_position", "until_position"}


def _rows(columns: Columns, array: str) -> str:
    elements = f"jsonb_array_elements({array}) WITH ORDINALITY AS given(r, n)"
    return f"(SELECT {POSTGRES.unpacked(columns)}, n FROM {elements})"


def script(schema: str) -> str:
    """The statements that create a store's functions and triggers in a quoted `schema`."""
    fills = {"lists": ", ".join(f"{name} jsonb" for name in LISTS)}
    for name, columns in LISTS.items():
        fills[name] = _rows(columns, name)
        fills[f"{name}_of_a"] = _rows(columns, f"a->'{name}'")
        fills[f"{name}_columns"] = quoted(*(column for column in columns if column not in _PLACED))
    fills["lists_of_a"] = ", ".join(f"a->'{name}'" for name in LISTS)
    fills["versions_of_a_alone"] = ", ".join(
        "a->'versions'" if name == "versions" else "NULL" for name in LISTS
    )
    fills["append_a"] = (
        "erstwhile_append(true, wait_ms, (a->'now')::bigint, (a->'token')::bigint, a->'states', "
        f"{fills['lists_of_a']}, sent_at)"
    )
    fills |= {"log_lock": _LOCK.format(LOG), "erasure_lock": _LOCK.format(LOCK), "peers": _PEERS}
    fills["failed_claim"] = _rows(LISTS["claims"], "jsonb_build_array(failed - 0)")
    fills |= {
        "mark": MARK,
        "record_mark": RECORD_MARK,
        "is_erasure": IS_AN_ERASURE,
        "schema": schema,
    }
    text = "".join(files(__package__).joinpath(name).read_text() for name in _SCRIPTS)
    return re.sub(r"\$\{(\w+)\}", lambda placeholder: fills[placeholder[1]], text)


def writer(generation: int) -> str:
    """The name of the function that writes a generation's rows."""
    return f"erstwhile_write_{generation:x}"
