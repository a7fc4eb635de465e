"""Finds which definitions hold for a record, now or in the past."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from erstwhile.core import Core, Key
from erstwhile.domain.errors import DefinitionError, unknown
from erstwhile.domain.model.scope import SHARED, Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.catalogue import Catalogue, Definition, catalogue_key
from erstwhile.domain.values.field import BUILT_IN, Rules
from erstwhile.domain.values.field_type import FieldType
from erstwhile.infrastructure.store.database import packed


class Definitions:
    """For one name, the narrowest definition wins."""

    def __init__(self, core: Core) -> None:
        self._core, self.types = core, dict(BUILT_IN)
        for kind in core.types.field_types:
            if self.types.setdefault(getattr(kind, "name", "text"), kind) is not kind:
                raise DefinitionError(f"the field type {kind.__name__} needs a name of its own")
        self._kind = lru_cache(maxsize=2000)(self._parse)

    def _parse(self, type: str, options: str) -> FieldType:
        if type not in self.types:
            raise unknown("field type", type, self.types)
        return self.types[type].model_validate_json(options)

    def rules(self, definition: Definition, scope: Scope) -> Rules:
        """A definition with its type."""
        return Rules(definition, self._kind(definition.type, packed(definition.options)), scope)

    def live(self, catalogue: Catalogue) -> list[Rules]:
        """A catalogue's fields, by section and then in order."""
        rank = {section: index for index, section in enumerate([None, *catalogue.sections])}
        found = []
        for definition in sorted(catalogue.fields, key=lambda field: rank[field.section]):
            found.append(rules := self.rules(definition, catalogue.scope))
            if definition.id in catalogue.converting:
                rules.next = self.rules(catalogue.converting[definition.id], catalogue.scope)
        return found

    def catalogues(
        self, type: str, scopes: Iterable[Scope], moment: Moment = NOW
    ) -> list[Catalogue]:
        """The catalogues that bear on records of these scopes, in one go, widest first."""
        places = {
            place for scope in scopes for place in (SHARED, Scope(scope.tenant), Scope(*scope[:2]))
        }
        keys = [Key(*catalogue_key(type, place)) for place in sorted(places)]
        found = self._core.get_many(Catalogue, keys, moment)
        return [found[key] for key in keys if key in found]

    def _as_of(self, now: list[Catalogue], then: list[Catalogue], moment: Moment) -> list[Rules]:
        """Narrowest first. After those of the time come fields that were defined later.

        A value can be dated before its definition, and a filter on it should then find nothing
        rather than fail.
        """
        found = [rules for c in reversed(then) for rules in self.live(c)]
        if moment != NOW:
            known = {d.id for c in then for d in (*c.fields, *c.former.values())}
            for catalogue in reversed(now):
                first = {
                    d.id: d
                    for d in (*catalogue.fields, *catalogue.former.values())
                    if d.slot == d.id
                }
                found += [
                    self.rules(d, catalogue.scope) for d in first.values() if d.id not in known
                ]
        return found

    def by_scope(
        self, type: str, scopes: Iterable[Scope], moment: Moment = NOW
    ) -> dict[Scope, dict[str, Rules]]:
        """The fields that hold in each scope, by name."""
        scopes = set(scopes)
        now = self.catalogues(type, scopes)
        every = self._as_of(
            now, now if moment == NOW else self.catalogues(type, scopes, moment), moment
        )
        found: dict[Scope, dict[str, Rules]] = {scope: {} for scope in scopes}
        for scope, fields in found.items():
            for rules in every:
                if rules.scope in (SHARED, Scope(scope.tenant), scope):
                    fields.setdefault(rules.name, rules)
        return found

    def for_query(
        self, type: str, scope: Scope, moment: Moment, names: Sequence[str]
    ) -> dict[str, list[Rules]]:
        """Every definition of these names that holds for some record that `scope` sees."""

        def reachable(moment: Moment) -> list[Catalogue]:
            if scope.workspace or not (scope.tenant or scope.everything):
                return self.catalogues(type, [scope], moment)
            with self._core.ambient.using(scope=scope):
                found = self._core.lookup(Catalogue, "type", type, moment)
            found += [] if scope.everything else self.catalogues(type, [SHARED], moment)
            return sorted(found, key=lambda catalogue: catalogue.scope)

        now = reachable(NOW)
        every = self._as_of(now, now if moment == NOW else reachable(moment), moment)
        today = {field.id: field.name for catalogue in now for field in catalogue.fields}
        found = {}
        for name in names:
            # In the past a field answers to its name of that time, or else to today's.
            found[name] = [r for r in every if r.name == name] or [
                r for r in every if today.get(r.id) == name
            ]
            if not found[name]:
                own = self._core.types.by_name[type].cls.model_fields
                raise unknown("field", name, {*own, *(rules.name for rules in every)})
        return found

    def by_slot(self, catalogues: Iterable[Catalogue]) -> dict[str, Rules]:
        """What every slot there has ever been means. Each has its field's latest name."""
        found = {}
        for catalogue in catalogues:
            every = (*catalogue.former.values(), *catalogue.fields)
            names = {definition.id: definition.name for definition in every}
            for definition in every:
                found[definition.slot] = rules = self.rules(definition, catalogue.scope)
                rules.name = names[definition.id]
        return found
