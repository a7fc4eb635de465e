"""Terms for custom fields, whose values are probed in the values' index, now and in the past."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import reduce
from itertools import count
from typing import NamedTuple

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Condition
from erstwhile.domain.model.text import is_fitted
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values import cells, matching
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.matching import Span
from erstwhile.domain.values.types.dates import Date, DateTime
from erstwhile.domain.values.values import INDEX, values_id
from erstwhile.infrastructure.codec.columns import SEPARATOR
from erstwhile.infrastructure.codec.scalars import MARK, UNROUNDED, escaped, unescaped
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.schema import LOOKUPS
from erstwhile.projections.queries.conditions import NEVER, Parameters, Part
from erstwhile.projections.queries.terms import (
    Range,
    Ranked,
    Reading,
    Sum,
    Term,
    among,
    search_in_folded,
)
from erstwhile.projections.state.lookups import held

_MOST_PROBES = 2000
# The sum keeps the planner on the index by record.
_BY_RECORD = f"l.name = '{INDEX}' AND l.generation + 0 = :values"


class Tally(NamedTuple):
    """A key of the values' index, how many records hold it, and one of them."""

    key: str
    note: str | None
    records: int
    tenant: str
    id: str


class ValueProbes:
    """What the custom fields of one question share."""

    def __init__(
        self, db: Database, params: Parameters, type: str, generation: int, moment: Moment
    ) -> None:
        self.db, self.params, self.generation, self.moment = db, params, generation, moment
        self.prefix = values_id(type, "")
        params |= {"prefix": self.prefix, "values": generation}
        self._made = count(1)

    def of_record(self, span: Span) -> str:
        """The FROM and WHERE for the record's index rows `l` in a span."""
        if next(self._made) > _MOST_PROBES:
            raise LimitExceeded(f"a query may make {_MOST_PROBES:,} comparisons, over all scopes")
        add = self.params.add
        sql = (
            f"FROM {LOOKUPS} l WHERE {_BY_RECORD} AND l.id = :prefix || s.id "
            f"AND l.tenant = s.tenant AND l.key >= {add(span.low)} AND l.key < {add(span.high)} "
            f"AND {held(self.moment, 'l.')}"
        )
        if span.search:
            sql += (
                f" AND {search_in_folded(self.db, self.params, 'l.note', span.search, span.needle)}"
            )
        return sql


