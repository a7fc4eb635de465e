"""Moves a projection's rows into the table that outside readers use.

That table is never replaced. So it keeps its owner, grants, policies, views, triggers and
publications, and a report that began earlier goes on seeing the rows of its own moment.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store.admin import OUR_INDEX, Admin, HandOver
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.schema import Index, prefixed, quoted

_COLUMNS = """
    SELECT attname, format_type(atttypid, atttypmod) || CASE WHEN attcollation <> 0
        THEN ' COLLATE ' || attcollation::regcollation::text ELSE '' END,
        atthasdef OR attidentity <> '',
        attacl IS NOT NULL OR EXISTS (
            SELECT FROM pg_depend d LEFT JOIN pg_class i ON i.oid = d.objid
            WHERE refobjid = attrelid AND refobjsubid = attnum AND coalesce(relname, '') !~ :ours)
    FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0 AND NOT attisdropped
    ORDER BY attnum
"""
_INDEXES = """
    SELECT relname, ARRAY(SELECT attname::text FROM unnest(indkey) WITH ORDINALITY AS key(number, n)
        JOIN pg_attribute ON attrelid = indrelid AND attnum = number ORDER BY n)
    FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE indrelid = '{table}'::regclass AND NOT indisprimary AND relname ~ :ours
"""
_SAME_KEY = "p._tenant = n._tenant AND p._key = n._key"


class _Column(NamedTuple):
    type: str
    fills_itself: bool  # so it is not ours
    is_built_on: bool  # by a grant, an index, a view or the like that is not ours


class PublicTable:
    """One hand-over."""

    def __init__(self, admin: Admin, asked: HandOver) -> None:
        self._admin, self._db = admin, admin.db
        self._asked, self._public = asked, asked.public
        self._wanted, self._found = self._columns(asked.new.name), self._columns(asked.public)
        had = asked.had or [name for name, each in self._found.items() if not each.fills_itself]
        self._had = [name for name in had if name in self._found]
        self._lost = [name for name in self._had if name not in self._wanted]
        self._added = [name for name in self._wanted if name not in self._found]
        self._retyped = [
            name
            for name, column in self._wanted.items()
            if name in self._found and self._found[name].type != column.type
        ]
        wanted, found = self._indexes(asked.new.name), self._indexes(asked.public)
        self._indexes_had = list(found.values())
        self._indexes_lost = [name for name in found if found[name] not in wanted.values()]

    def _columns(self, table: str) -> dict[str, _Column]:
        rows = self._db.read(_COLUMNS.format(table=table), {"ours": OUR_INDEX})
        return {name: _Column(*rest) for name, *rest in rows}

    def _indexes(self, table: str) -> dict[str, str]:
        rows = self._db.read(_INDEXES.format(table=table), {"ours": OUR_INDEX})
        return {name: quoted(*columns) for name, columns in rows}

    def rehearse(self) -> None:
        """Fail now, and not after copying, if a right is missing or something is in the way."""
        for name in self._retyped:
            if self._found[name].is_built_on:
                raise StoreError(
                    f"the column {name} of {self._public} gets another type, and a view, a grant, "
                    "an index or a rule depends on it: drop that first"
                )
        with self._db.rehearsing():
            self._db.write(f"DELETE FROM {self._public} WHERE false")
            self._drop_lost()
            self._retype()
            self.add_columns()

    def add_columns(self) -> None:
        """Readers wait from here to the commit, so it is best done in a transaction of its own."""
        self._alter([f"ADD {quoted(name)} {self._wanted[name].type}" for name in self._added])

    def take_over(self) -> None:
        """Make the public table's columns and rows those of the new table, and drop that one."""
        if self._asked.keeps_former:
            self._copy_aside()
        self._retype()
        self.add_columns()
        self._merge()
        kept = self._indexes(self._public).values()
        for columns in self._indexes(self._asked.new.name).values():
            if columns not in kept:
                self._admin.create_index(self._public, Index(columns))
        self._drop_lost()
        self._admin.drop(self._asked.new.name)

    def _copy_aside(self) -> None:
        db, aside = self._db, self._asked.aside
        select = f"SELECT {quoted(*self._had)} FROM {self._public}"
        db.write(f"CREATE TABLE {aside} WITH (fillfactor = 80) AS {select}")
        db.write(f"ALTER TABLE {aside} ADD PRIMARY KEY ({quoted(*self._asked.new.key)})")
        for columns in self._indexes_had:
            self._admin.create_index(aside, Index(columns))
        self._admin.copy_rights(self._public, aside)

    def _merge(self) -> None:
        """Only rows that differ are written, so triggers and subscribers see only real changes."""
        db, public, new = self._db, self._public, self._asked.new
        theirs, ours = prefixed("p", new.columns), prefixed("n", new.columns)
        self._admin.analyze(new.name)
        db.write(f"DELETE FROM {public} p WHERE NOT EXISTS (SELECT FROM {new} n WHERE {_SAME_KEY})")
        db.write(
            f"UPDATE {public} p SET ({new.names}) = ROW({ours}) FROM {new} n "
            f"WHERE {_SAME_KEY} AND record_image_ne(ROW({theirs}), ROW({ours}))"
        )
        db.write(
            f"INSERT INTO {public} ({new.names}) SELECT {ours} FROM {new} n "
            f"WHERE NOT EXISTS (SELECT FROM {public} p WHERE {_SAME_KEY})"
        )

    def _retype(self) -> None:
        # ALTER TYPE would rewrite the table, which an earlier snapshot then sees as empty.
        for name in self._retyped:
            self._alter([f"DROP {quoted(name)}", f"ADD {quoted(name)} {self._wanted[name].type}"])

    def _drop_lost(self) -> None:
        with without_queueing(self._db):
            for index in self._indexes_lost:
                self._db.write(f"DROP INDEX IF EXISTS {index}")
        self._alter([f"DROP {quoted(name)}" for name in self._lost])

    def _alter(self, changes: list[str]) -> None:
        if changes:
            with without_queueing(self._db):
                self._db.write(f"ALTER TABLE {self._public} {', '.join(changes)}")


@contextmanager
def without_queueing(db: Database) -> Iterator[None]:
    """Give up soon, since readers and writers queue behind whoever waits to alter a table."""
    usual = db.value("SHOW lock_timeout")
    db.write("SET LOCAL lock_timeout = 200")
    yield
    db.write("SELECT set_config('lock_timeout', :usual, true)", {"usual": usual})
