"""Terms for the fields of a projection's rows, whose columns have the database's own types."""

from decimal import Decimal
from functools import reduce
from typing import Any

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.fields import sortable
from erstwhile.domain.values import matching
from erstwhile.domain.values.field_type import EQUALITY, ORDER
from erstwhile.infrastructure.codec.columns import plain
from erstwhile.infrastructure.codec.scalars import UNROUNDED, with_places
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import quoted
from erstwhile.projections.queries.columns import Column
from erstwhile.projections.queries.terms import Parameters, Ranked, Reading, Single, Sum

_HALF = 32  # of an integer's bits


class RowField(Single):
    """`named` is its column. `compared` is that too, or for a SQLite decimal one that sorts."""

    def __init__(
        self, db: Database, params: Parameters, column: Column, named: str, compared: str
    ) -> None:
        super().__init__(db, params)
        self._column, self._sql = column, f"s.{quoted(named)}"
        self._is_text_number = compared != named
        self.name, self.kind = column.name, column.kind
        self.keys = [f"s.{quoted(compared)}"]
        self.key_kinds = ["text" if self._is_text_number else column.kind]
        if column.kind == "time":
            self.micros = db.sql.micros_of(self._sql)
        if column.kind in ("int", "decimal", "real"):
            self.zero = column.read(0)

    def operators(self) -> list[str]:
        comparisons = [*ORDER, "is_in"] if self._column.comparable else EQUALITY
        return [*comparisons, *matching.NULL_TESTS]

    def _key(self, value: Any) -> Row:
        if value is not None and self._is_text_number:
            return (sortable(value),)
        return (self._column.write(value),)

    def operand(self, raw: Any) -> Row:
        self._require_scalar()
        return self._key(self._column.operand(raw))

    def key_of(self, record: Any) -> Row | None:
        return self._key(getattr(record, self.name))

    def _require_scalar(self) -> None:
        if not self._column.comparable:
            raise InvalidInput(f"{self.name!r} is kept as JSON, so it has no operator but is_null")

    def _ranked(self, stored: Any, *places: int) -> Ranked | None:
        if stored is None:
            return None
        value = self._column.read(stored)
        return Ranked((plain(value),), with_places(value, *places) if places else value)

    def _places(self) -> str:
        text = f"CAST({self._sql} AS text)"
        point = f"{self._db.sql.locator}({text}, '.')"
        return f"CASE WHEN {point} > 0 THEN length({text}) - {point} ELSE 0 END"

    def grouping(self, *, careful: bool) -> Reading:
        self._require_scalar()
        # As text, so that 1.5 and 1.50 both come back.
        sql = f"CAST({self._sql} AS text)" if self.kind == "decimal" else self._sql
        return Reading([sql], lambda stored: [self._ranked(stored)])

    def extreme(self, op: str, *, careful: bool) -> Reading:
        self._require_scalar()
        if self.kind != "decimal":
            value = f"CAST({self._sql} AS int)" if self.kind == "bool" else self._sql
            return Reading([f"{op}({value})"], self._ranked)
        sql = f"{op}({self._sql})"
        if self._is_text_number:
            [key] = self.keys
            both = f"{op}({key} || ' ' || {self._sql})"
            sql = f"substr({both}, instr({both}, ' ') + 1)"
        return Reading([sql, f"max({self._places()})"], self._ranked)

    def sum(self, count: str, *, careful: bool) -> Reading:
        column, values = self._column, count.format(self._sql)

        def read(total: Any, values: int) -> Sum:
            return Sum(self.zero if total is None else column.read(total), values)

        def read_halves(high: Any, low: Any, values: int) -> Sum:
            return read(None if low is None else (int(high) << _HALF) + int(low), values)

        def read_listed(listed: str | None) -> Sum:
            numbers = list(map(Decimal, listed.split(","))) if listed else []
            return Sum(reduce(UNROUNDED.add, numbers, Decimal(0)), len(numbers))

        if self._is_text_number:
            return Reading([f"{self._db.sql.joiner}({self._sql}, ',')"], read_listed)
        if self.kind == "int":
            halves = [f"sum({self._sql} >> {_HALF})", f"sum({self._sql} & {2**_HALF - 1})"]
            return Reading([*halves, values], read_halves)
        if self.kind in ("decimal", "real"):
            return Reading([f"sum({self._sql})", values], read)
        return super().sum(count, careful=careful)
