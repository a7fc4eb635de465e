"""Bounds a batch by its bytes as well as by its count."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from operator import itemgetter
from typing import NamedTuple, TypeVar

from erstwhile.infrastructure.store.dialect import Dialect
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import quoted

T = TypeVar("T")
R = TypeVar("R")

BYTES = 8 * 2**20
"""About how much one batch holds. It always has room for one item, however large."""

NOTHING = ""
"""In a list of columns, it stands for a NULL."""

_ALWAYS_SMALL = 2048
_TOO_LARGE = "?"


class OverBudget(Exception):
    """A batch has turned out to be too large, so it is to be tried again with fewer items."""


class Some(NamedTuple):
    """The first rows of a query."""

    rows: list[Row]
    are_all: bool

    def or_over_budget(self) -> list[Row]:
        """The rows, for a caller who needs them all."""
        if not self.are_all:
            raise OverBudget
        return self.rows


class Query(NamedTuple):
    """A query for up to `most` rows. `sql` makes it from a select list, and `run` runs it."""

    columns: Sequence[str]
    large: Sequence[str]  # the text columns that have no small limit
    sql: Callable[[str], str]
    run: Callable[[str], list[Row]]
    most: int
    alias: str = ""


def read(sql: Dialect, query: Query) -> Some:
    """As many of a query's rows as fit.

    The first try leaves large values out. Mostly there are none, so that is the only one.
    """
    named = {name: query.alias + quoted(name) if name else "NULL" for name in query.columns}
    large = [name for name in query.columns if name in query.large]
    small = max(_ALWAYS_SMALL, BYTES // max(query.most, 1))
    guarded = named | {name: unless_large(sql, named[name], small, _TOO_LARGE) for name in large}
    rows = query.run(query.sql(", ".join(guarded.values())))
    places = (itemgetter(query.columns.index(name)) for name in large)
    if not any(_TOO_LARGE in map(place, rows) for place in places):
        return Some(rows, are_all=True)
    size = " + ".join(f"coalesce({sql.size_of(named[name])}, 0)" for name in large)
    sizes = [each for (each,) in query.run(query.sql(size))]
    count = max(1, sum(total <= BYTES for total in accumulate(sizes)))
    whole = query.sql(", ".join(named.values()))
    if count >= len(sizes):
        return Some(query.run(whole), are_all=True)
    return Some(query.run(f"SELECT * FROM ({whole}) fitting LIMIT {count}"), are_all=False)


def unless_large(sql: Dialect, column: str, most: int, instead: str) -> str:
    """SQL for a text column, or for a stand-in where it has more than `most` bytes."""
    return f"CASE WHEN {sql.size_of(column)} > {most} THEN '{instead}' ELSE {column} END"


def portions(
    items: Iterable[T], size: Callable[[T], int], most: float = math.inf
) -> Iterator[list[T]]:
    """The items in order, as many at a time as fit, up to `most`."""
    portion: list[T] = []
    total = 0
    for item in items:
        total += (own := size(item))
        if portion and (total > BYTES or len(portion) >= most):
            yield portion
            portion, total = [], own
        portion.append(item)
    if portion:
        yield portion


class Allowance:
    """Finds out by trying how many items fit, and starts from there the next time."""

    def __init__(self) -> None:
        self._count: int | None = None

    def fit(self, items: list[T], work: Callable[[list[T]], R]) -> tuple[R, int]:
        """Do `work` on the first items, and say on how many. It must not refuse a single one."""
        count = min(len(items), self._count or len(items))
        while True:
            try:
                result = work(items[:count])
            except OverBudget:
                count = max(1, count // 2)
            else:
                self._count = count + count // 4 + 1 if count < len(items) else None
                return result, count
