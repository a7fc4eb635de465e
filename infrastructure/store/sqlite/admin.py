"""SQLite's catalogue: triggers, a generation's tables, views, and the file itself."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress

from erstwhile.domain.errors import StoreBusy, StoreError
from erstwhile.infrastructure.store.admin import OUR_INDEX, Admin, HandOver
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rewriting import IS_AN_ERASURE
from erstwhile.infrastructure.store.schema import (
    EVENTS,
    META,
    Table,
    quoted,
)
from erstwhile.infrastructure.store.state_tables import (
    SHARED_ROWS,
    Shown,
    StateTables,
    View,
    past_name,
    present_name,
)

_COMPACTED_QUICKLY = 8 * 2**20
ZEROES = "secure_delete = ON"  # so that an erasure need not hunt for earlier copies
_DROPPED_AT_ONCE = 5000
APPEND_ONLY = "the Erstwhile log is append-only"
_TAKES_A_PLACE = f"""
    NEW.position BETWEEN 1 AND (SELECT max(position) FROM {EVENTS})
    OR EXISTS (SELECT 1 FROM {EVENTS}
        WHERE type = NEW.type AND tenant = NEW.tenant AND id = NEW.id AND version = NEW.version)
    OR NEW.key IS NOT NULL AND EXISTS (SELECT 1 FROM {EVENTS}
        WHERE key = NEW.key AND type = NEW.type AND tenant = NEW.tenant AND id = NEW.id)"""
_ROWS = 1_000_000
_SECONDS = "({0} - ({0} % 1000000 + 1000000) % 1000000) / 1000000, 'unixepoch'"
_MICROS = "printf('.%06d', ({0} % 1000000 + 1000000) % 1000000)"
_SPELLED = "CAST(substr({0}_rest, instr({0}_rest, ' ') + 1) AS REAL)"
_SHOWN = {
    "int": f"CASE WHEN {{0}}_rest = '' THEN {{0}} / 2 ELSE {_SPELLED} END",
    "decimal": f"CASE WHEN {{0}}_rest = '' THEN {{0}} / 2e6 ELSE {_SPELLED} END",
    "duration": "{0} / 2e6",
    "real": "{0}_real",
    "time": f"datetime({_SECONDS}) || {_MICROS}",
    "date": "date({0} * 86400, 'unixepoch')",
    "time of day": f"time({_SECONDS}) || {_MICROS}",
}
_ATTACHED = (
    "SELECT type, name, sql FROM sqlite_master "
    "WHERE tbl_name = :table COLLATE NOCASE AND type IN ('index', 'trigger') AND sql IS NOT NULL"
)


class SQLiteAdmin(Admin):
    """It has one lock, and no roles."""

    def columns(self, table: str) -> set[str]:
        sql = "SELECT name FROM pragma_table_info(:table)"
        return {name for (name,) in self.db.read(sql, {"table": table})}

    def analyze(self, table: str) -> None:
        """Our queries are written for SQLite's plans without statistics."""

    def tables_named(self, prefix: str) -> list[str]:
        sql = "SELECT name FROM sqlite_master WHERE type = 'table' AND instr(name, :prefix) = 1"
        return [name for (name,) in self.db.read(sql, {"prefix": prefix})]

    def hand_over(self, asked: HandOver) -> None:
        if self.has_table(asked.public):
            _take_over(self.db, asked)
        else:
            _rename(self.db, asked.new.name, asked.public)

    def rehearse(self, asked: HandOver) -> None:
        if self.has_table(asked.public):
            with self.db.rehearsing():
                _take_over(self.db, asked)

    def is_quick(self, asked: HandOver) -> bool:
        return True

    def attached_to(self, table: str) -> list[str]:
        sql = (
            "SELECT type || ' ' || name FROM sqlite_master WHERE type <> 'table' "
            "AND instr(lower(sql), :table) AND instr(name, 'erstwhile_') <> 1"
        )
        return [each for (each,) in self.db.read(sql, {"table": table})]

    def drop_gradually(self, name: str) -> bool:
        # DROP TABLE visits every page, and holds the one write lock meanwhile.
        sql = "SELECT name FROM pragma_table_info(:table) WHERE pk ORDER BY pk"
        key = tuple(column for (column,) in self.db.read(sql, {"table": name}))
        if key and self.db.delete_some(Table(name, {}, key), _DROPPED_AT_ONCE):
            return True
        self.drop(name)
        return False

    def copy_rights(self, source: str, target: str) -> None:
        """SQLite has no roles."""

    def retire_name(self, name: str, new_name: str, message: str) -> None:
        # Were they all plain `value`, conditions on two of them could contradict each other, and
        # SQLite would answer with no rows and never meet the error.
        columns = ", ".join(f"""value || '' AS "{each}" """ for each in sorted(self.columns(name)))
        _rename(self.db, name, new_name)
        # A view cannot RAISE, but the error for a bad JSON path quotes the path.
        self.db.write(f"CREATE VIEW {name} AS SELECT {columns} FROM json_each('[]', '{message}')")

    def refuse_format_1(self, message: str) -> None:
        # Its commits fail by themselves, since the log has gained a column.
        self.db.write(
            f"CREATE TRIGGER {META}_format_1 BEFORE INSERT ON {META} "
            f"WHEN NEW.name LIKE 'rebuild %' BEGIN SELECT RAISE(ABORT, '{message}'); END"
        )

    def install(self) -> None:
        self.db.write(f"DROP TRIGGER IF EXISTS {EVENTS}_no_update")
        for action, when in (("update", f"WHEN NOT {IS_AN_ERASURE}"), ("delete", "")):
            self.db.write(
                f"CREATE TRIGGER IF NOT EXISTS {EVENTS}_no_{action} BEFORE {action} ON {EVENTS} "
                f"{when} BEGIN SELECT RAISE(ABORT, '{APPEND_ONLY}'); END"
            )
        # REPLACE deletes the rows in its way, and fires no trigger for that.
        self.db.write(
            f"CREATE TRIGGER IF NOT EXISTS {EVENTS}_no_replace BEFORE INSERT ON {EVENTS} "
            f"WHEN {_TAKES_A_PLACE} BEGIN SELECT RAISE(FAIL, '{APPEND_ONLY}'); END"
        )

    def compact(self, *, only_if_quick: bool) -> bool:
        size = self.db.value(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        )
        # Rows that have moved between pages can leave copies, which only this removes.
        if is_whole := not only_if_quick or size <= _COMPACTED_QUICKLY:
            self.db.write("VACUUM")
        [(is_busy, *_)] = self.db.write("PRAGMA wal_checkpoint(TRUNCATE)")
        if is_busy:
            raise StoreBusy(
                f"a reader keeps the write-ahead log of {self.db.label} from being emptied"
            )
        return bool(is_whole)

    def prepare_erasure(self) -> None:
        self.db.write(f"PRAGMA {ZEROES}")

    def resample(self, but_for: Collection[str] = ()) -> None:
        # Only somebody else's ANALYZE makes these samples, and our queries need none.
        if self.has_table("sqlite_stat4"):
            self.db.write("DELETE FROM sqlite_stat4 WHERE tbl GLOB 'erstwhile_*'")

    def erase_rows(self, tables: Sequence[str]) -> None:
        self.db.write(f"DROP TRIGGER {EVENTS}_no_delete")
        for table in tables:
            self.db.write(f"DELETE FROM {table}")
        self.install()

    def create_state_tables(self, tables: StateTables, like: int) -> None:
        """Create the tables, with the statistics of large ones.

        Left to itself, the planner takes a tenant or a state for as selective as any other value.
        """
        for table in tables.all:
            self.create(table)
            self.db.write(f"ANALYZE {table}")
            names = {"table": table.name}
            for index, origin in self.db.read(
                "SELECT name, origin FROM pragma_index_list(:table)", names
            ):
                columns = self.db.read(
                    "SELECT name FROM pragma_index_info(:index)", {"index": index}
                )
                stat = _statistics([name for (name,) in columns])
                # The key of a clustered table goes by the table's name.
                row = {"index": table.name if origin == "pk" else index, "stat": stat}
                self.db.write(
                    "INSERT INTO sqlite_stat1 VALUES (:table, :index, :stat)", names | row
                )
        self.db.write("ANALYZE sqlite_master")

    def drop_state_tables(self, generation: int) -> bool:
        return any(map(self.drop_gradually, (present_name(generation), past_name(generation))))

    def show(self, view: View, generation: int, former: int) -> None:
        """Create or replace a type's view. It keeps its columns, and one that is lost is empty."""
        shown = {}
        with suppress(StoreError):  # Its table has been dropped by hand.
            had = self.db.read(
                "SELECT name FROM pragma_table_info(:view) ORDER BY cid", {"view": view.name}
            )
            shown = {name.lower(): f"NULL AS {quoted(name)}" for (name,) in had}
        shown |= {
            each.name.lower(): f"{_shown(each)} AS {quoted(each.name)}" for each in view.columns
        }
        select = ", ".join(shown.values())
        listed = "SELECT sql FROM sqlite_master WHERE type = 'trigger' AND lower(tbl_name) = :view"
        triggers = self.db.read(listed, {"view": view.name})
        self.db.write(f"DROP VIEW IF EXISTS {view.name}")
        where = f" WHERE {SHARED_ROWS}" if view.is_shared else ""
        self.db.write(
            f"CREATE VIEW {view.name} AS SELECT {select} FROM {present_name(generation)}{where}"
        )
        for (trigger,) in triggers:
            self.db.write(trigger)


