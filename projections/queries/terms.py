"""Turns a query's filter and order into SQL. Operands only ever become parameters.

A term is what a name in a query stands for. Every kind of field is one, so they all mix.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput, InvalidValue
from erstwhile.domain.model.filters import COMPARISONS, Condition, Filter, Group, lacks
from erstwhile.domain.values import matching
from erstwhile.domain.values.field_type import EQUALITY, ORDER, SEARCH
from erstwhile.infrastructure.codec.columns import Stored
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.rows import Row

ALWAYS, NEVER = "1 = 1", "1 = 0"
_MOST_INLINE = 20
_LONGEST_PATTERN = 5000


# Filters


class Parameters(dict[str, Any]):
    """A statement's parameters, which can name more."""

    def add(self, value: object) -> str:
        """The placeholder for one more value."""
        name = f"p{len(self)}"
        self[name] = value
        return f":{name}"

    def text(self, value: str) -> str:
        """The same, for where the database could not tell the value's type."""
        return f"CAST({self.add(value)} AS text)"


class Part(NamedTuple):
    """Some of the rows `s` that a question is about. Its answer is put together from its parts."""

    table: str
    where: str
    params: dict[str, Any]
    hint: str = ""  # for the planner

    def narrowed(self, where: str) -> "Part":
        """Those of its rows for which some more SQL holds."""
        return self._replace(where=f"{self.where} AND {where}")

    def select(self, columns: list[str], more: str = "") -> str:
        """A query for its rows. `more` goes on after the conditions."""
        return (
            f"SELECT {', '.join(columns)} FROM {self.table} s {self.hint} WHERE {self.where}{more}"
        )


def clause(where: Filter, leaf: Callable[[Condition], str | None], *, lenient: bool = True) -> str:
    """SQL for `where`. `~` is the plain complement, also where the inside is NULL.

    A condition for which `leaf` gives None counts as whatever lets more rows by.
    """
    if isinstance(where, Condition):
        return f"({leaf(where) or (ALWAYS if lenient else NEVER)})"
    assert isinstance(where, Group)
    if where.kind == "not":
        [inside] = where.parts
        return f"({clause(inside, leaf, lenient=not lenient)} IS NOT TRUE)"
    parts = [clause(part, leaf, lenient=lenient) for part in where.parts]
    return (
        f"({f' {where.kind.upper()} '.join(parts) or (ALWAYS if where.kind == 'and' else NEVER)})"
    )


def required(where: Filter) -> Iterator[Condition]:
    """The conditions that every match meets."""
    if isinstance(where, Condition):
        yield where
    elif isinstance(where, Group) and where.kind == "and":
        for part in where.parts:
            yield from required(part)


def together(columns: list[str]) -> str:
    """Columns or placeholders, to be compared as one value."""
    return f"({', '.join(columns)})"


# Terms


class Ranked(NamedTuple):
    """A value, and what it is sorted by. An extreme also has the units that it was chosen among."""

    key: Row
    value: Any
    units: frozenset[str] = frozenset()


class Sum(NamedTuple):
    """A sum, the number of values in it, and the units that they have."""

    total: Any
    values: int
    units: frozenset[str] = frozenset()


class Reading(NamedTuple):
    """Some SQL to select, and the function that takes what comes back."""

    sql: Sequence[str]
    read: Callable[..., Any]


class Range(NamedTuple):
    """Look-up keys from `low` up to `high`. Their holders' ids have a prefix of `skip` letters."""

    generation: int
    name: str
    low: str
    high: str
    skip: int = 0


class NeedsCare(Exception):
    """The quick way to a summary would not be exact, so it must be asked again `careful`."""


