"""The tables of a store. docs/format.md describes them."""

from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Index:
    """An index over comma-separated `columns`, partial if it has a `where`."""

    columns: str
    where: str = ""
    unique: bool = False


@dataclass(frozen=True)
class Table:
    """A table, in terms that both databases take. A column's kind ends in ? if it may be NULL."""

    name: str
    columns: dict[str, str]
    key: tuple[str, ...]
    indexes: tuple[Index, ...] = ()
    # SQLite keeps small rows in the primary key's own tree, and large ones beside it.
    clustered: bool = True

    @cached_property
    def names(self) -> str:
        """The column list."""
        return quoted(*self.columns)

    def __str__(self) -> str:
        return self.name


def quoted(*columns: str) -> str:
    """Column names as SQL."""
    return ", ".join(f'"{column}"' for column in columns)


RECORD = {"type": "text", "tenant": "text", "id": "text"}
_HEAD = {
    "version": "int",
    "state": "text",
    "workspace": "text",
    "at": "int",
    "since": "int",
    "snapshot_version": "int",
    "snapshot_at": "int",
    "spent": "text",
    "data": "text",
}

EVENTS = Table(
    "erstwhile_events",
    {"position": "int", "txn": "int", "recorded_at": "int", "token": "int?"}
    | RECORD
    | {"version": "int", "workspace": "text", "event": "text", "data": "text"}
    | {"source": "text", "target": "text", "at": "int"}
    | {"actor": "text?", "metadata": "text?", "key": "text?", "cause": "int?", "extra": "text?"},
    ("position",),
    (
        Index("type, tenant, id, version", unique=True),
        Index("key, type, tenant, id", where="key IS NOT NULL", unique=True),
        Index("cause", where="cause IS NOT NULL"),
        # Past counts add up the moves between states, from this index alone.
        Index("type, source, target, tenant, at, workspace, position", where="source <> target"),
    ),
    clustered=False,
)
STATE = Table(
    "erstwhile_state",
    RECORD | _HEAD | {"fingerprint": "text", "checksum": "int"},
    tuple(RECORD),
    # The condition always holds. It keeps a planner without statistics from choosing this
    # index for a read by id.
    (Index("type, state, tenant, id, workspace", where="state <> ''"),),
)
SNAPSHOTS = Table(
    "erstwhile_snapshots",
    STATE.columns | {"reason": "text"},
    (*RECORD, "version"),
    clustered=False,
)
LOOKUPS = Table(
    "erstwhile_lookups",
    {"type": "text", "name": "text", "closed": "int", "key": "text", "tenant": "text", "id": "text"}
    | {"since_position": "int", "since_at": "int", "until_position": "int?", "until_at": "int?"}
    | {"note": "text?"},
    ("type", "name", "closed", "key", "tenant", "id", "since_position"),
    (Index("id, tenant, key", where="name = 'erstwhile.value'"),),
)
TRACKING = Table(
    "erstwhile_tracking",
    {"application_name": "text", "notification_id": "int"},
    ("application_name",),
)
OUTBOX = Table(
    "erstwhile_outbox",
    {"position": "int", "handler": "text", "rank": "int", "lane": "text", "type": "text"}
    | {"tenant": "text", "workspace": "text", "status": "int", "due": "int", "lease": "int"}
    | {"attempts": "int", "error": "text"},
    ("position", "handler"),
    (Index("status, position, rank"), Index("lane, position, rank", where="lane <> ''")),
)
SECRETS = Table("erstwhile_secrets", {"webhook": "text", "secret": "text"}, ("webhook",))
ATTEMPTS = Table(
    "erstwhile_attempts",
    {"webhook": "text", "at": "int", "position": "int", "attempt": "int"}
    | {"status": "int?", "error": "text?"},
    ("webhook", "at", "position", "attempt"),
)
BLOBS = Table(
    "erstwhile_blobs",
    {"tenant": "text", "digest": "text", "content": "blob"},
    ("tenant", "digest"),
    clustered=False,
)
META = Table("erstwhile_meta", {"name": "text", "value": "text"}, ("name",))

DERIVED = (STATE, SNAPSHOTS, LOOKUPS)
TABLES = (META, EVENTS, *DERIVED, TRACKING, OUTBOX, SECRETS, ATTEMPTS, BLOBS)
