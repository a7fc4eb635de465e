"""Applies fields' defaults: `initialize` and `backfill`."""

from collections.abc import Iterator

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.core.deleted import deleted_among
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.errors import InvalidInput, unknown
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import NOW
from erstwhile.domain.values.values import Values, owner_of
from erstwhile.values.definitions import Definitions
from erstwhile.values.keys import values_key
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
        self, cls: type[Aggregate], id: str, given: Given, actor: AnyActor | None
    ) -> Written:
        """As `Values.initialize`."""

        def plan(record: RecordValues) -> Given:
            defaults = {
                rules.name: rules.default_as_input()
                for rules in record.fields.values()
                if rules.definition.default is not None
                and rules.is_known
                and rules.slot not in record.slots
            }
            return {**defaults, **given}

        return self._writer.write(cls, [id], plan, actor=actor, complete=True)

    def backfill(self, cls: type[Aggregate], name: str, actor: AnyActor | None) -> int:
        """As `Values.backfill`."""
        type, ambient = self._core.types[cls].name, self._core.ambient
        scope = ambient.over(cls, query=True)
        found = self._definitions.for_query(type, scope, NOW)
        if checked("a field's name", name) not in found:
            raise unknown("field", name, found)
        if all(rules.definition.default is None for rules in found[name]):
            raise InvalidInput(f"{name!r} has no default")

        def plan(record: RecordValues) -> Given:
            rules = record.fields.get(name)
            if rules is None or rules.definition.default is None:
                return {}
            if record.slots.get(rules.slot) is not None:
                return {}
            if deleted_among(self._core, [Key(type, record.scope.tenant, record.id)]):
                return {}
            return {name: rules.default_as_input()}

        largest = max(sum(map(len, rules.definition.default or ())) for rules in found[name])
        scopes = self._tenants(cls) if scope.everything else [scope]

        def require_editor(_: OpenTransaction) -> None:
            for each in scopes:
                TypeRoles(self._core, cls).require_editor({"": each})

        with ambient.context(actor, {}):
            self._core.atomically(require_editor)  # First, so that no refusal comes halfway.
        filled = 0
        for each in scopes:
            with ambient.using(scope=each):
                for ids in self._batches(cls, largest):
                    filled += len(self._writer.write(cls, ids, plan, actor=actor).changed)
        return filled

    def _tenants(self, cls: type[Aggregate]) -> list[Scope]:
        return [Scope(tenant or "") for tenant in self._core.count_by(cls, "tenant")]

    def _batches(self, cls: type[Aggregate], more_bytes: int) -> Iterator[list[str]]:
        last = None
        while keys := self._core.find_keys(cls, after=last, limit=_BACKFILL_BATCH):
            held = [values_key(key.type, key.tenant, key.id) for key in keys]
            for portion in self._core.portions(Values, held, more_bytes):
                yield [owner_of(key.id).id for key in portion]
            last = keys[-1].id
