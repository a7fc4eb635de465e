"""Totals over a custom field."""

from collections import Counter
from decimal import Decimal
from typing import Any

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import (
    Where,
    expanded,
    to_filter,
)
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values import cells
from erstwhile.domain.values.scalars import Date, DateTime
from erstwhile.domain.values.values import Values
from erstwhile.projections.queries.custom_fields import Tally, ValueIndex
from erstwhile.values.definitions import Definitions
from erstwhile.values.writing import values_key


class Totals:
    """Counts each value of a field, from the values' index."""

    def __init__(self, core: Core, definitions: Definitions, index: ValueIndex) -> None:
        self._core, self._definitions, self._index = core, definitions, index

    def tally(
        self,
        cls: type[Aggregate],
        moment: Moment,
        name: str,
        where: Where | None,
        *,
        summing: bool = False,
    ) -> dict[Any, int]:
        """How many records hold each value of a field, or each element, in the values' order."""
        type_name, scope = self._core.types[cls].name, self._core.ambient.over(cls, query=True)
        tree = None if where is None else expanded(to_filter(where))
        names = [name, *(leaf.name for leaf in (tree.conditions() if tree is not None else ()))]
        if own := sorted(set(names) & set(cls.model_fields)):
            raise InvalidInput(
                f"totals take custom fields, and {own[0]!r} is one of the type's own"
            )
        with self._core.at_one_moment():
            fields = self._definitions.for_query(
                type_name, scope, moment, list(dict.fromkeys(names))
            )
            search = self._index.search(type_name, scope, moment, fields)
            kinds = [rules.kind for rules in search.fields[name]]
            read = [k.operators.get("eq", k.operators.get("any_eq")) for k in kinds]
            numeric = all("lt" in k.operators and not isinstance(k, Date | DateTime) for k in kinds)
            if summing and not numeric:
                raise InvalidInput(f"{name!r} is not a number, so it has no sum")
            if None in read:
                raise InvalidInput(f"{name!r} has no values that can be compared")
            rows = search.tally(name, tree)
            found: Counter[tuple[str, Any]] = Counter()
            for row in rows:
                found[self._scalar(cls, moment, row)] += row.records
        units = sorted({value for cell, value in found if any(cell == k.unit for k in kinds)})
        if summing and len(units) > 1:
            raise InvalidInput(f"{name!r} mixes {', '.join(units)}: filter on one of them")
        wanted = {value: n for (cell, value), n in found.items() if cell in read}
        if len({Decimal if type(value) is int else type(value) for value in wanted}) > 1:
            raise InvalidInput(f"{name!r} has different types in different scopes")
        return dict(sorted(wanted.items()))

    def _scalar(self, cls: type[Aggregate], moment: Moment, row: Tally) -> tuple[str, Any]:
        """A cell's name and a scalar, from an index key."""
        key, note = row.key, row.note or ""
        slot, cell, text = key.split("/", 2)
        if text[0] == "n":
            return cell, cells.read(note[0], note[2:])
        if len(key.encode()) < 990:
            return cell, cells.read(text[0], text[1:])
        # The key may be cut short, so the text comes from a record that holds it.
        address = values_key(self._core.types[cls].name, row.tenant, row.id)
        atoms = self._core.get_many(Values, [address], moment)[address].slots[slot] or []
        return cell, next(a.partition(":")[2] for a in atoms if cells.index_key(slot, a) == key)
