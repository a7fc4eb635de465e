"""Terms for custom fields, whose values are probed in the values' index, now and in the past."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import reduce
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Condition
from erstwhile.domain.model.identity import is_fitted
from erstwhile.domain.values import cells, matching
from erstwhile.domain.values.catalogue import SLOT_LENGTH
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.matching import Span
from erstwhile.domain.values.types.simple import Date, DateTime, Select, Text, order_of
from erstwhile.domain.values.values import INDEX
from erstwhile.infrastructure.codec.columns import SEPARATOR
from erstwhile.infrastructure.codec.scalars import MARK, UNROUNDED, escaped, unescaped
from erstwhile.infrastructure.store.schema import LOOKUPS
from erstwhile.projections.queries.terms import (
    NEVER,
    Part,
    Range,
    Ranked,
    Reading,
    Sum,
    Term,
)
from erstwhile.projections.queries.value_index import Kind, ValueProbes, kinds_of, without_slot

_SORTED_TEXT = 900
_RANK_DIGITS = 6
_MOST_RANGES = 2000
_PLACED = "z"  # marks a key that has its place in the order before it. No kind has this letter.


class Tally(NamedTuple):
    """A key of the values' index, how many records hold it, and one of them."""

    key: str
    note: str | None
    records: int
    tenant: str
    id: str


