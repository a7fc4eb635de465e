"""`find` with filters and sort keys, and totals over a field."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any

from erstwhile.core.parts import Parts
from erstwhile.domain.aggregate import A, Aggregate
from erstwhile.domain.errors import InvalidInput, InvalidValue, RebuildRequired
from erstwhile.domain.filters import Condition, Filter, Group, Where, lacks, sort_keys, to_filter
from erstwhile.domain.times import NOW
from erstwhile.domain.values import cells, matching
from erstwhile.domain.values.field_type import EQUALITY, ORDER, SEARCH
from erstwhile.domain.values.scalars import Date, DateTime
from erstwhile.domain.values.values import Values
from erstwhile.infrastructure.batch import Row
from erstwhile.infrastructure.schema import DERIVED
from erstwhile.projections import queries
from erstwhile.projections.clauses import clause
from erstwhile.projections.columns import Column
from erstwhile.projections.queries import Selection
from erstwhile.projections.searching import Search
from erstwhile.services.values.definitions import Definitions
from erstwhile.services.values.writing import values_key

_CHUNK = 500


class Querying:
    """Custom fields are decided in SQL. A type's own are decided here, on the candidates."""

    def __init__(self, parts: Parts, definitions: Definitions) -> None:
        self._parts, self._definitions = parts, definitions

    def _search(self, cls: type[Aggregate], chosen: Selection, names: Sequence[str]) -> Search:
        parts, type = self._parts, self._parts.name(cls)
        custom = [name for name in dict.fromkeys(names) if name not in cls.model_fields]
        fields = {}
        if custom:
            parts.lookups.require(parts.registry[Values])
            fields = self._definitions.for_query(type, chosen.scope, chosen.moment, custom)
        return Search(parts.store, type, chosen.scope, chosen.moment, fields)

    def find(
        self,
        cls: type[A],
        chosen: Selection,
        where: Where | None,
        order_by: str | Sequence[str] | None,
    ) -> list[A]:
        """As `Engine.find`."""
        order, tree = sort_keys(order_by), None if where is None else _expanded(to_filter(where))
        if order and chosen.after:
            raise InvalidInput("`after` pages in id order; with order_by, use offset")
        with self._parts.store.consistent(*DERIVED):
            return self._find(cls, chosen, tree, order)

    def _find(
        self, cls: type[A], chosen: Selection, tree: Filter | None, order: list[tuple[str, bool]]
    ) -> list[A]:
        codec, leaves = (
            self._parts.registry[cls],
            list(tree.conditions()) if tree is not None else [],
        )
        search = self._search(cls, chosen, [*(leaf.name for leaf in leaves), *dict(order)])
        tests = {
            id(leaf): _own_test(cls, leaf) for leaf in leaves if leaf.name not in search.fields
        }
        own_order = [_own_column(cls, name) for name, _ in order if name not in search.fields]
        keys = {name: search.sort_key(name) for name, _ in order if name in search.fields}
        select = partial(
            queries.find,
            self._parts.store,
            codec.name,
            params=search.params,
            driver=None if tree is None else search.driver(tree),
            where="1 = 1" if tree is None else _at_most(tree, search),
            order=[]
            if own_order
            else [f"{keys[n]}{' DESC' * down} NULLS LAST" for n, down in order],
        )
        if not tests and not own_order:
            return self._parts.finder.load(codec, [m for m, _ in select(chosen)], chosen.moment)

        custom = [leaf for leaf in leaves if id(leaf) not in tests]
        extra = [
            "s.fingerprint",
            *keys.values(),
            *(f"({search.condition(leaf)})" for leaf in custom),
        ]
        candidates = select(chosen._replace(limit=2**62, offset=0), extra=extra)
        if chosen.moment == NOW and any(row[0] != codec.fingerprint for _, row in candidates):
            raise RebuildRequired(
                f"other code wrote the state of {codec.name}: run `erstwhile rebuild`"
            )

        def matches() -> Iterator[tuple[A, dict[str, Any]]]:
            for start in range(0, len(candidates), _CHUNK):
                chunk = candidates[start : start + _CHUNK]
                records = self._parts.finder.load(codec, [m for m, _ in chunk], chosen.moment)
                for record, (_, row) in zip(records, chunk, strict=True):
                    truths = dict(zip(map(id, custom), row[1 + len(keys) :], strict=True))
                    truths |= {leaf: test(record) for leaf, test in tests.items()}
                    if tree is None or _holds(tree, truths):
                        yield record, vars(record) | dict(zip(keys, row[1:], strict=False))

        found = _sorted(list(matches()), order) if own_order else matches()
        return [
            record
            for record, _ in islice(found, chosen.offset, min(chosen.offset + chosen.limit, 2**62))
        ]

    def tally(
        self,
        cls: type[Aggregate],
        chosen: Selection,
        name: str,
        where: Where | None,
        *,
        summing: bool = False,
    ) -> dict[Any, int]:
        """How many records hold each value of a field, or each element, in the values' order."""
        tree = None if where is None else _expanded(to_filter(where))
        names = [name, *(leaf.name for leaf in (tree.conditions() if tree is not None else ()))]
        if own := sorted(set(names) & set(cls.model_fields)):
            raise InvalidInput(
                f"totals take custom fields, and {own[0]!r} is one of the type's own"
            )
        with self._parts.store.consistent(*DERIVED):
            search = self._search(cls, chosen, names)
            kinds = [rules.kind for rules in search.fields[name]]
            read = [k.operators.get("eq", k.operators.get("any_eq")) for k in kinds]
            numeric = all("lt" in k.operators and not isinstance(k, Date | DateTime) for k in kinds)
            if summing and not numeric:
                raise InvalidInput(f"{name!r} is not a number, so it has no sum")
            if None in read:
                raise InvalidInput(f"{name!r} has no values that can be compared")
            condition = "1 = 1" if tree is None else clause(tree, search.condition)
            rows = search.tally(name, condition)
            found: Counter[tuple[str, Any]] = Counter()
            for row in rows:
                found[self._scalar(cls, chosen, row)] += row[2]
        units = sorted({value for cell, value in found if any(cell == k.unit for k in kinds)})
        if summing and len(units) > 1:
            raise InvalidInput(f"{name!r} mixes {', '.join(units)}: filter on one of them")
        wanted = {value: n for (cell, value), n in found.items() if cell in read}
        if len({Decimal if type(value) is int else type(value) for value in wanted}) > 1:
            raise InvalidInput(f"{name!r} has different types in different scopes")
        return dict(sorted(wanted.items()))

    def _scalar(self, cls: type[Aggregate], chosen: Selection, row: Row) -> tuple[str, Any]:
        """A cell's name and a scalar, from an index key."""
        key, note, _, holder = row
        slot, cell, text = key.split("/", 2)
        if text[0] == "n":
            return cell, cells.read(note[0], note[2:])
        if len(key.encode()) < 990:
            return cell, cells.read(text[0], text[1:])
        # The key may be cut short, so the text comes from a record that holds it.
        size, _, rest = holder.partition(":")
        address = values_key(self._parts.name(cls), rest[: int(size)], rest[int(size) :])
        atoms = self._parts.reader.many(Values, [address], chosen.moment)[address].slots[slot] or []
        return cell, next(a.partition(":")[2] for a in atoms if cells.index_key(slot, a) == key)