class Term(ABC):
    """Its SQL is about a row `s`."""

    name: str
    kind: str  # as messages call it
    nullable = True
    stored: Stored | None = None  # what gives its columns, if they are not the engine's own
    micros: str | None = None  # for a time, SQL for its microseconds since 1970
    zero: Any = 0  # the sum of no values

    def columns(self, condition: Condition | None = None) -> set[str]:
        """The columns that it reads for a condition, or else for sorting and adding up."""
        return set(self.stored.columns) if self.stored else set()

    @abstractmethod
    def condition(self, condition: Condition) -> str:
        """SQL that holds for the rows which meet a condition."""

    def ranges(self, condition: Condition) -> list[Range] | None:
        """Look-up keys, one of which every such row holds, if there are any."""
        return None

    def sort_key(self) -> list[str]:
        """SQL that sorts as the values do. It is all NULL where there is no value."""
        raise InvalidInput(f"{self.name!r} ({self.kind}) has no order")

    def key_of(self, record: Any) -> Row | None:
        """What `sort_key` would give for a record in hand, or None if only the store can say."""
        return None

    @abstractmethod
    def grouping(self, *, careful: bool) -> Reading:
        """What to group by. It reads as the list of the `Ranked` values that a row counts for."""

    def extreme(self, op: str, *, careful: bool) -> Reading:
        """Aggregates for `min` or `max`. They read as a `Ranked` value, or None."""
        raise InvalidInput(f"{self.name!r} ({self.kind}) has no order, so it has no {op}")

    def sum(self, count: str, *, careful: bool) -> Reading:
        """Aggregates that read as a `Sum`. `count` is SQL that counts the values of `{}`."""
        raise InvalidInput(f"{self.name!r} ({self.kind}) is not a number, so it has no sum")


class Single(Term):
    """A field with one value, which is compared by the SQL in `keys`."""

    keys: list[str]
    key_kinds: Sequence[str]
    searched: str | None = None  # for text, SQL in which only ASCII letters have a case

    def __init__(self, db: Database, params: Parameters) -> None:
        self._db, self._params = db, params

    @abstractmethod
    def operand(self, raw: Any) -> Row:
        """A condition's operand as its keys. Raises ValueError if it is none of this field's."""

    def operators(self) -> list[str]:
        """Those that it has."""
        comparisons = EQUALITY if self.kind == "bool" else ORDER
        return [*comparisons, "is_in", *(SEARCH if self.searched else ()), *matching.NULL_TESTS]

    def sort_key(self) -> list[str]:
        return self.keys

    def condition(self, condition: Condition) -> str:
        if condition.op not in self.operators():
            raise lacks(condition, self.kind, self.operators())
        try:
            return self._condition(condition)
        except ValueError as error:
            raise invalid_operand(self.name, error) from None

    def _condition(self, condition: Condition) -> str:
        op, value = condition.op, condition.value
        first, *_ = self.keys
        if op in matching.NULL_TESTS or (op in EQUALITY and value is None):
            return f"{first} IS {'' if op in ('is_null', 'eq') else 'NOT '}NULL"
        if op in SEARCH:
            assert self.searched is not None
            return search(self._db, self._params, self.searched, op, matching.needle(value))
        if op == "is_in":
            elements = condition.elements()
            sql = self._among([each for each in elements if each is not None])
            return f"{sql} OR {first} IS NULL" if any(each is None for each in elements) else sql
        if op == "between":
            low, high = condition.pair()
            return f"{self._compared('>=', low)} AND {self._compared('<=', high)}"
        if op == "ne":
            return f"({self._compared('=', value)}) IS NOT TRUE"
        return self._compared(COMPARISONS[op], value)

    def _among(self, raws: list[Any]) -> str:
        keys = set(map(self.operand, raws))
        return among(self._db, self._params, self.keys, self.key_kinds, keys)

    def _compared(self, sign: str, raw: Any) -> str:
        return (
            f"{together(self.keys)} {sign} {together([*map(self._params.add, self.operand(raw))])}"
        )


def invalid_operand(name: str, error: ValueError) -> InvalidValue:
    """The error for an operand that a field could not hold."""
    return InvalidValue({name: [str(error).removeprefix(f"{name}: ")]})


