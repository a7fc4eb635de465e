"""The tables of a store. docs/format.md describes them."""

from erstwhile.domain.erasure.erasures import TOMBSTONE
from erstwhile.infrastructure.store import rows
from erstwhile.infrastructure.store.table import Index, Table, columns_of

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
