"""Applies fields' defaults: `initialize` and `backfill`."""

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.times import NOW
from erstwhile.values.definitions import Definitions
from erstwhile.values.reading import RecordValues
from erstwhile.values.writing import Given, ValueWriter, Written

_BACKFILL_BATCH = 500


class Defaults:
    """A default is written like any other value. A read never applies one."""

    def __init__(self, core: Core, definitions: Definitions, writer: ValueWriter) -> None:
        self._core = core
        self._definitions = definitions
        self._writer = writer

    def initialize(
        self, cls: type[Aggregate], id: str, given: Given, actor: Actor | None
    ) -> Written:
        """As `Values.initialize`."""

        def plan(record: RecordValues) -> Given:
            defaults = {
                rules.name: rules.default_as_input()
                for rules in record.fields.values()
                if rules.definition.default is not None and rules.slot not in record.slots
            }
            return {**defaults, **given}

        return self._writer.write(cls, [id], plan, actor=actor, complete=True)

    def backfill(self, cls: type[Aggregate], name: str, actor: Actor | None) -> int:
        """As `Values.backfill`."""
        scope = self._core.ambient.over(cls)
        found = self._definitions.for_query(self._core.types[cls].name, scope, NOW)
        if name not in found:
            raise unknown("field", name, found)
        if all(rules.definition.default is None for rules in found[name]):
            raise InvalidInput(f"{name!r} has no default")

        def plan(record: RecordValues) -> Given:
            rules = record.fields.get(name)
            if rules is None or rules.definition.default is None:
                return {}
            if record.slots.get(rules.slot) is not None:
                return {}
            return {name: rules.default_as_input()}

        filled = 0
        last = None
        with self._core.ambient.using(scope=scope):
            while keys := self._core.find_keys(cls, after=last, limit=_BACKFILL_BATCH):
                ids = [key.id for key in keys]
                filled += len(self._writer.write(cls, ids, plan, actor=actor).changed)
                last = ids[-1]
        return filled
