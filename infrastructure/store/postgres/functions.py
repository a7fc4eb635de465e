"""Fills in functions.sql, whose `${name}` stands for a list of rows with named columns."""

from collections.abc import Mapping
from importlib.resources import files

from erstwhile.infrastructure.store.batch import Claim, Release
from erstwhile.infrastructure.store.rows import NewEvent
from erstwhile.infrastructure.store.schema import LOOKUPS, OUTBOX, RECORD, SNAPSHOTS
from erstwhile.infrastructure.store.table import Columns, columns_of, quoted

# Byte order, as in SQLite and in Python, whatever the database's locale.
TYPES: Mapping[str, str] = {
    "text": 'text COLLATE "C"',
    "int": "bigint",
    "bool": "boolean",
    "real": "float8",
    "decimal": "numeric",
    "time": "timestamptz",
    "date": "date",
    "blob": "bytea",
}
LISTS: Mapping[str, Columns] = {
    "versions": RECORD | {"version": "int"},
    "generations": {"type": "text", "id": "int"},
    "claims": columns_of(Claim),
    "events": columns_of(NewEvent),
    "snapshots": SNAPSHOTS.columns,
    "released": columns_of(Release),
    "acquired": LOOKUPS.columns,
    "outbox": OUTBOX.columns,
}
"""The arguments of `erstwhile_append` that are lists of rows, named as in `Batch`."""

# The commit works these out, since they hold positions.
_PLACED = {"position", "cause", "since_position", "until_position"}


def unpacked(columns: Columns) -> str:
    """A select list that names the elements of the JSON array `r`."""
    return ", ".join(
        f'{_element(index, kind)} AS "{name}"' for index, (name, kind) in enumerate(columns.items())
    )


def _element(index: int, kind: str) -> str:
    if kind == "int":
        return f"(r->{index})::bigint"  # Quicker than by way of text, but it cannot take a null.
    return f"(r->>{index})::{TYPES[kind.rstrip('?')]}"


def script() -> str:
    """The statements that create a store's functions and triggers."""
    fills = {"lists": ", ".join(f"{name} jsonb" for name in LISTS)}
    for name, columns in LISTS.items():
        elements = f"jsonb_array_elements({name}) WITH ORDINALITY AS given(r, n)"
        fills[name] = f"(SELECT {unpacked(columns)}, n FROM {elements})"
        fills[f"{name}_columns"] = quoted(*(column for column in columns if column not in _PLACED))
    text = files(__package__).joinpath("functions.sql").read_text()
    for name, sql in fills.items():
        text = text.replace(f"${{{name}}}", sql)
    return text + files(__package__).joinpath("state_tables.sql").read_text()
