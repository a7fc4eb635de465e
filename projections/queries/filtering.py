"""`find` with a filter or an order.

Custom fields are decided in SQL. A type's own are decided here, on the candidates that SQL leaves.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Generic, NamedTuple

from erstwhile.domain.errors import UnreadableEvent
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.filters import Condition, Filter, Group, SortKey
from erstwhile.domain.model.times import Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.log import Version
from erstwhile.projections.queries import own_fields, records
from erstwhile.projections.queries.conditions import clause
from erstwhile.projections.queries.custom_fields import Search
from erstwhile.projections.queries.records import Narrowing, Selection, Source
from erstwhile.projections.state import loading

_CHUNK = 500


class _Match(NamedTuple, Generic[A]):
    record: A
    sort_values: dict[str, Any]
    error: UnreadableEvent | None  # if `record` is only as far as this code can read it


class FilteredFind(Generic[A]):
    """One call of `find`. `search` knows the custom fields among those that it names."""

    def __init__(
        self,
        db: Database,
        codec: Codec[A],
        source: Source,
        search: Search,
        where: Filter | None,
        order: Sequence[SortKey],
    ) -> None:
        self._db, self._codec, self._search = db, codec, search
        self._source, self._where, self._order = source, where, order
        conditions = [] if where is None else list(where.conditions())
        self._custom = [each for each in conditions if each.name in search.fields]
        # By identity, since a condition's operand need not be hashable.
        self._own_tests = {
            id(each): own_fields.test(codec.cls, each)
            for each in conditions
            if each.name not in search.fields
        }
        self._own_order = [
            own_fields.column(codec.cls, key.name) for key in order if key.name not in search.fields
        ]
        self._sort_sql = {
            key.name: search.sort_key(key.name) for key in order if key.name in search.fields
        }

    def run(self, chosen: Selection) -> list[A]:
        """The page of records that `chosen` asks for."""
        narrowing = self._narrowing()
        if not self._own_tests and not self._own_order:
            found = records.find(self._db, self._source, chosen, narrowing)
            return loading.matched(self._db, self._codec, list(found), chosen.moment)
        matches = self._matches(chosen, narrowing)
        if self._own_order:
            matches = iter(_sorted(list(matches), self._order))
        end = min(chosen.offset + chosen.limit, 2**62)
        page = list(islice(matches, chosen.offset, end))
        for match in page:
            if match.error:
                raise match.error
        return [match.record for match in page]

    def _narrowing(self) -> Narrowing:
        order = [
            f"{self._sort_sql[key.name]} {key.direction} NULLS LAST"
            for key in (() if self._own_order else self._order)
        ]
        if self._where is None:
            return Narrowing(self._search.params, order=order)
        return Narrowing(
            self._search.params,
            driver=self._search.driver(self._where),
            where=self._candidates_sql(self._where),
            order=order,
        )

    def _candidates_sql(self, where: Filter) -> str:
        """SQL that every match passes: an own field's condition is whichever lets more by."""

        def relaxed(part: Filter, positive: bool) -> Filter:
            if isinstance(part, Group):
                inside = not positive if part.kind == "not" else positive
                return Group(part.kind, (relaxed(each, inside) for each in part.parts))
            assert isinstance(part, Condition)
            if part.name in self._search.fields:
                return part
            return Condition("", "1 = 1" if positive else "1 = 0")

        def sql(condition: Condition) -> str:
            return self._search.condition(condition) if condition.name else condition.op

        return clause(relaxed(where, positive=True), sql)

    def _matches(self, chosen: Selection, narrowing: Narrowing) -> Iterator[_Match[A]]:
        extra: dict[object, str] = {}
        extra |= {("sort", name): sql for name, sql in self._sort_sql.items()}
        extra |= {id(each): f"({self._search.condition(each)})" for each in self._custom}
        everything = chosen._replace(limit=2**62, offset=0)
        candidates = records.find(
            self._db, self._source, everything, narrowing._replace(extra=extra)
        )
        versions = iter(candidates)
        while chunk := list(islice(versions, _CHUNK)):
            for version, record, error in self._loaded(chunk, chosen.moment):
                row = candidates[version]
                truths = row | {key: test(record) for key, test in self._own_tests.items()}
                if self._where is None or _holds(self._where, truths):
                    custom = {name: row["sort", name] for name in self._sort_sql}
                    yield _Match(record, vars(record) | custom, error)

    def _loaded(
        self, versions: list[Version], moment: Moment
    ) -> Iterator[tuple[Version, A, UnreadableEvent | None]]:
        """A record that cannot be read is judged as it last could be, so it stops no other find."""
        try:
            loaded = loading.matched(self._db, self._codec, versions, moment)
        except UnreadableEvent as error:
            if len(versions) > 1:
                middle = len(versions) // 2
                yield from self._loaded(versions[:middle], moment)
                yield from self._loaded(versions[middle:], moment)
            elif last := loading.last_readable(self._db, self._codec, versions[0].record):
                yield versions[0], last, error
        else:
            for version, record in zip(versions, loaded, strict=True):
                yield version, record, None


def _holds(where: Filter, truths: Mapping[object, Any]) -> bool:
    if not isinstance(where, Group):
        return bool(truths[id(where)])
    results = (_holds(part, truths) for part in where.parts)
    if where.kind == "not":
        return not all(results)
    return any(results) if where.kind == "or" else all(results)


def _sorted(found: list[_Match[A]], order: Sequence[SortKey]) -> list[_Match[A]]:
    """Stable, so ties stay in id order. Empty values go last in both directions."""
    for name, descends in reversed(order):

        def value(match: _Match[A], name: str = name) -> Any:
            held = match.sort_values[name]
            return getattr(held, "value", held)

        present = [match for match in found if match.sort_values[name] is not None]
        empty = [match for match in found if match.sort_values[name] is None]
        found = sorted(present, key=value, reverse=descends) + empty
    return found
