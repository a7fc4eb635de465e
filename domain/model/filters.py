"""What a query asks: totals and periods, and conditions on fields joined by `&`, `|` and `~`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, timedelta, tzinfo
from itertools import islice
from typing import Any, Literal, NamedTuple, NoReturn
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from erstwhile.domain.errors import InvalidInput, LimitExceeded, unknown
from erstwhile.domain.model.identity import is_many

COUNT = "count"
OPERATIONS = ("sum", "avg", "min", "max")
UNITS = ("day", "week", "month")
MAX_TOTALS = 50
MAX_GROUPS = 8


@dataclass(frozen=True)
class Total:
    """One figure for each group, such as `F("total").sum()`."""

    name: str
    op: str

    def __post_init__(self) -> None:
        if self.op not in OPERATIONS:
            raise unknown("total", self.op, OPERATIONS)


@dataclass(frozen=True)
class Period:
    """The day, week or month of a field, such as `F("created_at").month("Europe/Oslo")`."""

    name: str
    unit: str
    zone: tzinfo

    @classmethod
    def of(cls, name: str, unit: str, zone: str | tzinfo) -> "Period":
        """A period from a caller's arguments."""
        if unit not in UNITS:
            raise unknown("period", unit, UNITS)
        if isinstance(zone, tzinfo):
            return cls(name, unit, zone)
        try:
            return cls(name, unit, UTC if zone == "UTC" else ZoneInfo(zone))
        except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise InvalidInput(f"{zone!r} is not a time zone such as 'Europe/Oslo'") from None

    def start(self, day: date) -> date:
        """The first day of the period that holds `day`. A week starts on Monday."""
        if self.unit == "week":
            return day - timedelta(day.weekday())
        return day.replace(day=1) if self.unit == "month" else day


Totals = Mapping[str, Total | Mapping[str, str]]
Grouper = str | Period | Mapping[str, str]
By = Grouper | Sequence[Grouper]


def to_totals(totals: Totals | None) -> dict[str, Total]:
    """Totals by their labels, from themselves or from `{"name", "op"}`."""
    if not isinstance(totals, Mapping | None):
        raise InvalidInput('totals is a dict, such as {"revenue": F("total").sum()}')
    found = {}
    for label, total in (totals or {}).items():
        match label, total:
            case str(), Total():
                found[label] = total
            case str(), {"name": str(name), "op": str(op)} as given if len(given) == 2:
                found[label] = Total(name, op)
            case _:
                raise InvalidInput(f'{label!r} needs a total, such as F("total").sum()')
    if len(found) > MAX_TOTALS:
        raise LimitExceeded(f"a summary may have {MAX_TOTALS} totals")
    return found


def to_groups(by: By | None) -> list[str | Period]:
    """What to group by, from names, periods, or `{"name", "period", "zone"}`."""
    given = [] if by is None else by if isinstance(by, list | tuple) else [by]
    if len(given) > MAX_GROUPS:
        raise LimitExceeded(f"a summary may be grouped by {MAX_GROUPS} fields")
    return list(map(_group, given))


def _group(given: Any) -> str | Period:
    match given:
        case str() | Period():
            return given
        case {"name": str(name), "period": str(unit)} if set(given) <= {"name", "period", "zone"}:
            return Period.of(name, unit, given.get("zone", "UTC"))
    raise InvalidInput(f"by takes names, and periods such as F('created_at').month(): {given!r}")


def name_of(group: str | Period) -> str:
    """The field that a group is of, which is also its key in the result."""
    return group if isinstance(group, str) else group.name


# SQLite's parser has a stack of 100, and each level takes a few of them.
MAX_DEPTH = 16
MAX_CONDITIONS = 500
MAX_SORT_KEYS = 16
MAX_ELEMENTS = 100_000
COMPARISONS = {"eq": "=", "lt": "<", "lte": "<=", "gt": ">", "gte": ">="}


class Filter:
    """A condition, or a combination of them."""

    depth = 0
    size = 1

    def __and__(self, other: "Filter") -> "Filter":
        return Group("and", (self, other))

    def __or__(self, other: "Filter") -> "Filter":
        return Group("or", (self, other))

    def __invert__(self) -> "Filter":
        return Group("not", (self,))

    def __bool__(self) -> NoReturn:
        raise InvalidInput("join filters with &, | and ~, and put each comparison in brackets")

    def conditions(self) -> Iterator["Condition"]:
        """Every condition inside."""
        raise NotImplementedError