class CustomField(Term):
    """One name, with its definitions, narrowest first."""

    def __init__(self, probes: ValueProbes, name: str, definitions: Sequence[Rules]) -> None:
        self._probes, self._db, self._params = probes, probes.db, probes.params
        self.name, self.definitions = name, definitions
        narrowest, *_ = definitions
        self.kind = narrowest.definition.type
        for rules in definitions:
            rules.require_known()

    def _spans(self, condition: Condition) -> dict[Rules, tuple[Span, ...]]:
        """Without their slots. A definition that cannot take the operand holds no equal.

        Definitions with equal options share their field type, so thousands cost no more than one.
        """
        by_type, errors = {}, []
        for type_id, rules in {id(each.field_type): each for each in self.definitions}.items():
            try:
                spans = matching.spans(rules, condition)
            except InvalidInput as error:
                spans = matching.spans_if_unfit(rules, condition)
                errors.append(error)
            by_type[type_id] = tuple(map(without_slot, spans))
        if len(errors) == len(by_type) and (len(self.definitions) == 1 or condition.op != "is_in"):
            raise errors[0]
        return {rules: by_type[id(rules.field_type)] for rules in self.definitions}

    def _has(self, kind: Kind[Any], span: Span, more: str = "") -> str:
        sql = f"(SELECT 1 {self._probes.of_record(kind, span)}{more} LIMIT 1) IS NOT NULL"
        return f"{sql} AND {self._has(kind, matching.only(span.unit))}" if span.unit else sql

    def _in_any(self, kind: Kind[tuple[Span, ...]]) -> str:
        return " OR ".join(self._has(kind, span) for span in kind.trait) or NEVER

    def _among(self, kind: Kind[tuple[Span, ...]]) -> str:
        """The same in one probe for each unit, for any number of spans that are one key each."""
        probes = []
        for unit in sorted({span.unit for span in kind.trait}):
            spans = [span for span in kind.trait if span.unit == unit]
            is_sought = self._probes.is_any_of({span.low for span in spans})
            probes.append(self._has(kind, _around(spans)._replace(unit=unit), f" AND {is_sought}"))
        return " OR ".join(probes) or NEVER

    def condition(self, condition: Condition) -> str:
        if condition.op == "is_null" and condition.value:
            return f"({self.condition(Condition(self.name, 'is_not_null'))}) IS NOT TRUE"
        spans = self._spans(condition)
        kinds = kinds_of(self.definitions, spans.__getitem__)
        sql = self._probes.by_scope(kinds, self._among if condition.op == "is_in" else self._in_any)
        # Ids are per tenant, so a record stands for its own tenant's id alone.
        operand = condition.value
        if not (isinstance(operand, Aggregate) and operand.tenant):
            return sql
        is_its_tenant = f"s.tenant IN ('', {self._params.add(operand.tenant)})"
        if condition.op == "ne":
            is_present = self.condition(Condition(self.name, "is_not_null"))
            return f"({sql}) OR NOT {is_its_tenant} AND ({is_present})"
        return f"({sql}) AND {is_its_tenant}"

    def ranges(self, condition: Condition) -> list[Range] | None:
        if condition.op == "is_null" and condition.value:
            return None
        generation, skip = self._probes.generation, len(self._probes.prefix)
        by_rules = self._spans(condition)
        if len(by_rules) > 1 and sum(map(len, by_rules.values())) > _MOST_RANGES:
            # Each range is a search of the index. They need only cover the matches.
            by_rules = {rules: (_around(spans),) for rules, spans in by_rules.items() if spans}
        return [
            Range(generation, INDEX, rules.slot + span.low, rules.slot + span.high, skip)
            for rules, spans in by_rules.items()
            for span in spans
        ]

    def _of_cell(self, cell_of: Callable[[Rules], str | None], select: str) -> str:
        """SQL for something of the record's keys in one cell. `{}` is a key without that start."""
        return self._select(lambda rules: (cell_of(rules), select))

    def _select(self, wanted: Callable[[Rules], tuple[str | None, str]]) -> str:
        def sql(kind: Kind[tuple[str | None, str]]) -> str:
            cell, select = kind.trait
            if cell is None:
                return "NULL"
            start = f"/{cell}/"
            tail = f"substr(l.key, {SLOT_LENGTH + len(start) + 1})"
            probe = self._probes.of_record(kind, matching.starting(start))
            return f"(SELECT {select.replace('{}', tail)} {probe} LIMIT 1)"

        return self._probes.by_scope(kinds_of(self.definitions, wanted), sql)

    def sort_key(self) -> list[str]:
        if all(_ordered_cell(rules) is None for rules in self.definitions):
            return super().sort_key()
        by_value = self._of_cell(_ordered_cell, "{}")
        if not any(isinstance(rules.field_type, Select | Text) for rules in self.definitions):
            return [by_value]
        by_rank = self._by_rank()
        by_place = self._select(
            lambda rules: (_ordered_cell(rules), _place(rules, by_rank) or "{}")
        )
        return [by_place, by_value]

    def _by_rank(self) -> str:
        """SQL for the place of a key among its field's choices. One that is gone comes last."""
        entries = [
            f"{SEPARATOR}{cells.index_key(rules.slot, cells.atom('', choice.value))}{SEPARATOR}"
            f"{rank:0{_RANK_DIGITS}}"
            for rules in self.definitions
            if isinstance(rules.field_type, Select)
            for rank, choice in enumerate(rules.field_type.choices)
        ]
        if not entries:
            return "NULL"
        listed, separator = self._params.text("".join(entries)), self._params.text(SEPARATOR)
        found = f"nullif({self._db.sql.locator}({listed}, {separator} || l.key || {separator}), 0)"
        start = f"{found} + length(l.key) + {2 * len(SEPARATOR)}"
        return f"coalesce(substr({listed}, {start}, {_RANK_DIGITS}), '{'9' * _RANK_DIGITS}')"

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
        listed = f"{self._db.sql.joiner}({element}, {text(SEPARATOR)})"

        place_of = order_of([rules.field_type for rules in self.definitions])

        def group(element: str, unit: str | None) -> Ranked | None:
            ranked = self._ranked(unescaped(element))
            assert ranked is not None
            if unit is not None:
                return Ranked(("", *ranked.key, unit), self._with_unit(ranked.value, unit[1:]))
            return Ranked((place_of(ranked.value), *ranked.key), ranked.value)

        def read(stored: str | None, unit: str | None = None) -> list[Ranked | None]:
            return [group(each, unit) for each in stored.split(SEPARATOR)] if stored else [None]

        elements = self._of_cell(lambda rules: rules.field_type.compared_cell, listed)
        return Reading([elements, *self._unit()], read)

    def _with_unit(self, amount: Any, unit: str) -> Any:
        field_type = next(each.field_type for each in self.definitions if each.field_type.unit)
        given = {field_type.compared_cell or "": [amount], field_type.unit or "": [unit]}
        return field_type.assemble(given)

    def _unit(self) -> list[str]:
        """SQL for the record's unit, if the field has any."""
        if all(rules.field_type.unit is None for rules in self.definitions):
            return []
        return [self._of_cell(lambda rules: rules.field_type.unit, "{}")]

    def _units(self) -> list[str]:
        """Aggregates that differ if the records' units do."""
        return [f"{op}({unit})" for unit in self._unit() for op in ("min", "max")]

    def extreme(self, op: str, *, careful: bool) -> Reading:
        if any(_ordered_cell(rules) is None for rules in self.definitions):
            return super().extreme(op, careful=careful)

        by_rank = self._by_rank()

        def in_order(rules: Rules) -> tuple[str | None, str]:
            if (place := _place(rules, by_rank)) is None:
                return _ordered_cell(rules), _WITH_DIGITS
            # Text may hold any separator, so the key is found again by its length.
            start = f"'{_PLACED}' || coalesce({place}, 't') || {self._params.text(MARK)}"
            return _ordered_cell(rules), start + " || {} || ':' || length({})"

        def read(found: str | None, *units: str | None) -> Ranked | None:
            ranked = self._ranked(_without_place(found))
            return ranked and Ranked((found,), ranked.value, _named(units))

        return Reading([f"{op}({self._select(in_order)})", *self._units()], read)

    def sum(self, count: str, *, careful: bool) -> Reading:
        if not any(is_number(rules.field_type) for rules in self.definitions):
            return super().sum(count, careful=careful)

        def read(notes: str | None, *units: str | None) -> Sum:
            listed = notes.split(",") if notes else []
            total = reduce(UNROUNDED.add, (Decimal(note[2:]) for note in listed), Decimal(0))
            is_whole = all(note.startswith("i") for note in listed)
            return Sum(int(total) if is_whole else total, len(listed), _named(units))

        notes = f"{self._db.sql.joiner}({self._of_cell(_summed_cell, 'l.note')}, ',')"
        return Reading([notes, *self._units()], read)

    def tally(self, part: Part) -> list[Tally]:
        """Each of its keys among a part's records."""
        kinds = kinds_of(self.definitions, lambda rules: None)
        numbers = self._probes.by_scope(kinds, lambda kind: str(kinds.index(kind)))
        parts = (part.narrowed(f"{numbers} = {number}") for number in range(len(kinds)))
        return [
            each
            for kind, part in zip(kinds, parts, strict=True)
            for each in self._tally(kind, part)
        ]

    def _tally(self, kind: Kind[None], part: Part) -> list[Tally]:
        rows = self._db.sql.nested(
            part.select(["s.tenant", "s.id"]),
            "l.key, l.note, length(w.tenant) || ':' || w.tenant || w.id AS holder",
            f"{LOOKUPS} l",
            self._probes.in_span(kind, Span("/\x01", "0"), "w"),
        )
        sql = f"SELECT key, max(note), count(*), min(holder) FROM ({rows}) keys GROUP BY key"
        found = []
        for key, note, records, holder in self._db.read(sql, self._params | part.params):
            length, _, both = holder.partition(":")
            found.append(Tally(key, note, records, both[: int(length)], both[int(length) :]))
        return found


