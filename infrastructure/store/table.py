"""A SQL table, described in terms that both databases take."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import NoneType
from typing import get_args, get_type_hints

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