def _statistics(columns: Sequence[str]) -> str:
    """The rows of a table, and how many share each prefix of an index."""
    rows = [_ROWS]
    for column in columns:
        if column in ("tenant", "workspace") or column.endswith("_rest"):
            distinct = 1
        else:
            distinct = {"state": 3, "id": _ROWS}.get(column, 10_000)
        rows.append(max(1, rows[-1] // distinct))
    return " ".join(map(str, rows))


def _shown(column: Shown) -> str:
    if column.kind == "json":
        path = ".".join(map(quoted, column.path)).replace("'", "''")
        return f"json_extract(nullif(data, ''), '$.{path}')"
    return _SHOWN.get(column.kind, "{0}").format(column.column)


def _take_over(db: Database, asked: HandOver) -> None:
    """Copying a projection's rows would hold the one lock for too long, so tables are renamed.

    The indexes and triggers that were added by hand move along with the name.
    """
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
    _rename(db, public, asked.aside)
    _rename(db, asked.new.name, public)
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


def _rename(db: Database, name: str, new_name: str) -> None:
    """In this mode a view goes on using the name, and does not follow the table."""
    before = db.value("PRAGMA legacy_alter_table")
    db.write("PRAGMA legacy_alter_table = ON")
    try:
        db.write(f"ALTER TABLE {name} RENAME TO {new_name}")
    finally:
        db.write(f"PRAGMA legacy_alter_table = {before}")
