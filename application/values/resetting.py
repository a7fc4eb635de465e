"""Replaces all of a card's values when one of its lives gives way to another."""

from contextlib import suppress
from typing import Any

from erstwhile.core import Core
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.values import Slots, Values
from erstwhile.values.definitions import Definitions
from erstwhile.values.keys import values_key
from erstwhile.values.writing import MISSING, ValueWriter


class Resetter:
    """Values come back as they were stored, so no rule that is newer can refuse them."""

    def __init__(self, core: Core, definitions: Definitions, writer: ValueWriter) -> None:
        self._core = core
        self._definitions = definitions
        self._writer = writer

    def reset(self, cls: type[Aggregate], id: str, moment: Moment | None) -> None:
        """In a transaction, give a record the values that it had at a moment, or none."""
        type, scope = self._core.types[cls].name, self._core.scopes_of(cls, [id])[id]
        key = values_key(type, scope.tenant, id)
        values = self._core.get_many(Values, [key]).get(key)
        if values is None:
            return
        past = self._core.get_many(Values, [key], moment).get(key) if moment else None
        slots_then = past.slots if past else {}
        fields_then = self._fields(type, scope, moment) if moment else {}
        after: Slots = {}
        hidden = []
        for rules in self._fields(type, scope, NOW).values():
            old = fields_then.get(rules.id, rules)
            atoms = slots_then.get(old.slot, MISSING)
            after[rules.slot] = self._as_stored_by(rules, atoms, old, scope)
            if rules.next:
                hidden.append(rules.next.slot)
                converted = self._as_stored_by(rules.next, after[rules.slot], rules, scope)
                after[rules.next.slot] = converted
        self._writer.write_slots(key, values, after, hidden)

    def _fields(self, type: str, scope: Scope, moment: Moment) -> dict[str, Rules]:
        """By id, with those that a narrower field hides."""
        catalogues = self._definitions.catalogues(type, [scope], moment)
        return {rules.id: rules for each in catalogues for rules in self._definitions.live(each)}

    def _as_stored_by(self, rules: Rules, atoms: Any, source: Rules, scope: Scope) -> Any:
        """A value that does not fit its field's new type stays in history alone."""
        if atoms is MISSING or rules.slot == source.slot:
            return atoms
        with suppress(ValueError):
            return rules.converted(atoms, source, self._writer.place(scope))
        return MISSING