@dataclass(frozen=True)
class Condition(Filter):
    """One operator on one field."""

    name: str
    op: str
    value: Any = None

    def __post_init__(self) -> None:
        if self.op == "is_in" and len(self.elements()) > MAX_ELEMENTS:
            raise LimitExceeded(f"is_in may take {MAX_ELEMENTS:,} values")

    def conditions(self) -> Iterator["Condition"]:
        yield self

    def pair(self) -> tuple[Any, Any]:
        """The two operands of `between`."""
        if not isinstance(self.value, list | tuple) or len(self.value) != 2:
            raise InvalidInput(f"between on {self.name!r} takes two values")
        low, high = self.value
        return low, high

    def elements(self) -> list[Any]:
        """The operands of `is_in`."""
        if not isinstance(self.value, list | tuple | set | frozenset):
            raise InvalidInput(f"is_in on {self.name!r} takes a list")
        return list(self.value)


class Group(Filter):
    """All of some filters, any of them, or the complement of one."""

    def __init__(self, kind: Literal["and", "or", "not"], parts: Iterable[Filter]) -> None:
        self.kind = kind
        self.parts: list[Filter] = []
        for part in parts:
            if not isinstance(part, Filter):
                raise InvalidInput(f"{part!r} is not a filter; put each comparison in brackets")
            alike = isinstance(part, Group) and part.kind == kind != "not"
            self.parts += part.parts if isinstance(part, Group) and alike else [part]
        self.depth = 1 + max((part.depth for part in self.parts), default=0)
        self.size = sum(part.size for part in self.parts)
        _within_limits(self.depth, self.size)

    def conditions(self) -> Iterator[Condition]:
        for part in self.parts:
            yield from part.conditions()

    def __repr__(self) -> str:
        return f"{self.kind}{self.parts!r}"


class F:
    """A field, to build a filter from: `(F("age") > 30) & ~F("city").contains("port")`."""

    def __init__(self, name: str) -> None:
        if not isinstance(name, str):
            raise InvalidInput(f"F takes a field's name, not {name!r}")
        self.name = name

    def __eq__(self, value: object) -> Filter:  # type: ignore[override]
        return Condition(self.name, "eq", value)

    def __ne__(self, value: object) -> Filter:  # type: ignore[override]
        return Condition(self.name, "ne", value)

    def __lt__(self, value: object) -> Filter:
        return Condition(self.name, "lt", value)

    def __le__(self, value: object) -> Filter:
        return Condition(self.name, "lte", value)

    def __gt__(self, value: object) -> Filter:
        return Condition(self.name, "gt", value)

    def __ge__(self, value: object) -> Filter:
        return Condition(self.name, "gte", value)

    def between(self, low: object, high: object) -> Filter:
        """From `low` to `high`, both included."""
        return Condition(self.name, "between", (low, high))

    def is_in(self, values: Iterable[object]) -> Filter:
        """The value is one of `values`, or the list holds one of them."""
        if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
            raise InvalidInput(f"is_in on {self.name!r} takes a list")
        return Condition(self.name, "is_in", tuple(islice(values, MAX_ELEMENTS + 1)))

    def contains(self, text: str) -> Filter:
        """The value holds `text`, in any case."""
        return Condition(self.name, "contains", text)

    def not_contains(self, text: str) -> Filter:
        """The value is present and does not hold `text`, in any case."""
        return Condition(self.name, "not_contains", text)

    def starts_with(self, text: str) -> Filter:
        """The value starts with `text`, in any case."""
        return Condition(self.name, "starts_with", text)

    def ends_with(self, text: str) -> Filter:
        """The value ends with `text`, in any case."""
        return Condition(self.name, "ends_with", text)

    def any_eq(self, element: object) -> Filter:
        """The list holds `element`."""
        return Condition(self.name, "any_eq", element)

    def all_eq(self, elements: Sequence[object]) -> Filter:
        """The list holds all of `elements`."""
        return Condition(self.name, "all_eq", elements)

    def currency_eq(self, code: str) -> Filter:
        """The amount is in this currency."""
        return Condition(self.name, "currency_eq", code)

    def references(self, record: object) -> Filter:
        """The value refers to this record, or to this id."""
        return Condition(self.name, "references", record)

    def is_null(self, *, include_missing: bool = False) -> Filter:
        """The value is None, or with `include_missing`, there is none at all."""
        return Condition(self.name, "is_null", include_missing)

    def is_not_null(self) -> Filter:
        """A value is present."""
        return Condition(self.name, "is_not_null")

    def sum(self) -> Total:
        """For `summarize`: the exact sum of the values, which is 0 if there are none."""
        return Total(self.name, "sum")

    def avg(self) -> Total:
        """For `summarize`: the mean of the values that are present."""
        return Total(self.name, "avg")

    def min(self) -> Total:
        """For `summarize`: the least value."""
        return Total(self.name, "min")

    def max(self) -> Total:
        """For `summarize`: the greatest value."""
        return Total(self.name, "max")

    def day(self, zone: str | tzinfo = "UTC") -> Period:
        """For `summarize(by=)`: the time's date in a zone."""
        return Period.of(self.name, "day", zone)

    def week(self, zone: str | tzinfo = "UTC") -> Period:
        """For `summarize(by=)`: the Monday of the time's week in a zone."""
        return Period.of(self.name, "week", zone)

    def month(self, zone: str | tzinfo = "UTC") -> Period:
        """For `summarize(by=)`: the first day of the time's month in a zone."""
        return Period.of(self.name, "month", zone)


