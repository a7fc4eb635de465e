"""What makes, changes and drops a store's tables, as against reading and writing their rows."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from secrets import token_hex
from typing import NamedTuple

from erstwhile.infrastructure.store.database import (
    Database,
)
from erstwhile.infrastructure.store.schema import (
    GENERATIONS,
    META,
    Index,
    Table,
    quoted,
)
from erstwhile.infrastructure.store.state_tables import StateTables, View

OUR_INDEX = "^erstwhile_.*_[0-9a-f]{8}$"
"""The names that we give to indexes, as a regular expression."""
# The notes that speak of the log's content. The others describe tables, which stay.
_NOTES_ON_CONTENT = ("cursor ", "webhooks", "failure of ", "sealed", "last erasure", "erasing ")


class HandOver(NamedTuple):
    """The rows of a `new` table are to be found under the name of the `public` one."""

    new: Table
    public: str
    had: Sequence[str]  # the columns that we gave the public table, if that is known
    aside: str  # the name under which its former rows are to be found
    keeps_former: bool  # whether anybody needs them


class Admin(ABC):
    """The catalogue of one database."""

    def __init__(self, db: Database) -> None:
        self.db = db

    def empty(self) -> None:
        """Delete the log and all that comes of it, as a test runner does between tests."""
        db, kept = self.db, (META.name, GENERATIONS.name)
        with db.locked():
            self.erase_rows([name for name in self.tables_named("erstwhile_") if name not in kept])
            db.write(f"UPDATE {GENERATIONS} SET checkpoint = 0 WHERE checkpoint IS NOT NULL")
            db.write(f"UPDATE {GENERATIONS} SET plan = NULL, error = NULL, goal = 0")
            for prefix in _NOTES_ON_CONTENT:
                db.write(f"DELETE FROM {META} WHERE name LIKE '{prefix}%'")

    def create(self, table: Table) -> None:
        """Create a table and its indexes."""
        types = self.db.sql.types
        columns = ", ".join(
            f"{quoted(name)} {types[kind.rstrip('?')]}{'' if '?' in kind else ' NOT NULL'}"
            for name, kind in table.columns.items()
        )
        key = quoted(*table.key)
        options = self.db.sql.clustered if table.clustered else ""
        self.db.write(f"CREATE TABLE {table} ({columns}, PRIMARY KEY ({key})) {options}")
        for index in table.indexes:
            self.create_index(table.name, index)

    def create_index(self, table: str, index: Index) -> None:
        """Its name is random, because an index keeps its name when its table is renamed."""
        name = quoted(f"{table[:50]}_{token_hex(4)}")
        kind = "UNIQUE INDEX" if index.unique else "INDEX"
        where = f" WHERE {index.where}" if index.where else ""
        self.db.write(f"CREATE {kind} {name} ON {table} ({index.columns}){where}")

    def drop(self, name: str) -> None:
        """Drop a table if it exists."""
        self.db.write(f"DROP TABLE IF EXISTS {name}")

    def has_table(self, name: str) -> bool:
        """Whether a table exists."""
        return bool(self.columns(name))

    @abstractmethod
    def columns(self, table: str) -> set[str]:
        """The names of a table's columns, or none if there is no such table."""

    @abstractmethod
    def analyze(self, table: str) -> None:
        """Tell the planner about a table that has just been filled."""

    @abstractmethod
    def tables_named(self, prefix: str) -> list[str]:
        """The names of the tables that start with `prefix`."""

    @abstractmethod
    def hand_over(self, asked: HandOver) -> None:
        """Do it within a transaction, keeping all that others have attached to the public table."""

    @abstractmethod
    def rehearse(self, asked: HandOver) -> None:
        """Raise the error that a hand-over would, quickly and without changing anything."""

    @abstractmethod
    def is_quick(self, asked: HandOver) -> bool:
        """Whether a hand-over takes so little time that a request may do it."""

    @abstractmethod
    def attached_to(self, table: str) -> list[str]:
        """The views, triggers and the like that others have built on a table."""

    @abstractmethod
    def drop_gradually(self, name: str) -> bool:
        """Take one step towards dropping a table, and say whether more are needed."""

    @abstractmethod
    def copy_rights(self, source: str, target: str) -> None:
        """Give a new table the owner, grants and policies of another, if that one exists."""

    @abstractmethod
    def retire_name(self, name: str, new_name: str, message: str) -> None:
        """Rename a table, and leave a view in its place that fails with `message`."""

    @abstractmethod
    def refuse_format_1(self, message: str) -> None:
        """Make the commits and rebuilds of the release that wrote format 1 fail with `message`."""

    @abstractmethod
    def install(self) -> None:
        """Create or replace the triggers and functions."""

    def make_room(self, asked: HandOver) -> None:  # noqa: B027
        """Do ahead of a hand-over whatever would hold up readers during it."""

    def share_owner(self, table: str) -> None:  # noqa: B027
        """Give a new table to the store's owner, if an administrator has made it."""

    @abstractmethod
    def compact(self, *, only_if_quick: bool) -> bool:
        """Write the store's files anew, so that nothing is left of deleted rows. Says if it has."""

    @abstractmethod
    def prepare_erasure(self) -> None:
        """Under an erasure's locks, see to the copies that only this kind of database keeps."""

    @abstractmethod
    def resample(self, but_for: Collection[str] = ()) -> None:
        """Rid the planner's statistics, which quote values, of all that the tables have lost."""

    @abstractmethod
    def erase_rows(self, tables: Sequence[str]) -> None:
        """Inside a transaction, delete every row of some tables, even the log's."""

    @abstractmethod
    def create_state_tables(self, tables: StateTables, like: int) -> None:
        """Create a generation's tables, with the rights of those of the generation `like`."""

    @abstractmethod
    def drop_state_tables(self, generation: int) -> bool:
        """Take one step towards dropping a generation's tables, and say if more are needed."""

    @abstractmethod
    def show(self, view: View, generation: int, former: int) -> None:
        """Create a type's view, or point it at another generation than the `former`."""

    def settle_views(self) -> None:  # noqa: B027
        """Take out of the views what only transactions that have since ended needed."""
