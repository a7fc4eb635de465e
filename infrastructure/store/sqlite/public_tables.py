"""Gives a projection's table the name that outside readers use.

Copying its rows would hold the one write lock for too long, so tables are renamed. The indexes and
triggers that were added by hand move along with the name.
"""

import re
from contextlib import suppress

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store.database import OUR_INDEX, Database, HandOver
from erstwhile.infrastructure.store.table import quoted

_ATTACHED = (
    "SELECT type, name, sql FROM sqlite_master "
    "WHERE tbl_name = :table COLLATE NOCASE AND type IN ('index', 'trigger') AND sql IS NOT NULL"
)


def rehearse(db: Database, asked: HandOver) -> None:
    """Fail now if the hand-over would."""
    with db.rehearsing():
        take_over(db, asked)


def take_over(db: Database, asked: HandOver) -> None:
    """The former rows are kept under the name `aside`."""
    public = asked.public
    columns = db.read("SELECT name, hidden FROM pragma_table_xinfo(:table)", {"table": public})
    for name, is_generated in columns:
        if is_generated or (asked.had and name not in asked.had):
            raise StoreError(f"{public} has a column {name} of your own, which would be lost")
    readers = _working_views(db, public)
    attached = db.read(_ATTACHED, {"table": public})
    added = [(kind, name, sql) for kind, name, sql in attached if not re.match(OUR_INDEX, name)]
    for kind, name, _ in added:
        db.write(f"DROP {kind} {quoted(name)}")
    rename(db, public, asked.aside)
    rename(db, asked.new.name, public)
    for kind, name, sql in added:
        try:
            db.write(sql)
        except StoreError as error:
            raise StoreError(f"the {kind} {name} does not fit the new table: {error}") from error
    if broken := readers - _working_views(db, public):
        raise StoreError(f"the view {min(broken)} needs a column that the new table lacks")


def _working_views(db: Database, table: str) -> set[str]:
    sql = "SELECT name FROM sqlite_master WHERE type = 'view' AND instr(lower(sql), :table)"
    working = set()
    for (view,) in db.read(sql, {"table": table}):
        with suppress(StoreError):
            db.read(f"SELECT * FROM {quoted(view)} LIMIT 0")
            working.add(view)
    return working


def rename(db: Database, name: str, new_name: str) -> None:
    """In this mode a view goes on using the name, and does not follow the table."""
    before = db.value("PRAGMA legacy_alter_table")
    db.write("PRAGMA legacy_alter_table = ON")
    try:
        db.write(f"ALTER TABLE {name} RENAME TO {new_name}")
    finally:
        db.write(f"PRAGMA legacy_alter_table = {before}")