def _expanded(where: Filter) -> Filter:
    """`all_eq` as a conjunction."""
    if isinstance(where, Group):
        return Group(where.kind, map(_expanded, where.parts))
    assert isinstance(where, Condition)
    if where.op != "all_eq":
        return where
    if not isinstance(where.value, list | tuple | set):
        raise InvalidInput(f"all_eq on {where.name!r} takes a list")
    parts = [Condition(where.name, "any_eq", value) for value in where.value]
    return Group("and", parts) if parts else Condition(where.name, "is_not_null")


def _at_most(where: Filter, search: Search) -> str:
    """SQL that every match passes: a condition on an own field counts as whichever lets more by."""

    def relaxed(part: Filter, positive: bool) -> Filter:
        if isinstance(part, Group):
            return Group(
                part.kind, (relaxed(p, positive != (part.kind == "not")) for p in part.parts)
            )
        assert isinstance(part, Condition)
        return part if part.name in search.fields else Condition("", f"1 = {int(positive)}")

    return clause(
        relaxed(where, True), lambda leaf: search.condition(leaf) if leaf.name else leaf.op
    )


def _holds(where: Filter, truths: Mapping[int, Any]) -> bool:
    if not isinstance(where, Group):
        return bool(truths[id(where)])
    results = (_holds(part, truths) for part in where.parts)
    return any(results) if where.kind == "or" else all(results) == (where.kind == "and")


def _own_column(cls: type[Aggregate], name: str) -> Column:
    column = Column(name, cls.model_fields[name].annotation, indexed=False)
    if not column.comparable:
        raise InvalidInput(f"{name!r} is not a scalar, so it cannot be filtered or sorted by")
    return column


def _own_test(cls: type[Aggregate], condition: Condition) -> Any:
    name, op, value = condition.name, condition.op, condition.value
    column = _own_column(cls, name)
    operators: Sequence[str] = EQUALITY if column.kind in ("text", "bool") else ORDER
    operators = (*operators, *SEARCH * column.is_text, *matching.NULL_TESTS)
    if op not in operators:
        raise lacks(condition, column.kind, operators)
    try:
        if op in SEARCH:
            value = matching.needle(value)
        elif op == "between":
            value = tuple(map(column.operand, condition.pair()))
        elif op not in matching.NULL_TESTS and (value is not None or op not in EQUALITY):
            value = column.operand(value)
    except ValueError as error:
        raise InvalidValue({name: [str(error).removeprefix(f"{name}: ")]}) from None
    return lambda record: matching.passes(getattr(record, name), op, value)


def _sorted(found: list[tuple[A, dict[str, Any]]], order: list[tuple[str, bool]]) -> list[Any]:
    """Stable, so ties stay in id order. Empty values go last in both directions."""
    for name, descends in reversed(order):
        present = [item for item in found if item[1][name] is not None]
        present.sort(
            key=lambda item: getattr(item[1][name], "value", item[1][name]), reverse=descends
        )
        found = present + [item for item in found if item[1][name] is None]
    return found
