"""Reads records' values, now or in the past."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from erstwhile.core import Core
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.values import Slots, Values
from erstwhile.values.definitions import Definitions
from erstwhile.values.keys import values_key


class RecordValues(NamedTuple):
    """The fields that hold for a record, by name, and what it has stored."""

    id: str
    scope: Scope
    fields: Mapping[str, Rules]
    slots: Slots

    def by_name(self) -> dict[str, Any]:
        """The record's values. Missing ones are left out, and those of an unknown type."""
        slots = self.slots
        return {
            name: rules.read(slots[rules.slot])
            for name, rules in self.fields.items()
            if rules.slot in slots and rules.is_known
        }


class ValueReader:
    """Any number of records take a fixed number of statements."""

    def __init__(self, core: Core, definitions: Definitions) -> None:
        self._core = core
        self._definitions = definitions

    def read_one(self, cls: type[Aggregate], id: str, moment: Moment = NOW) -> RecordValues:
        """The values of a record, which must exist."""
        [record] = self.read(cls, [id], moment)
        return record

    def read(self, cls: type[Aggregate], ids: Sequence[str], moment: Moment) -> list[RecordValues]:
        """The values of records, which must exist."""
        core = self._core
        # At one moment, since a change of type moves the definition and the values together.
        return core.at_one_moment(
            lambda: self.load(core.types[cls].name, core.scopes_of(cls, ids, moment), moment)
        )

    def load(
        self, type: str, scopes: Mapping[str, Scope], moment: Moment = NOW
    ) -> list[RecordValues]:
        """The values of records whose scopes are known, by their ids."""
        fields = self._definitions.by_scope(type, scopes.values(), moment)
        keys = {id: values_key(type, scope.tenant, id) for id, scope in scopes.items()}
        stored = self._core.get_many(Values, list(keys.values()), moment)
        records = []
        for id, scope in scopes.items():
            values = stored.get(keys[id])
            slots = {} if values is None else values.slots
            records.append(RecordValues(id, scope, fields[scope], slots))
        return records
