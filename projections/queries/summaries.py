"""Counts and totals by group. The database adds up each part, and the parts are added here."""

from collections.abc import Callable, Iterable, Sequence
from decimal import Context, Decimal
from itertools import product
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.model.filters import (
    COUNT,
    By,
    Period,
    SortKey,
    Total,
    Totals,
    name_of,
    sort_keys,
    to_groups,
    to_totals,
)
from erstwhile.domain.model.identity import count
from erstwhile.infrastructure.codec.scalars import UNROUNDED
from erstwhile.infrastructure.store.database import Overflow
from erstwhile.infrastructure.store.rows import Row
from erstwhile.projections.queries import periods
from erstwhile.projections.queries.terms import NeedsCare, Ranked, Reading, Sum, Term

_AVERAGES = Context(prec=28)

Rows = Callable[[list[str], str], Iterable[Row]]
"""From a select list and what follows the conditions, to the rows of every part."""


class Summary(NamedTuple):
    """What a caller asks for."""

    totals: dict[str, Total]
    groups: list[str | Period]
    order: list[SortKey]
    limit: int | None

    @classmethod
    def of(
        cls,
        totals: Totals | None = None,
        by: By | None = None,
        order_by: str | Sequence[str] | None = None,
        limit: int | None = None,
    ) -> "Summary":
        """A caller's arguments, checked."""
        most = None if limit is None else count("limit", limit)
        summary = cls(to_totals(totals), to_groups(by), sort_keys(order_by), most)
        labels = summary.labels()
        for label in labels:
            if labels.count(label) > 1:
                raise InvalidInput(f"two columns of the summary would both be called {label!r}")
        for key in summary.order:
            if key.name not in labels:
                raise unknown("column of the summary", key.name, labels)
        return summary

    def labels(self) -> list[str]:
        """The keys of each row of the result."""
        return [*map(name_of, self.groups), COUNT, *self.totals]

    def names(self) -> list[str]:
        """The fields that it reads."""
        return [*map(name_of, self.groups), *(total.name for total in self.totals.values())]


class _Group:
    """`figures` has a `Sum` or an extreme for each total."""

    __slots__ = ("count", "figures", "values")

    def __init__(self, values: Sequence[Ranked | None], count: int, figures: list[Any]) -> None:
        self.values, self.count, self.figures = values, count, figures


def summarize(summary: Summary, term: Callable[[str], Term], rows: Rows) -> list[dict[str, Any]]:
    """One dict for each group."""
    try:
        groups = _groups(summary, term, rows, careful=False)
    except (NeedsCare, Overflow):
        groups = _groups(summary, term, rows, careful=True)
    totals, labels = list(summary.totals.values()), summary.labels()
    if not groups and not summary.groups:
        nothing = [Sum(term(t.name).zero, 0) if t.op in ("sum", "avg") else None for t in totals]
        groups = [_Group((), 0, nothing)]
    if len(groups) > 1:
        for key in reversed(
            [*summary.order, *(SortKey(name_of(g), False) for g in summary.groups)]
        ):
            groups = _sorted(groups, _column(summary, labels.index(key.name)), key.descends)
    return [
        dict(zip(labels, _row(totals, group), strict=True)) for group in groups[: summary.limit]
    ]


def _row(totals: list[Total], group: _Group) -> list[Any]:
    values = [value and value.value for value in group.values]
    return [*values, group.count, *map(_value, totals, group.figures)]


def _column(summary: Summary, number: int) -> Callable[[_Group], Any]:
    """What a group is sorted by in one column of the result, or None if it is empty there."""
    if number < len(summary.groups):
        return lambda group: (value := group.values[number]) and value.key
    if number == len(summary.groups):
        return lambda group: group.count
    number -= len(summary.groups) + 1
    total = list(summary.totals.values())[number]
    if total.op in ("min", "max"):
        return lambda group: (value := group.figures[number]) and value.key
    return lambda group: _value(total, group.figures[number])


def _sorted(groups: list[_Group], key: Callable[[_Group], Any], descends: bool) -> list[_Group]:
    present = sorted((each for each in groups if key(each) is not None), key=key, reverse=descends)
    return present + [each for each in groups if key(each) is None]


def _groups(
    summary: Summary, term: Callable[[str], Term], rows: Rows, *, careful: bool
) -> list[_Group]:
    totals = list(summary.totals.values())
    groupings = [
        term(group).grouping(careful=careful)
        if isinstance(group, str)
        else periods.grouping(term(group.name), group, careful=careful)
        for group in summary.groups
    ]
    figures = [_figure(term(total.name), total.op, careful) for total in totals]
    select: list[str] = []
    read_groups = [_placed(reading, select) for reading in groupings]
    group_by = ", ".join(str(number + 1) for number in range(len(select)))
    read_figures = [_placed(reading, select) for reading in figures]

    found: dict[Any, _Group] = {}
    for row in rows([*select, "count(*)"], f" GROUP BY {group_by}" if group_by else ""):
        if not (records := row[-1]):
            continue
        theirs = [read(*row[columns]) for read, columns in read_figures]
        for values in product(*[read(*row[columns]) for read, columns in read_groups]):
            key = tuple([value and value.key for value in values])
            if (group := found.get(key)) is None:
                found[key] = _Group(values, records, theirs)
            else:
                group.values = list(map(_with_places_of, group.values, values))
                group.count += records
                group.figures = list(map(_combined, totals, group.figures, theirs))
    return list(found.values())


def _figure(term: Term, op: str, careful: bool) -> Reading:
    if op in ("min", "max"):
        return term.extreme(op, careful=careful)
    return term.sum("count({})" if op == "avg" else "0", careful=careful)


def _placed(reading: Reading, select: list[str]) -> tuple[Callable[..., Any], slice]:
    start = len(select)
    select += reading.sql
    return reading.read, slice(start, len(select))


def _with_places_of(kept: Ranked | None, other: Ranked | None) -> Ranked | None:
    """A decimal is written with as many places as the most precise one that it stands among."""
    if kept is None or other is None:
        return kept
    if not (isinstance(kept.value, Decimal) and isinstance(other.value, Decimal)):
        return kept
    if not other.value.is_finite():
        return kept
    return Ranked(kept.key, UNROUNDED.add(kept.value, UNROUNDED.subtract(other.value, other.value)))


def _combined(total: Total, ours: Any, theirs: Any) -> Any:
    if isinstance(ours, Sum):
        is_decimal = isinstance(ours.total, Decimal) or isinstance(theirs.total, Decimal)
        both = UNROUNDED.add(ours.total, theirs.total) if is_decimal else ours.total + theirs.total
        return Sum(both, ours.values + theirs.values, ours.units | theirs.units)
    if ours is None or theirs is None:
        return ours or theirs
    low, high = (ours, theirs) if ours.key <= theirs.key else (theirs, ours)
    best = _with_places_of(low, high) if total.op == "min" else _with_places_of(high, low)
    return best and best._replace(units=ours.units | theirs.units)


def _value(total: Total, figure: Any) -> Any:
    if figure and len(figure.units) > 1:
        mixed = ", ".join(sorted(figure.units))
        raise InvalidInput(f"{total.name!r} mixes {mixed}: filter on one of them")
    if not isinstance(figure, Sum):
        return figure and figure.value
    if total.op == "sum":
        return figure.total
    if not figure.values:
        return None
    if isinstance(figure.total, int | Decimal):
        return _AVERAGES.divide(figure.total, figure.values)
    return figure.total / figure.values
