"""The SQL that is spelt differently in the two databases. Nothing here runs any."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from erstwhile.infrastructure.store.schema import Columns, Table, quoted


class Dialect(ABC):
    """Pieces of SQL, and the limits that differ."""

    types: ClassVar[Mapping[str, str]]  # for each kind of column
    exact_numbers: ClassVar[bool]
    locator: ClassVar[str]  # the function that finds one text in another
    like: ClassVar[str]  # the LIKE that ignores the case of ASCII letters
    joiner: ClassVar[str]  # the aggregate function that joins texts
    # A condition on a state row `s` that always holds, without which no index but the key is used.
    indexable: ClassVar[str]
    # What a column cannot be called, and the most bytes that one entry of an index may have.
    reserved_columns: ClassVar[frozenset[str]]
    largest_index_entry: ClassVar[float]
    clustered: ClassVar[str]  # the options of a table whose rows are small, and often updated

    def for_each(
        self, wanted: Columns, select: str, table: str, where: str, param: str = ":wanted"
    ) -> str:
        """As `nested`, for each row of a `packed` parameter that has the columns `wanted`."""
        return self.nested(self.listed(wanted, param), select, table, where)

    @abstractmethod
    def nested(self, outer: str, select: str, table: str, where: str, first: str = "") -> str:
        """SQL that runs one indexed query for each row `w` of the query `outer`.

        Its rows start with any `first` columns of `w`. A condition on those spares the query.
        """

    @abstractmethod
    def listed(self, columns: Columns, param: str) -> str:
        """SQL for the rows of a `packed` parameter."""

    @abstractmethod
    def size_of(self, column: str) -> str:
        """SQL for the number of bytes in a text."""

    @abstractmethod
    def identity_of(self, column: str) -> str:
        """What two names have in common if the database takes them for the same."""

    @abstractmethod
    def unindexed(self, table: Table) -> str:
        """What follows a table's alias where none of its indexes but the key would help."""

    @abstractmethod
    def micros_of(self, time: str) -> str:
        """SQL for a column of the kind "time" in microseconds, rounded down to a second."""

    @abstractmethod
    def holding(self, generation: str) -> str:
        """SQL that keeps a generation's tables until the transaction ends, if it has any."""


class _SQLite(Dialect):
    types: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(["text", "decimal", "time", "date"], "TEXT"),
        "int": "INTEGER",
        "bool": "INTEGER",
        "real": "REAL",
        "blob": "BLOB",
    }
    exact_numbers = False
    locator = "instr"
    like = "LIKE"
    joiner = "group_concat"
    indexable = "1 = 1"
    reserved_columns = frozenset()
    largest_index_entry = math.inf
    clustered = "WITHOUT ROWID"

    def nested(self, outer: str, select: str, table: str, where: str, first: str = "") -> str:
        # CROSS JOIN fixes the order of the loops.
        select = f"{first}, {select}" if first else select
        return f"SELECT {select} FROM ({outer}) w CROSS JOIN {table} WHERE {where}"

    def listed(self, columns: Columns, param: str) -> str:
        named = ", ".join(f"json_extract(value, '$[{i}]') AS {n}" for i, n in enumerate(columns))
        return f"SELECT {named} FROM json_each({param})"

    def size_of(self, column: str) -> str:
        return f"length(CAST({column} AS blob))"

    def identity_of(self, column: str) -> str:
        return column.encode().lower().decode()

    def unindexed(self, table: Table) -> str:
        # The planner would walk the narrowest index of the tenant, and look each row up.
        return f"INDEXED BY sqlite_autoindex_{table}_1" if table.clustered else "NOT INDEXED"

    def micros_of(self, time: str) -> str:
        return f"(strftime('%s', substr({time}, 1, 19)) * 1000000)"

    def holding(self, generation: str) -> str:
        name = f"printf('erstwhile_present_%x', {generation})"
        return f"EXISTS (SELECT 1 FROM sqlite_master WHERE name = {name})"


class _Postgres(Dialect):
    types: ClassVar[Mapping[str, str]] = {
        "text": 'text COLLATE "C"',  # Byte order, as in SQLite and in Python, whatever the locale.
        "int": "bigint",
        "bool": "boolean",
        "real": "float8",
        "decimal": "numeric",
        "time": "timestamptz",
        "date": "date",
        "blob": "bytea",
    }
    exact_numbers = True
    locator = "strpos"
    like = "ILIKE"
    joiner = "string_agg"
    indexable = "s.state <> ''"
    reserved_columns = frozenset({"cmax", "cmin", "ctid", "tableoid", "xmax", "xmin"})
    largest_index_entry = 2690
    # Room on each page lets an updated row stay there, without new index entries.
    clustered = "WITH (fillfactor = 80)"

    def nested(self, outer: str, select: str, table: str, where: str, first: str = "") -> str:
        # OFFSET 0 keeps the planner from turning the loop into a scan of the whole table.
        inner = f"SELECT {select} FROM {table} WHERE {where} OFFSET 0"
        return f"SELECT {first and first + ','} found.* FROM ({outer}) w, LATERAL ({inner}) found"

    def listed(self, columns: Columns, param: str) -> str:
        return f"SELECT {self.unpacked(columns)} FROM jsonb_array_elements({param}) r"

    def unpacked(self, columns: Columns) -> str:
        """A select list that names the elements of the JSON array `r`."""
        return ", ".join(
            f"{self._element(index, kind)} AS {quoted(name)}"
            for index, (name, kind) in enumerate(columns.items())
        )

    def _element(self, index: int, kind: str) -> str:
        if kind == "int":
            return f"(r->{index})::bigint"  # Quicker than by way of text, but it takes no null.
        return f"(r->>{index})::{self.types[kind.rstrip('?')]}"

    def size_of(self, column: str) -> str:
        return f"octet_length({column})"

    def identity_of(self, column: str) -> str:
        return column.encode()[:63].decode(errors="ignore")

    def unindexed(self, table: Table) -> str:
        return ""  # Leaving out `indexable` is enough.

    def micros_of(self, time: str) -> str:
        return f"(CAST(floor(extract(epoch FROM {time})) AS bigint) * 1000000)"

    def holding(self, generation: str) -> str:
        return f"erstwhile_hold({generation})"


SQLITE, POSTGRES = _SQLite(), _Postgres()