class CustomField(Term):
    """One name, with its definitions, narrowest first."""

    def __init__(self, probes: ValueProbes, name: str, definitions: Sequence[Rules]) -> None:
        self._probes, self._db, self._params = probes, probes.db, probes.params
        self.name, self.definitions = name, definitions
        narrowest, *_ = definitions
        self.kind = narrowest.definition.type

    def _spans(self, condition: Condition) -> dict[Rules, list[Span]]:
        """A definition that cannot take the operand matches nothing, unless none can."""
        found, errors = {}, []
        for rules in self.definitions:
            try:
                found[rules] = matching.spans(rules, condition)
            except InvalidInput as error:
                found[rules] = []
                errors.append(error)
        if len(errors) == len(found):
            raise errors[0]
        return found

    def _by_scope(self, sql: Callable[[Rules], str]) -> str:
        """For each record, the SQL of the narrowest definition that holds for it."""
        arms: list[str] = []
        for rules in self.definitions:
            if not rules.scope.tenant:
                return f"CASE {' '.join(arms)} ELSE {sql(rules)} END" if arms else sql(rules)
            here = f"s.tenant = {self._params.add(rules.scope.tenant)}"
            if rules.scope.workspace:
                here += f" AND s.workspace = {self._params.add(rules.scope.workspace)}"
            arms.append(f"WHEN {here} THEN {sql(rules)}")
        return f"CASE {' '.join(arms)} END"

    def _in_any(self, spans: Sequence[Span]) -> str:
        probes = (
            f"(SELECT 1 {self._probes.of_record(span)} LIMIT 1) IS NOT NULL" for span in spans
        )
        return " OR ".join(probes) or NEVER

    def _among(self, spans: Sequence[Span]) -> str:
        """The same in one probe, for any number of spans that are one key each."""
        if not spans:
            return NEVER
        around = Span(min(span.low for span in spans), max(span.high for span in spans))
        keys = {(span.low,) for span in spans}
        is_sought = among(self._db, self._params, ["l.key || ''"], ["text"], keys)
        return f"(SELECT 1 {self._probes.of_record(around)} AND {is_sought} LIMIT 1) IS NOT NULL"

    def condition(self, condition: Condition) -> str:
        if condition.op == "is_null" and condition.value:
            return f"({self.condition(Condition(self.name, 'is_not_null'))}) IS NOT TRUE"
        spans = self._spans(condition)
        probe = self._among if condition.op == "is_in" else self._in_any
        sql = self._by_scope(lambda rules: probe(spans[rules]))
        # Ids are per tenant, so a record stands for its own tenant's id alone.
        operand = condition.value
        if isinstance(operand, Aggregate) and operand.tenant and condition.op != "ne":
            return f"({sql}) AND s.tenant IN ('', {self._params.add(operand.tenant)})"
        return sql

    def ranges(self, condition: Condition) -> list[Range] | None:
        if condition.op == "is_null" and condition.value:
            return None
        generation, skip = self._probes.generation, len(self._probes.prefix)
        spans = (span for spans in self._spans(condition).values() for span in spans)
        return [Range(generation, INDEX, span.low, span.high, skip) for span in spans]

    def _of_cell(self, cell_of: Callable[[Rules], str | None], select: str) -> str:
        """SQL for something of the record's keys in one cell. `{}` is a key without that start."""

        def sql(rules: Rules) -> str:
            if (cell := cell_of(rules)) is None:
                return "NULL"
            start = f"{rules.slot}/{cell}/"
            tail = f"substr(l.key, {len(start) + 1})"
            probe = self._probes.of_record(matching.starting(start))
            return f"(SELECT {select.replace('{}', tail)} {probe} LIMIT 1)"

        return self._by_scope(sql)

    def sort_key(self) -> list[str]:
        if all(_ordered_cell(rules) is None for rules in self.definitions):
            return super().sort_key()
        return [self._of_cell(_ordered_cell, "{}")]

    def _ranked(self, stored: str | None) -> Ranked | None:
        if stored is None:
            return None
        kind, text = stored[0], stored[1:]
        if kind == "n":
            stored, _, note = stored.partition(" ")
            kind, _, text = note.partition(":")
        elif is_fitted(text):
            raise LimitExceeded(f"{self.name!r} has a value that is too long for a summary")
        return Ranked((stored,), cells.read(kind, text))

    def grouping(self, *, careful: bool) -> Reading:
        if any(rules.field_type.compared_cell is None for rules in self.definitions):
            raise InvalidInput(f"{self.name!r} has no values that can be compared")
        text = self._params.text
        element = f"replace({_WITH_DIGITS}, {text(MARK)}, {text(escaped(MARK))})"
        listed = f"{self._db.joiner}({element}, {text(SEPARATOR)})"

        def read(stored: str | None) -> list[Ranked | None]:
            return (
                [self._ranked(unescaped(each)) for each in stored.split(SEPARATOR)]
                if stored
                else [None]
            )

        return Reading([self._of_cell(lambda rules: rules.field_type.compared_cell, listed)], read)

    def extreme(self, op: str, *, careful: bool) -> Reading:
        if any(_ordered_cell(rules) is None for rules in self.definitions):
            return super().extreme(op, careful=careful)
        return Reading([f"{op}({self._of_cell(_ordered_cell, _WITH_DIGITS)})"], self._ranked)

    def sum(self, count: str, *, careful: bool) -> Reading:
        if not all(is_number(rules.field_type) for rules in self.definitions):
            return super().sum(count, careful=careful)

        def read(notes: str | None, *units: str | None) -> Sum:
            listed = notes.split(",") if notes else []
            total = reduce(UNROUNDED.add, (Decimal(note[2:]) for note in listed), Decimal(0))
            is_whole = all(note.startswith("i") for note in listed)
            found = frozenset(unit[1:] for unit in units if unit)
            return Sum(int(total) if is_whole else total, len(listed), found)

        sql = [f"{self._db.joiner}({self._of_cell(_ordered_cell, 'l.note')}, ',')"]
        if any(rules.field_type.unit is not None for rules in self.definitions):
            unit = self._of_cell(lambda rules: rules.field_type.unit, "{}")
            sql += [f"min({unit})", f"max({unit})"]
        return Reading(sql, read)

    def tally(self, part: Part) -> list[Tally]:
        """Each of its keys among a part's records."""
        slot = self._by_scope(lambda rules: self._params.text(rules.slot))
        rows = self._db.nested(
            part.select(["s.tenant", "s.id", f"{slot} AS slot"]),
            "l.key, l.note, length(w.tenant) || ':' || w.tenant || w.id AS holder",
            f"{LOOKUPS} l",
            f"{_BY_RECORD} AND l.id = :prefix || w.id AND l.tenant = w.tenant "
            "AND l.key > w.slot || '/' AND l.key < w.slot || '0' "
            f"AND {held(self._probes.moment, 'l.')}",
        )
        sql = f"SELECT key, max(note), count(*), min(holder) FROM ({rows}) keys GROUP BY key"
        found = []
        for key, note, records, holder in self._db.read(sql, self._params | part.params):
            length, _, both = holder.partition(":")
            found.append(Tally(key, note, records, both[: int(length)], both[int(length) :]))
        return found


# A number's key only sorts. Its note has its true kind and its digits.
_WITH_DIGITS = "CASE WHEN substr({}, 1, 1) = 'n' THEN {} || ' ' || l.note ELSE {} END"


def _ordered_cell(rules: Rules) -> str | None:
    return rules.field_type.operators.get("eq")


def is_number(field_type: FieldType) -> bool:
    """Whether a field type's values can be added up."""
    return "lt" in field_type.operators and not isinstance(field_type, Date | DateTime)