def among(
    db: Database, params: Parameters, keys: list[str], kinds: Sequence[str], values: set[Row]
) -> str:
    """SQL that holds where `keys` are one of `values`."""
    if not values:
        return NEVER
    if len(keys) == 1 and (len(values) <= _MOST_INLINE or "real" in kinds):
        return f"{together(keys)} IN ({', '.join(params.add(value) for (value,) in values)})"
    columns = {f"c{number}": kind for number, kind in enumerate(kinds)}
    return f"{together(keys)} IN ({db.sql.listed(columns, params.add(packed(list(values))))})"


def search(db: Database, params: Parameters, text: str, op: str, needle: str) -> str:
    """SQL for one of the `SEARCH` operators. `needle` has no case."""
    if len(needle) > _LONGEST_PATTERN:
        return search_in_folded(db, params, f"lower({text})", op, needle)
    plain = needle.replace("!", "!!").replace("%", "!%").replace("_", "!_")
    pattern = {"starts_with": f"{plain}%", "ends_with": f"%{plain}"}.get(op, f"%{plain}%")
    like = f"NOT {db.sql.like}" if op == "not_contains" else db.sql.like
    return f"{text} {like} {params.add(pattern)} ESCAPE '!'"


def search_in_folded(db: Database, params: Parameters, text: str, op: str, needle: str) -> str:
    """The same where `text` has no case either, for a needle of any length."""
    if not needle and op != "not_contains":
        return ALWAYS
    sought = params.text(needle)
    return {
        "contains": f"{db.sql.locator}({text}, {sought}) > 0",
        "not_contains": f"{db.sql.locator}({text}, {sought}) = 0",
        "starts_with": f"substr({text}, 1, length({sought})) = {sought}",
        "ends_with": f"substr({text}, length({text}) - length({sought}) + 1) = {sought}",
    }[op]


# Orders, in SQL and in Python alike. Empty values go last in both directions.


class Sorted(NamedTuple):
    """One field of an order, as the SQL that sorts as it does."""

    sql: list[str]
    descends: bool = False
    nullable: bool = False

    def same(self, key: Row, params: Parameters) -> str:
        """SQL for the rows that have this key."""
        return " AND ".join(
            f"{sql} IS NULL" if value is None else f"{sql} = {params.add(value)}"
            for sql, value in zip(self.sql, key, strict=True)
        )

    def beyond(self, key: Row, params: Parameters) -> str:
        """SQL for the rows with a value that comes after this key."""
        if None in key:
            return NEVER
        sign = "<" if self.descends else ">"
        return f"{together(self.sql)} {sign} {together([params.add(value) for value in key])}"

    @property
    def empty(self) -> Row:
        """The key of a row that has no value."""
        return (None,) * len(self.sql)


def order_by(order: Sequence[Sorted]) -> str:
    """What follows ORDER BY."""
    return ", ".join(
        f"{sql}{' DESC' if each.descends else ''}{' NULLS LAST' if each.nullable else ''}"
        for each in order
        for sql in each.sql
    )


def rows_after(order: Sequence[Sorted], keys: Sequence[Row], params: Parameters) -> str:
    """SQL for the rows that come after one with these keys."""
    options, ties = [], ""
    for each, key in zip(order, keys, strict=False):
        options.append(f"{ties}{each.beyond(key, params)}")
        if each.nullable and None not in key:
            options.append(f"{ties}{each.same(each.empty, params)}")
        ties += f"{each.same(key, params)} AND "
    return f"({' OR '.join(options) or NEVER})"


def in_order(rows: list[Row], order: Sequence[Sorted], start: int) -> list[Row]:
    """Rows whose keys begin at the column `start`, sorted as the database would."""
    end = start + sum(len(each.sql) for each in order)
    for each in reversed(order):
        first = end - len(each.sql)
        present = [row for row in rows if row[first] is not None]
        empty = [row for row in rows if row[first] is None]
        rows = sorted(present, key=itemgetter(slice(first, end)), reverse=each.descends) + empty
        end = first
    return rows
