"""The tables of a store. docs/format.md describes them."""

from erstwhile.infrastructure.store import rows
from erstwhile.infrastructure.store.table import Index, Table, columns_of

RECORD = columns_of(rows.Key)
HEAD = {
    "spent" if name == "fired_timers" else name: kind
    for name, kind in columns_of(rows.Head).items()
}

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
    ),
    clustered=False,
)
STATE = Table(
    "erstwhile_state",
    RECORD | HEAD | {"fingerprint": "text", "checksum": "int"},
    tuple(RECORD),
    # The condition always holds. It keeps a planner without statistics from choosing this
    # index for a read by id.
    (Index("type, state, tenant, id, workspace", where="state <> ''"),),
)
SNAPSHOTS = Table(
    "erstwhile_snapshots",
    {**STATE.columns, "reason": "text"},
    (*RECORD, "version"),
    clustered=False,
)
LOOKUPS = Table(
    "erstwhile_lookups",
    columns_of(rows.LookupRow),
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
    columns_of(rows.Entry),
    ("position", "handler"),
    (Index("status, position, rank"), Index("lane, position, rank", where="lane <> ''")),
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

DERIVED = (STATE, SNAPSHOTS, LOOKUPS)
TABLES = (META, EVENTS, *DERIVED, TRACKING, OUTBOX, SECRETS, ATTEMPTS, BLOBS)