Where = Filter | Mapping[str, Any] | Sequence[Mapping[str, Any]]


def to_filter(where: Where | None, depth: int = 0) -> Filter:
    """A filter, from itself or from plain data.

    Data is `{"name", "op", "value"}`, `{"and": [...]}`, `{"or": [...]}`, `{"not": ...}`, or a
    list, all of which must match. An empty filter matches everything.
    """
    match where:
        case Filter():
            return where
        case None if not depth:
            return Group("and", ())
        case Mapping() if not where:
            return Group("and", ())
        case {"name": str(name), "op": str(op), **rest} if set(rest) <= {"value"}:
            value = rest.get("value")
            return Condition(
                name, op, value in (True, "true", "1", "on") if op == "is_null" else value
            )
        case {"not": inner, **rest} if not rest:
            _within_limits(depth + 1, 1)
            return ~to_filter(inner, depth + 1)
        case {"and": [*_] as parts, **rest} | {"or": [*_] as parts, **rest} if not rest:
            _within_limits(depth + 1, len(parts))
            filters = (to_filter(part, depth + 1) for part in parts)
            return Group("and" if "and" in (where or ()) else "or", filters)
        case [*_]:
            return to_filter({"and": where}, depth)
    raise InvalidInput(f"{str(where)[:80]} is not a filter: use F(...), or name, op and value")


def expanded(where: Filter) -> Filter:
    """The same filter, with each `all_eq` as one condition for each element."""
    if isinstance(where, Group):
        return Group(where.kind, map(expanded, where.parts))
    assert isinstance(where, Condition)
    if where.op != "all_eq":
        return where
    if not isinstance(where.value, list | tuple | set):
        raise InvalidInput(f"all_eq on {where.name!r} takes a list")
    parts = [Condition(where.name, "any_eq", value) for value in where.value]
    return Group("and", parts) if parts else Condition(where.name, "is_not_null")


class SortKey(NamedTuple):
    """A field to sort by."""

    name: str
    descends: bool

    @property
    def direction(self) -> str:
        """ASC or DESC."""
        return "DESC" if self.descends else "ASC"


def sort_keys(order_by: str | Sequence[str] | None) -> list[SortKey]:
    """The fields to sort by. A leading `-` asks for descending order."""
    keys: list[Any] = list(order_by or ()) if order_by is None or is_many(order_by) else [order_by]
    if not all(isinstance(key, str) for key in keys):
        raise InvalidInput(f"order_by takes field names, not {order_by!r}")
    if len(keys) > MAX_SORT_KEYS:
        raise LimitExceeded(f"order_by may name {MAX_SORT_KEYS} fields")
    return [SortKey(key.removeprefix("-"), key.startswith("-")) for key in keys]


def lacks(condition: Condition, what: str, operators: Iterable[str]) -> InvalidInput:
    """The error for an operator that a field does not have."""
    return InvalidInput(
        f"{condition.name!r} ({what}) has no operator {condition.op!r}; "
        f"it has {', '.join(operators)}"
    )


def _within_limits(depth: int, size: int) -> None:
    if depth > MAX_DEPTH or size > MAX_CONDITIONS:
        raise LimitExceeded(
            f"a filter may be {MAX_DEPTH} levels deep and hold {MAX_CONDITIONS} conditions"
        )
