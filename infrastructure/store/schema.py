"""The tables of a store, in terms that both databases take. docs/format.md describes them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import NoneType
from typing import get_args, get_type_hints

from erstwhile.domain.erasure.erasures import TOMBSTONE
from erstwhile.infrastructure.store import rows

Columns = Mapping[str, str]
"""Each column's kind, in order. A kind ends in ? if the column may be NULL."""

_KINDS = {int: "int", str: "text", bytes: "blob"}


@dataclass(frozen=True)
class Index:
    """An index over comma-separated `columns`, partial if it has a `where`."""

    columns: str
    where: str = ""
    unique: bool = False


@dataclass(frozen=True)
class Table:
    """A table's name, columns, primary key and indexes."""

    name: str
    columns: Columns
    key: tuple[str, ...]
    indexes: tuple[Index, ...] = ()
    # SQLite keeps small rows in the primary key's own tree, and large ones beside it.
    clustered: bool = True

    @cached_property
    def names(self) -> str:
        """The column list."""
        return quoted(*self.columns)

    @cached_property
    def updates(self) -> str:
        """The assignments with which an insert replaces the row that has its key."""
        rest = (quoted(name) for name in self.columns if name not in self.key)
        return ", ".join(f"{name} = excluded.{name}" for name in rest)

    @cached_property
    def long_texts(self) -> list[str]:
        """The text columns that are not part of the key, and so may be of any length."""
        texts = (name for name, kind in self.columns.items() if kind.startswith("text"))
        return [name for name in texts if name not in self.key]

    def __str__(self) -> str:
        return self.name


def columns_of(row: type) -> dict[str, str]:
    """The columns for a named tuple's fields, so that their order is stated only there."""
    columns = {}
    for name, annotation in get_type_hints(row).items():
        options = get_args(annotation) or (annotation,)
        [kind] = (_KINDS[option] for option in options if option is not NoneType)
        columns[name] = f"{kind}?" if NoneType in options else kind
    return columns


def quoted(*columns: str) -> str:
    """Column names as SQL."""
    return ", ".join('"{}"'.format(column.replace('"', '""')) for column in columns)


def prefixed(alias: str, columns: Iterable[str]) -> str:
    """The columns of the table that a statement calls `alias`, as SQL."""
    return ", ".join(f"{alias}.{quoted(column)}" for column in columns)


RECORD = columns_of(rows.Key)
_IN_GENERATION = {"generation": "int", "tenant": "text", "id": "text"}

IS_TOMBSTONE = f"event = '{TOMBSTONE}'"
EVENTS_INDEXES_OF_FORMAT_2 = (
    Index("actor, tenant", where="actor IS NOT NULL"),
    # The moves that past counts leave out.
    Index("type, tenant", where=f"{IS_TOMBSTONE} AND source <> target"),
)
EVENTS = Table(
    "erstwhile_events",
    columns_of(rows.EventRow),
    ("position",),
    (
        Index("type, tenant, id, version", unique=True),
        Index("key, type, tenant, id", where="key IS NOT NULL", unique=True),
        Index("cause", where="cause IS NOT NULL"),
        # Past counts add up the moves between states, from this index alone.
        Index("type, source, target, tenant, at, workspace, position", where="source <> target"),
        *EVENTS_INDEXES_OF_FORMAT_2,
    ),
    clustered=False,
)
GENERATIONS = Table(
    "erstwhile_generations",
    columns_of(rows.Generation),
    ("kind", "name", "id"),
    (Index("id", unique=True),),
)
SNAPSHOTS = Table(
    "erstwhile_state_snapshots",
    _IN_GENERATION | {"checksum": "int?"} | columns_of(rows.Head) | {"reason": "text"},
    (*_IN_GENERATION, "version"),
    clustered=False,
)
IS_VALUE, IS_NO_VALUE = "name = 'erstwhile.value'", "name <> 'erstwhile.value'"
LOOKUPS = Table(
    "erstwhile_lookup_keys",
    columns_of(rows.LookupRow),
    ("generation", "name", "closed", "key", "tenant", "id", "since_position"),
    # Either way, an erasure finds a record's rows without knowing their keys.
    (Index("id, tenant, key", where=IS_VALUE), Index("since_position", where=IS_NO_VALUE)),
)
UNREADABLE = Table("erstwhile_unreadable", columns_of(rows.Unreadable), ("generation", *RECORD))
SOURCES = Table(
    "erstwhile_row_sources",
    columns_of(rows.SourceRow),
    ("generation", "tenant", "key_hash", "position"),
)
SEALS = Table("erstwhile_seals", columns_of(rows.SealRow), ("position",))
TREE = Table("erstwhile_tree", columns_of(rows.NodeRow), ("height", "number"))
TRACKING = Table(
    "erstwhile_recorder_tracking",
    {"application_name": "text", "notification_id": "int"},
    ("application_name",),
)
IS_TIMER = "substr(handler, 1, 6) = 'timer '"
OUTBOX_INDEXES_OF_FORMAT_2 = (
    Index("status, tenant, position, rank"),
    Index("status, position, rank, due", where=IS_TIMER),
    Index("due", where=f"status = {rows.RESTING}"),
)
OUTBOX = Table(
    "erstwhile_deliveries",
    columns_of(rows.Entry),
    ("position", "handler"),
    (
        Index("status, position, rank"),
        Index("lane, position, rank", where="lane <> ''"),
        *OUTBOX_INDEXES_OF_FORMAT_2,
    ),
)
SECRETS = Table("erstwhile_secrets", columns_of(rows.SecretRow), ("webhook",))
ATTEMPTS = Table(
    "erstwhile_attempts", columns_of(rows.AttemptRow), ("webhook", "at", "position", "attempt")
)
BLOBS = Table(
    "erstwhile_blobs",
    {"tenant": "text", "digest": "text", "content": "blob"},
    ("tenant", "digest"),
    clustered=False,
)
META = Table("erstwhile_meta", {"name": "text", "value": "text"}, ("name",))

DERIVED = (SNAPSHOTS, LOOKUPS, UNREADABLE, SOURCES)
"""The tables that generations share. Each row's first column says whose it is."""

TABLES = (
    META,
    EVENTS,
    GENERATIONS,
    *DERIVED,
    TRACKING,
    OUTBOX,
    SECRETS,
    ATTEMPTS,
    BLOBS,
    SEALS,
    TREE,
)


def public_table(projection: str) -> str:
    """The name under which outside readers find a projection's rows."""
    return f"erstwhile_rows_{projection}"
