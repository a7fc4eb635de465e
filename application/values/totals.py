"""Totals over a custom field: what `distinct`, `min`, `max` and `sum` rest on."""

from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from erstwhile.core import Core
from erstwhile.domain.cards.card import Card
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import F, Where, to_filter
from erstwhile.domain.model.identity import checked
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values import cells
from erstwhile.domain.values.catalogue import SLOT_LENGTH, Catalogue
from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.types.simple import EXACT, order_of
from erstwhile.domain.values.values import ValuesRecord
from erstwhile.projections.queries.custom_fields import Tally, is_number
from erstwhile.values.stored_values import values_key

_SURELY_WHOLE = 990  # An index key of fewer bytes has not been cut short.


class _Scalar(NamedTuple):
    cell: str
    value: Any


class Totals:
    """Counts each value of a field, from the values' index."""

    def __init__(self, core: Core) -> None:
        self._core = core

    def distinct(
        self, cls: type[Aggregate], name: str, where: Where | None, moment: Moment
    ) -> dict[Any, int]:
        """How many records hold each value of a field, or each element, in the values' order."""
        return self._count(cls, name, where, moment, summing=False)

    def sum(
        self, cls: type[Aggregate], name: str, where: Where | None, moment: Moment
    ) -> int | Decimal:
        """The exact sum, which is an int if every value is."""
        counts = self._count(cls, name, where, moment, summing=True)
        total = Decimal(0)
        for value, records in counts.items():
            total = EXACT.add(total, EXACT.multiply(value, records))
        if all(type(value) is int for value in counts):
            return int(total)
        return total

    def _count(
        self, cls: type[Aggregate], name: str, where: Where | None, moment: Moment, *, summing: bool
    ) -> dict[Any, int]:
        type_name = self._core.types[cls].name

        def tallied() -> tuple[Counter[_Scalar], list[FieldType]]:
            definitions, tallies = self._core.tally(
                cls, checked("a field's name", name), _counted(cls, where), moment
            )
            if summing:
                # A scope in which the name is no number adds nothing, as it matches no `> 0`.
                definitions = [rules for rules in definitions if is_number(rules.field_type)]
                if not definitions:
                    raise InvalidInput(f"{name!r} is not a number, so it has no sum")
            slots = {rules.slot for rules in definitions}
            field_types = [rules.field_type for rules in definitions]
            if any(field_type.compared_cell is None for field_type in field_types):
                raise InvalidInput(f"{name!r} has no values that can be compared")
            found: Counter[_Scalar] = Counter()
            for tally in tallies:
                if tally.key[:SLOT_LENGTH] in slots:
                    found[self._scalar(type_name, moment, tally)] += tally.records
            return found, field_types

        found, field_types = self._core.at_one_moment(tallied, cls, ValuesRecord, Catalogue)
        compared_cells = [field_type.compared_cell for field_type in field_types]
        _require_one_unit(name, found, field_types)
        counts = {
            scalar.value: records
            for scalar, records in found.items()
            if scalar.cell in compared_cells
        }
        value_types = {Decimal if type(value) is int else type(value) for value in counts}
        if len(value_types) > 1:
            raise InvalidInput(f"{name!r} has different types in different scopes")
        place = order_of(field_types)
        return {value: counts[value] for value in sorted(counts, key=lambda v: (place(v), v))}

    def _scalar(self, type_name: str, moment: Moment, tally: Tally) -> _Scalar:
        """What `cells.index_key` made a key from."""
        slot, cell, marked = tally.key.split("/", 2)
        kind = marked[0]
        if kind == "n":
            # A number's key only sorts. Its note has its true kind and its digits.
            kind, _, digits = (tally.note or "").partition(":")
            return _Scalar(cell, cells.read(kind, digits))
        if len(tally.key.encode()) < _SURELY_WHOLE:
            return _Scalar(cell, cells.read(kind, marked.removeprefix(kind)))
        # The key may be cut short, so the text comes from a record that holds it.
        holder = values_key(type_name, tally.tenant, tally.id)
        atoms = self._core.get_many(ValuesRecord, [holder], moment)[holder].slots[slot] or []
        stored = next(atom for atom in atoms if cells.index_key(slot, atom) == tally.key)
        return _Scalar(cell, cells.text_of(stored))


def _counted(cls: type[Aggregate], where: Where | None) -> Where | None:
    """Deleted cards are left out, unless the filter has its own say about states."""
    if cls is not Card:
        return where
    given = to_filter(where)
    if any(condition.name == "state" for condition in given.conditions()):
        return given
    return given & (F("state") == "live")


def _require_one_unit(
    name: str, found: Mapping[_Scalar, int], field_types: Sequence[FieldType]
) -> None:
    unit_cells = {field_type.unit for field_type in field_types}
    units = sorted({scalar.value for scalar in found if scalar.cell in unit_cells})
    if len(units) > 1:
        raise InvalidInput(f"{name!r} mixes {', '.join(units)}: filter on one of them")
