"""SQL for filters and sort keys over custom fields, now and in the past.

A query is driven from its most selective condition where it has one, and every condition is then
probed by record. The choice is made here, by counting, since neither planner can tell one field's
keys from another's.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Condition, Filter, Group
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values import matching
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.matching import Span
from erstwhile.domain.values.values import INDEX, Values, values_id
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.rows import Row, named
from erstwhile.infrastructure.store.schema import LOOKUPS, STATE
from erstwhile.projections.queries.conditions import Parameters, clause
from erstwhile.projections.queries.records import Source, scoped, visible_states
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.projections.state.lookups import held

_MOST_PROBES = 2000
_SELECTIVE = (500, 30_000)
IN_INDEX = f"l.generation = :values AND l.name = '{INDEX}'"
# The sum keeps the planner on the index by record.
_BY_RECORD = f"l.name = '{INDEX}' AND l.generation + 0 = :values"


class Holding(NamedTuple):
    """A key of the values' index, and the values that hold it."""

    key: str
    tenant: str
    id: str


class Tally(NamedTuple):
    """A key of the values' index, how many records hold it, and one of them."""

    key: str
    note: str | None
    records: int
    tenant: str
    id: str


class Search:
    """`fields` has each name's definitions, narrowest first. The record's row is `s`."""

    def __init__(
        self,
        db: Database,
        source: Source,
        values_generation: int,
        scope: Scope,
        moment: Moment,
        fields: Mapping[str, Sequence[Rules]],
    ) -> None:
        self._db, self._scope, self._moment, self.fields = db, scope, moment, fields
        self.params = Parameters(scoped(source, scope, moment))
        self.params |= {"prefix": values_id(source.type, ""), "values": values_generation}
        self._probes = 0

    def _spans(self, condition: Condition) -> dict[Rules, list[Span]]:
        """A definition that cannot take the operand matches nothing, unless none can."""
        found, errors = {}, []
        for rules in self.fields[condition.name]:
            try:
                found[rules] = matching.spans(rules, condition)
            except InvalidInput as error:
                found[rules] = []
                errors.append(error)
        if len(errors) == len(found):
            raise errors[0]
        return found

    def _by_scope(self, name: str, sql: Callable[[Rules], str]) -> str:
        """For each record, the SQL of the narrowest definition that holds for it."""
        arms: list[str] = []
        for rules in self.fields[name]:
            if not rules.scope.tenant:
                return f"CASE {' '.join(arms)} ELSE {sql(rules)} END" if arms else sql(rules)
            here = f"s.tenant = {self.params.add(rules.scope.tenant)}"
            if rules.scope.workspace:
                here += f" AND s.workspace = {self.params.add(rules.scope.workspace)}"
            arms.append(f"WHEN {here} THEN {sql(rules)}")
        return f"CASE {' '.join(arms)} END"

    def of_record(self, span: Span) -> str:
        """SQL for the record's index rows `l` in a span."""
        self._probes += 1
        if self._probes > _MOST_PROBES:
            raise LimitExceeded(f"a query may make {_MOST_PROBES:,} comparisons, over all scopes")
        add = self.params.add
        sql = (
            f"{_BY_RECORD} AND l.id = :prefix || s.id AND l.tenant = s.tenant "
            f"AND l.key >= {add(span.low)} AND l.key < {add(span.high)} AND "
            f"{held(self._moment, 'l.')}"
        )
        if span.search and (span.needle or span.search == "not_contains"):
            text = f"CAST({add(span.needle)} AS text)"
            sql += (
                " AND "
                + {
                    "contains": f"{self._db.locator}(l.note, {text}) > 0",
                    "not_contains": f"{self._db.locator}(l.note, {text}) = 0",
                    "starts_with": f"substr(l.note, 1, length({text})) = {text}",
                    "ends_with": f"substr(l.note, length(l.note) - length({text}) + 1) = {text}",
                }[span.search]
            )
        return sql

    def _any(self, spans: Sequence[Span]) -> str:
        probes = (
            f"(SELECT 1 FROM {LOOKUPS} l WHERE {self.of_record(s)} LIMIT 1) IS NOT NULL"
            for s in spans
        )
        return " OR ".join(probes) or "1 = 0"

    def condition(self, condition: Condition) -> str:
        """SQL for one condition on a custom field."""
        name = condition.name
        if condition.op == "is_null" and condition.value:
            return f"({self.condition(Condition(name, 'is_not_null'))}) IS NOT TRUE"
        spans = self._spans(condition)
        sql = self._by_scope(name, lambda rules: self._any(spans[rules]))
        # Ids are per tenant, so a record stands for its own tenant's id alone.
        if (
            isinstance(condition.value, Aggregate)
            and condition.value.tenant
            and condition.op != "ne"
        ):
            return f"({sql}) AND s.tenant IN ('', {self.params.add(condition.value.tenant)})"
        return sql

    def sort_key(self, name: str) -> str:
        """SQL for text that sorts as the field's values do."""
        if not any("eq" in rules.field_type.operators for rules in self.fields[name]):
            raise InvalidInput(f"{name!r} ({self.fields[name][0].definition.type}) has no order")

        def key(rules: Rules) -> str:
            if "eq" not in rules.field_type.operators:
                return "NULL"
            cell = matching.cell_of(rules, "eq")
            where = self.of_record(matching.starting(cell))
            return f"(SELECT substr(l.key, {len(cell) + 1}) FROM {LOOKUPS} l WHERE {where} LIMIT 1)"

        return self._by_scope(name, key)

    def tally(self, name: str, where: Filter | None) -> list[Tally]:
        """Each of a field's keys among the matches."""
        matches = "1 = 1" if where is None else clause(where, self.condition)
        slot = self._by_scope(name, lambda rules: f"CAST({self.params.add(rules.slot)} AS text)")
        rows = self._db.nested(
            f"SELECT s.tenant, s.id, {slot} AS slot FROM {STATE} s "
            f"WHERE {visible_states(self._scope)} AND {matches}",
            "l.key, l.note, length(w.tenant) || ':' || w.tenant || w.id AS holder",
            f"{LOOKUPS} l",
            f"{_BY_RECORD} AND l.id = :prefix || w.id AND l.tenant = w.tenant "
            f"AND l.key > w.slot || '/' AND l.key < w.slot || '0' AND {held(self._moment, 'l.')}",
        )
        sql = f"SELECT key, max(note), count(*), min(holder) FROM ({rows}) keys GROUP BY key"
        found = []
        for key, note, count, holder in self._db.read(sql, self.params):
            length, _, both = holder.partition(":")
            found.append(Tally(key, note, count, both[: int(length)], both[int(length) :]))
        return found

    def _ranges(self, spans: Sequence[Span]) -> str:
        tenant = "" if self._scope.everything else "AND l.tenant = :tenant"
        return self._db.for_each(
            {"low": "text", "high": "text"},
            "l.tenant, l.id",
            f"{LOOKUPS} l",
            f"{IN_INDEX} AND {held(self._moment, 'l.')} AND l.key >= w.low AND l.key < "
            f"w.high {tenant}",
            self.params.add(packed([(span.low, span.high) for span in spans])),
        )

    def driver(self, where: Filter) -> str | None:
        """SQL for few (tenant, id), among which are all the matches, if that can be had."""
        options = self._covers(where)[:8]
        for most in _SELECTIVE if options else ():
            ranges = list(map(self._ranges, options))
            counts = (f"(SELECT count(*) FROM ({sql} LIMIT {most}) few)" for sql in ranges)
            found: Row = self._db.read(f"SELECT {', '.join(counts)}", self.params)[0]
            if min(found) < most:
                id = f"substr(id, {len(self.params['prefix']) + 1})"
                fewest = ranges[found.index(min(found))]
                return f"SELECT DISTINCT tenant, {id} AS id FROM ({fewest}) hits"
        return None

    def _covers(self, where: Filter) -> list[list[Span]]:
        """Sets of spans, each of which holds a key of every match."""
        if isinstance(where, Condition):
            if where.name not in self.fields or (where.op == "is_null" and where.value):
                return []
            return [[span for spans in self._spans(where).values() for span in spans]]
        assert isinstance(where, Group)
        inner = [self._covers(part) for part in where.parts]
        if where.kind == "and":
            return [cover for covers in inner for cover in covers]
        if where.kind == "or" and all(inner):
            return [[span for covers in inner for span in next(iter(covers))]]
        return []


