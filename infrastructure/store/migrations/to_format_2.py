"""Format 1 had one set of derived rows for all code. Format 2 has generations.

Format 1's rows are not taken over, because nothing can tell which code they are right for. They
are set aside for the worker to drop, and each version of the code builds its own.

A process of the earlier release may still be running. It does not know about generations, so it
must neither read derived rows nor write. Every table that it would use for that gives way to a
view, which fails with a message that says why.
"""

from erstwhile.infrastructure.store import generations
from erstwhile.infrastructure.store.admin import Admin
from erstwhile.infrastructure.store.rows import (
    DISCARDED,
    LEFTOVER_KIND,
    LIVE,
    PROJECTION_KIND,
    RETIRED,
    Generation,
)
from erstwhile.infrastructure.store.schema import (
    DERIVED,
    EVENTS,
    EVENTS_INDEXES_OF_FORMAT_2,
    GENERATIONS,
    META,
    OUTBOX,
    OUTBOX_INDEXES_OF_FORMAT_2,
    SEALS,
    SECRETS,
    TRACKING,
    TREE,
    public_table,
)

UPGRADED = "this store has been upgraded to format 2, which needs a newer release of Erstwhile"
_SET_ASIDE = ("erstwhile_state", "erstwhile_snapshots", "erstwhile_lookups")
_RENAMED = {"erstwhile_outbox": OUTBOX.name, "erstwhile_tracking": TRACKING.name}
# Its notes on look-ups stay. Without them it would ask for a rebuild, and not meet the message.
_OBSOLETE_NOTES = ("projection ", "error ", "rebuild ", "rebuilt ", "cursor ")


def migrate(admin: Admin) -> None:
    """It creates empty tables and renames others. Only two new indexes have to read the log."""
    db = admin.db
    db.write(f"ALTER TABLE {EVENTS} ADD erasure {db.sql.types['int']}")
    for index in EVENTS_INDEXES_OF_FORMAT_2:
        admin.create_index(EVENTS.name, index)
    admin.install()
    template = "erstwhile_state" if admin.has_table("erstwhile_state") else "erstwhile_outbox"
    for table in (GENERATIONS, *DERIVED, SEALS, TREE):
        admin.create(table)
        admin.copy_rights(template, table.name)
    for name in _SET_ASIDE:
        if admin.has_table(name):
            admin.retire_name(name, f"{name}_format_1", UPGRADED)
            _note_leftover(admin, f"{name}_format_1")
    for name, new_name in _RENAMED.items():
        admin.retire_name(name, new_name, UPGRADED)
    for name in admin.tables_named("erstwhile_build_"):
        _note_leftover(admin, name)
    _adopt_projections(admin)
    _widen_outbox(admin)
    db.write(f"ALTER TABLE {SECRETS} ADD former {db.sql.types['text']} NOT NULL DEFAULT '[]'")
    db.write(f"ALTER TABLE {SECRETS} ADD paused_until {db.sql.types['int']} NOT NULL DEFAULT 0")
    for prefix in _OBSOLETE_NOTES:
        db.write(f"DELETE FROM {META} WHERE name LIKE '{prefix}%'")
    admin.refuse_format_1(UPGRADED)


def _note_leftover(admin: Admin, table: str) -> None:
    id = generations.new_id(admin.db)
    admin.db.insert(GENERATIONS, [Generation(LEFTOVER_KIND, table, id, "", RETIRED, table=table)])


def _adopt_projections(admin: Admin) -> None:
    """Each table goes on serving outside readers, until the code has built its own."""
    db = admin.db
    is_projection = "application_name LIKE 'projection %'"
    for tracked, checkpoint in db.read(f"SELECT * FROM {TRACKING} WHERE {is_projection}"):
        name = tracked.removeprefix("projection ")
        if admin.has_table(table := public_table(name)):
            id = generations.new_id(db)
            old = Generation(PROJECTION_KIND, name, id, "format 1", LIVE, checkpoint, table=table)
            db.insert(GENERATIONS, [old])
    db.write(f"DELETE FROM {TRACKING} WHERE {is_projection}")


def _widen_outbox(admin: Admin) -> None:
    db = admin.db
    for column in ("needs", "passed_over_by"):
        db.write(f"ALTER TABLE {OUTBOX} ADD {column} {db.sql.types['text']} NOT NULL DEFAULT ''")
    for index in OUTBOX_INDEXES_OF_FORMAT_2:
        admin.create_index(OUTBOX.name, index)
    # A worker gave up a timer that its code did not have in this way. It can now fire after all.
    # One that an operator discarded was a dead letter first, so it has an error.
    db.write(f"DELETE FROM {OUTBOX} WHERE status = {DISCARDED} AND error = ''")
