"""The tables that hold one generation of a type's records, and the rows that go into them.

The present table has a row for each record, with a column for each of its fields. A type with
indexes also has a past table, with a row for each version that is no longer the newest.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import NamedTuple
from zlib import crc32

from erstwhile.infrastructure.store.rows import Head, Key, Row, make_row
from erstwhile.infrastructure.store.schema import Columns, Index, Table, columns_of

LARGEST_PAST_STATE = 2000
"""A past row keeps a state of up to so many characters. A larger one is replayed when needed."""

SHARED_ROWS = "tenant = ''"
VIEW_PREFIX = "erstwhile_records_"
HEAD = {"checksum": "int?"} | columns_of(Head)
_PAST_HEAD = ("checksum", "version", "state", "workspace", "at", "since", "created_at", "data")
_PERIOD = ("at", "until_at", "position", "until_position")


@dataclass(frozen=True, eq=False)
class Shape:
    """The columns and indexes that one version of a type has, beside those of every type."""

    fields: Columns
    past_fields: tuple[str, ...]
    indexes: tuple[tuple[str, ...], ...]
    is_shared: bool


class Shown(NamedTuple):
    """A column of a type's view. It comes from a column of the table, or a path in the JSON."""

    name: str
    kind: str
    column: str = ""
    path: tuple[str, ...] = ()


class View(NamedTuple):
    """A type's view. That of a shared type names its one tenant, so that the indexes apply."""

    name: str
    columns: list[Shown]
    is_shared: bool


class StateTables:
    """One generation's tables."""

    def __init__(self, generation: int, shape: Shape) -> None:
        self.generation, self.shape = generation, shape
        self.has_past = bool(shape.indexes)

    @cached_property
    def present(self) -> Table:
        """Its `position` is that of the record's newest event."""
        wanted = [
            (*index, "id", *self._carried(index))
            for index in self.shape.indexes
            if index not in (("state",), ("id",))
        ]
        indexes = [("state", "id", "workspace"), *wanted]
        columns = {"position": "int", "tenant": "text", "id": "text", **self.shape.fields, **HEAD}
        name = present_name(self.generation)
        return Table(name, columns, ("tenant", "id"), self._indexes(indexes))

    def _indexes(self, indexes: list[tuple[str, ...]]) -> tuple[Index, ...]:
        """A shared type has one tenant, which no entry need hold and no query need compare."""
        start, where = ((), SHARED_ROWS) if self.shape.is_shared else (("tenant",), "")
        return tuple(Index(", ".join(dict.fromkeys((*start, *each))), where) for each in indexes)

    def _carried(self, index: tuple[str, ...]) -> list[str]:
        """With its decimals' places, an index can give their sums without the table."""
        return [places for column in index if (places := f"{column}_places") in self.shape.fields]

    @cached_property
    def past(self) -> Table:
        """A row held from its `position` and `at`, until its `until_position` and `until_at`."""
        declared = self.shape.indexes
        # The rows of one key are filtered by time and sorted anyway, so a longer index will do.
        needed = [
            index
            for index in declared
            if not any(other != index and other[: len(index)] == index for other in declared)
        ]
        indexes = [(*index, *_PERIOD) for index in needed]
        columns = {"until_position": "int", "until_at": "int"}
        columns |= {name: self.present.columns[name] for name in self.copied}
        name = past_name(self.generation)
        return Table(name, columns, ("until_position",), self._indexes(indexes), clustered=False)

    @cached_property
    def copied(self) -> tuple[str, ...]:
        """The columns that a past row takes from the present one."""
        return ("position", "tenant", "id", *self.shape.past_fields, *_PAST_HEAD)

    @cached_property
    def all(self) -> list[Table]:
        """Those that this generation has."""
        return [self.present, self.past] if self.has_past else [self.present]

    @cached_property
    def _places(self) -> list[int]:
        return list(map(list(self.present.columns).index, self.copied))

    def ended(self, row: Row, until_position: int, until_at: int) -> Row:
        """A present row as a past one."""
        *copied, data = [row[place] for place in self._places]
        is_unreadable = row[-len(HEAD)] is None
        kept = data if len(data) <= LARGEST_PAST_STATE or is_unreadable else ""
        return (until_position, until_at, *copied, kept)


def present_name(generation: int) -> str:
    """The name of a generation's present table."""
    return f"erstwhile_present_{generation:x}"


def past_name(generation: int) -> str:
    """The name of its past table."""
    return f"erstwhile_past_{generation:x}"


def view_name(type: str) -> str:
    """The name under which outside readers find a type's records."""
    plain = re.sub("[^a-z0-9_]", "_", type.lower())
    is_built_in = type.startswith("erstwhile.")
    if (plain != type and not is_built_in) or len(plain) > 45:
        plain = f"{plain[:36]}_{sha256(type.encode()).hexdigest()[:8]}"
    return VIEW_PREFIX + plain


class Ending(NamedTuple):
    """The event that makes a record's stored row a past one."""

    until_position: int
    until_at: int
    tenant: str
    id: str


class PlacedRows(NamedTuple):
    """What is written to a generation's tables."""

    present: list[Row]
    endings: list[Ending]
    past: list[Row]


class StateRows:
    """Versions of records, in order. Only a type with a past table needs more than the last."""

    __slots__ = ("_ended", "_endings", "_latest", "tables")

    def __init__(self, tables: StateTables) -> None:
        self.tables = tables
        self._latest: dict[Key, tuple[int, Row]] = {}
        self._endings: list[Ending] = []
        self._ended: list[Row] = []

    def add(
        self, record: Key, position: int, head: Head, fields: Row, *, is_readable: bool = True
    ) -> None:
        """One more version. One that the code cannot read has the fields of an earlier one."""
        _, tenant, id = record
        if self.tables.has_past:
            if before := self._latest.get(record):
                since, row = before
                self._ended.append(self.tables.ended((since, *row), position, head.at))
            elif head.version > 1:
                self._endings.append(make_row(Ending, (position, head.at, tenant, id)))
        checksum = crc32(head.data.encode()) if is_readable else None
        self._latest[record] = position, (tenant, id, *fields, checksum, *head)

    def size(self) -> int:
        """The characters in its records' newest states."""
        return sum(len(data) for _, (*_, data) in self._latest.values())

    def placed(self, first: int = 0) -> PlacedRows:
        """The rows, with `first` added to every position."""
        present = [(first + position, *row) for position, row in self._latest.values()]
        if not self.tables.has_past:
            return make_row(PlacedRows, (present, [], []))
        endings = [make_row(Ending, (first + until, *rest)) for until, *rest in self._endings]
        past = [
            (first + until_position, until_at, first + position, *rest)
            for until_position, until_at, position, *rest in self._ended
        ]
        return PlacedRows(present, endings, past)