# A number's key only sorts. Its note has its true kind and its digits.
_WITH_DIGITS = "CASE WHEN substr({}, 1, 1) = 'n' THEN {} || ' ' || l.note ELSE {} END"


def _named(units: Sequence[str | None]) -> frozenset[str]:
    return frozenset(unit[1:] for unit in units if unit)


def _ordered_cell(rules: Rules) -> str | None:
    return rules.field_type.operators.get("eq")


def _summed_cell(rules: Rules) -> str | None:
    return _ordered_cell(rules) if is_number(rules.field_type) else None


def _place(rules: Rules, by_rank: str) -> str | None:
    """SQL for what a value sorts by ahead of its key, if anything."""
    if isinstance(rules.field_type, Select):
        return by_rank
    if isinstance(rules.field_type, Text):
        return f"'t' || substr(l.note, 1, {_SORTED_TEXT})"
    return None


def _without_place(found: str | None) -> str | None:
    if found is None or not found.startswith(_PLACED):
        return found
    both, _, length = found.rpartition(":")
    return both[-int(length) :]


def _around(spans: Sequence[Span]) -> Span:
    return Span(min(span.low for span in spans), max(span.high for span in spans))


def is_number(field_type: FieldType) -> bool:
    """Whether a field type's values can be added up."""
    return "lt" in field_type.operators and not isinstance(field_type, Date | DateTime)
