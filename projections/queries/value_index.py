"""The index of custom values: SQL for a record's keys in it, and a walk along it.

Thousands of tenants may each define a field of one name. Those whose SQL would differ only in their
slot form one `Kind`, so a query is no larger for them.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import count
from typing import Any, Generic, NamedTuple, TypeVar

from erstwhile.domain.errors import LimitExceeded
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values import matching
from erstwhile.domain.values.catalogue import SLOT_LENGTH
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.matching import Span
from erstwhile.domain.values.values import INDEX, ValuesRecord, values_id
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import named
from erstwhile.infrastructure.store.schema import LOOKUPS
from erstwhile.projections.queries.terms import ALWAYS, Parameters, among, search_in_folded
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.projections.state.lookups import held

T = TypeVar("T", bound=Hashable)

_MOST_PROBES = 2000
# The sum keeps the planner on the index by record.
_BY_RECORD = f"l.name = '{INDEX}' AND l.generation + 0 = :values"
AFTER_SLOT = f"substr(l.key, {SLOT_LENGTH + 1})"


class Kind(NamedTuple, Generic[T]):
    """Definitions of equally wide scopes, which have `trait` in common."""

    trait: T
    definitions: list[Rules]


def without_slot(span: Span) -> Span:
    """A span as it would be in any slot."""
    low, high, unit = (key[SLOT_LENGTH:] for key in (span.low, span.high, span.unit))
    return span._replace(low=low, high=high, unit=unit)


def kinds_of(definitions: Sequence[Rules], trait: Callable[[Rules], T]) -> list[Kind[T]]:
    """Narrowest first."""
    found: dict[tuple[int, T], list[Rules]] = defaultdict(list)
    for rules in definitions:
        width = (not rules.scope.workspace) + (not rules.scope.tenant)
        found[width, trait(rules)].append(rules)
    in_order = sorted(found.items(), key=lambda item: item[0][0])
    return [Kind(trait, alike) for (_, trait), alike in in_order]


class ValueProbes:
    """What the custom fields of one question share."""

    def __init__(
        self, db: Database, params: Parameters, type: str, generation: int, moment: Moment
    ) -> None:
        self.db, self.params, self.generation, self.moment = db, params, generation, moment
        self.prefix = values_id(type, "")
        params |= {"prefix": self.prefix, "values": generation}
        self._made = count(1)

    def by_scope(self, kinds: Sequence[Kind[T]], sql: Callable[[Kind[T]], str]) -> str:
        """For each record, the SQL of the narrowest definition that holds for it."""
        if len(kinds) == 1 and self._holds_for(kinds[0]) == ALWAYS:
            return sql(kinds[0])
        arms = (f"WHEN {self._holds_for(kind)} THEN {sql(kind)}" for kind in kinds)
        return f"CASE {' '.join(arms)} END"

    def _holds_for(self, kind: Kind[T]) -> str:
        scopes = [rules.scope for rules in kind.definitions]
        if scopes[0].workspace:
            places = {(scope.tenant, scope.workspace) for scope in scopes}
            return self._among(["s.tenant", "s.workspace"], places)
        if scopes[0].tenant:
            return self._among(["s.tenant"], {(scope.tenant,) for scope in scopes})
        return ALWAYS

    def _among(self, columns: list[str], values: set[Any]) -> str:
        # The expressions keep the planner from looking each value up for each record.
        texts = [f"{column} || ''" for column in columns]
        return among(self.db, self.params, texts, ["text"] * len(columns), values)

    def is_any_of(self, keys: set[str]) -> str:
        """SQL for an index row `l` that has one of these keys, in whichever slot."""
        return self._among([AFTER_SLOT], {(key,) for key in keys})

    def of_record(self, kind: Kind[T], span: Span, record: str = "s") -> str:
        """The FROM and WHERE for a record's index rows `l` in a span, which names no slot."""
        if next(self._made) > _MOST_PROBES:
            raise LimitExceeded(f"a query may make {_MOST_PROBES:,} different comparisons")
        sql = f"FROM {LOOKUPS} l WHERE {self.in_span(kind, span, record)}"
        if span.search:
            found = search_in_folded(self.db, self.params, "l.note", span.search, span.needle)
            sql += f" AND {found}"
        return sql

    def in_span(self, kind: Kind[T], span: Span, record: str) -> str:
        """The condition alone."""
        add = self.params.add
        slot, *others = (rules.slot for rules in kind.definitions)
        if others:
            slots = {(each,) for each in (slot, *others)}
            within = (
                f"{self._among([f'substr(l.key, 1, {SLOT_LENGTH})'], slots)} "
                f"AND {AFTER_SLOT} >= {add(span.low)} AND {AFTER_SLOT} < {add(span.high)}"
            )
        else:
            within = f"l.key >= {add(slot + span.low)} AND l.key < {add(slot + span.high)}"
        return (
            f"{_BY_RECORD} AND l.id = :prefix || {record}.id AND l.tenant = {record}.tenant "
            f"AND {within} AND {held(self.moment, 'l.')}"
        )


class HeldValue(NamedTuple):
    """A key of the values' index, and the values that hold it."""

    key: str
    tenant: str
    id: str


class ValueIndex:
    """This code's index, as the work on a changed field walks it."""

    def __init__(
        self, db: Database, generations: StateGenerations, codecs: Mapping[str, Codec[Any]]
    ) -> None:
        self._db, self._generations = db, generations
        self._values = codecs[ValuesRecord.__stored_name__]

    def holders(self, slot: str, after: HeldValue | None, limit: int) -> list[HeldValue]:
        """A page of what is held in a slot, by every tenant."""
        after = after or HeldValue(f"{slot}!", "", "")
        high = matching.starting(f"{slot}/").high
        with self._generations.reading(self._values) as ready:
            rows = self._db.walk(
                f"SELECT l.key, l.tenant, l.id FROM {LOOKUPS} l WHERE l.generation = :values "
                f"AND l.name = '{INDEX}' AND l.closed = 0 "
                "AND (l.key, l.tenant, l.id) > (:key, :tenant, :id) AND l.key < :high "
                f"ORDER BY l.key, l.tenant, l.id LIMIT {limit}",
                after._asdict() | {"high": high, "values": ready[self._values.name].id},
            )
        return named(HeldValue, rows)