class ValueIndex:
    """The index of custom values, as the values' service reads it."""

    def __init__(
        self, db: Database, generations: StateGenerations, codecs: Mapping[str, Codec[Any]]
    ) -> None:
        self._db, self._generations, self._codecs = db, generations, codecs
        self._values = codecs[Values.__stored_name__]

    def search(
        self, type: str, scope: Scope, moment: Moment, fields: Mapping[str, Sequence[Rules]]
    ) -> Search:
        """What builds the SQL about these fields, inside a block that reads one moment."""
        with self._generations.reading(self._codecs[type], self._values) as ready:
            source = Source(type, ready[type].id)
            return Search(self._db, source, ready[self._values.name].id, scope, moment, fields)

    def holders(self, slot: str, after: Holding | None, limit: int) -> list[Holding]:
        """A page of what is held in a slot, by every tenant."""
        after = after or Holding(f"{slot}!", "", "")
        high = matching.starting(f"{slot}/").high
        with self._generations.reading(self._values) as ready:
            rows = self._db.walk(
                f"SELECT l.key, l.tenant, l.id FROM {LOOKUPS} l WHERE {IN_INDEX} AND l.closed = 0 "
                "AND (l.key, l.tenant, l.id) > (:key, :tenant, :id) AND l.key < :high "
                f"ORDER BY l.key, l.tenant, l.id LIMIT {limit}",
                after._asdict() | {"high": high, "values": ready[self._values.name].id},
            )
        return named(Holding, rows)
