"""Finds which definitions hold for a record, now or in the past."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import lru_cache

from erstwhile.core import Core, Key
from erstwhile.domain.errors import DefinitionError, unknown, why
from erstwhile.domain.model.identity import SHARED, Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.catalogue import Catalogue, Definition, catalogue_id
from erstwhile.domain.values.field import Field, Rules
from erstwhile.domain.values.field_type import FieldType, UnknownType
from erstwhile.domain.values.types import BUILT_IN
from erstwhile.infrastructure.store.database import packed


class Definitions:
    """For one name, the narrowest definition wins."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self.field_types = dict(BUILT_IN)
        for added in core.types.field_types:
            # A type with no name is refused like one that takes a built-in's.
            name = getattr(added, "name", "text")
            if self.field_types.setdefault(name, added) is not added:
                raise DefinitionError(f"the field type {added.__name__} needs a name of its own")
        self._field_type = lru_cache(maxsize=2000)(self._parse)

    def _parse(self, type: str, options: str) -> FieldType:
        if type not in self.field_types:
            return UnknownType(problem=str(unknown("field type", type, self.field_types)))
        try:
            return self.field_types[type].model_validate_json(options)
        except ValueError as error:
            return UnknownType(problem=f"unknown options of the field type {type!r}: {why(error)}")

    def rules(self, definition: Definition, scope: Scope) -> Rules:
        """A definition with its type, or with a stand-in if this code lacks that."""
        field_type = self._field_type(definition.type, packed(definition.options))
        return Rules(definition, field_type, scope)

    def live(self, catalogue: Catalogue) -> list[Rules]:
        """A catalogue's fields, by section and then in order."""
        rank = {section: index for index, section in enumerate([None, *catalogue.sections])}
        found = []
        for definition in sorted(catalogue.fields, key=lambda field: rank[field.section]):
            rules = self.rules(definition, catalogue.scope)
            if definition.id in catalogue.converting:
                rules.next = self.rules(catalogue.converting[definition.id], catalogue.scope)
            found.append(rules)
        return found

    def described(self, catalogue: Catalogue) -> list[Field]:
        """A catalogue's fields, as a caller is told about them. Unknown types are left out."""
        seen_in_section: Counter[str | None] = Counter()
        found = []
        for rules in self.live(catalogue):
            section = rules.definition.section
            if rules.is_known:
                found.append(rules.describe(order=seen_in_section[section]))
            seen_in_section[section] += 1
        return found

    def catalogues(
        self, type: str, scopes: Iterable[Scope], moment: Moment = NOW
    ) -> list[Catalogue]:
        """The catalogues that bear on records of these scopes, in one go, widest first."""
        levels: set[Scope] = set()
        for scope in scopes:
            levels.update(_covering(scope))
        keys = [catalogue_key(type, level) for level in sorted(levels)]
        found = self._core.get_many(Catalogue, keys, moment)
        return [found[key] for key in keys if key in found]

    def _as_of(self, now: list[Catalogue], then: list[Catalogue], moment: Moment) -> list[Rules]:
        """Narrowest first. After those of the time come fields that were defined later.

        A value can be dated before its definition, and a filter on it should then find nothing
        rather than fail.
        """
        found = [rules for catalogue in reversed(then) for rules in self.live(catalogue)]
        if moment == NOW:
            return found
        known = {definition.id for catalogue in then for definition in catalogue.ever_defined()}
        for catalogue in reversed(now):
            for definition in catalogue.ever_defined():
                has_first_type = definition.slot == definition.id
                if has_first_type and definition.id not in known:
                    found.append(self.rules(definition, catalogue.scope))
        return found

    def in_scope(self, type: str, scope: Scope) -> dict[str, Rules]:
        """The fields that hold in one scope now, by name."""
        return self.by_scope(type, [scope])[scope]

    def by_scope(
        self, type: str, scopes: Iterable[Scope], moment: Moment = NOW
    ) -> dict[Scope, dict[str, Rules]]:
        """The fields that hold in each scope, by name."""
        scopes = set(scopes)
        now = self.catalogues(type, scopes)
        then = now if moment == NOW else self.catalogues(type, scopes, moment)
        every = self._as_of(now, then, moment)
        found: dict[Scope, dict[str, Rules]] = {scope: {} for scope in scopes}
        for scope, fields in found.items():
            for rules in every:
                if rules.scope in (SHARED, Scope(scope.tenant), scope):
                    fields.setdefault(rules.name, rules)
        return found

    def for_query(self, type: str, scope: Scope, moment: Moment) -> dict[str, list[Rules]]:
        """By name, every definition that holds for some record that `scope` sees."""
        now = self._reachable(type, scope, NOW)
        then = now if moment == NOW else self._reachable(type, scope, moment)
        every = self._as_of(now, then, moment)
        today = {field.id: field.name for catalogue in now for field in catalogue.fields}
        known = {field.id for catalogue in then for field in catalogue.fields}
        # In the past a field answers to its name of that time, or else to today's. Last come the
        # fields that were both defined and deleted since.
        answering = [(rules.name, rules) for rules in every if rules.id in known]
        answering += [(today[rules.id], rules) for rules in every if rules.id in today]
        answering += [(rules.name, rules) for rules in every if rules.id not in known]
        by_name: dict[str, dict[Scope, Rules]] = defaultdict(dict)
        for name, rules in answering:
            if by_name[name].keys().isdisjoint(_covering(rules.scope)):
                by_name[name][rules.scope] = rules
        return {name: list(found.values()) for name, found in by_name.items()}

    def _reachable(self, type: str, scope: Scope, moment: Moment) -> list[Catalogue]:
        """The catalogues that bear on any record that a query in `scope` sees, widest first."""
        if scope.workspace or not (scope.tenant or scope.everything):
            return self.catalogues(type, [scope], moment)
        with self._core.call_context.using(scope=scope):
            found = self._core.lookup(Catalogue, "type", type, moment)
        if not scope.everything:
            found += self.catalogues(type, [SHARED], moment)
        return sorted(found, key=lambda catalogue: catalogue.scope)

    def by_slot(self, catalogues: Iterable[Catalogue]) -> dict[str, Rules]:
        """What every slot there has ever been means. Each has its field's latest name."""
        found = {}
        for catalogue in catalogues:
            # Live definitions come last, so that their names win.
            every = (*catalogue.former.values(), *catalogue.fields)
            names = {definition.id: definition.name for definition in every}
            for definition in every:
                rules = self.rules(definition, catalogue.scope)
                rules.name = names[definition.id]
                found[definition.slot] = rules
        return found


def catalogue_key(type: str, scope: Scope) -> Key:
    """The key of a scope's catalogue."""
    return Key(Catalogue.__stored_name__, scope.tenant, catalogue_id(type, scope))


def _covering(scope: Scope) -> tuple[Scope, ...]:
    """The scopes whose definitions hold in this one."""
    return SHARED, Scope(scope.tenant), Scope(scope.tenant, scope.workspace)
