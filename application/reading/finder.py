"""Every question about many records starts here. Its SQL is in `projections.queries`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime, timedelta

from erstwhile.domain.errors import InvalidInput, LimitExceeded, unknown
from erstwhile.domain.model.aggregate import A, Aggregate
from erstwhile.domain.model.filters import Where, expanded, sort_keys, to_filter
from erstwhile.domain.model.lifecycle import Lifecycle, lookup_key
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.text import checked, count
from erstwhile.domain.model.times import NOW, Moment, duration, from_micros
from erstwhile.domain.values.catalogue import Catalogue
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.values import Values
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import CURRENT, Key
from erstwhile.projections.queries import records
from erstwhile.projections.queries.custom_fields import Search
from erstwhile.projections.queries.filtering import FilteredFind
from erstwhile.projections.queries.records import After, Selection, Source
from erstwhile.projections.state import loading
from erstwhile.projections.state.generations import Ready, StateGenerations
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.registry import Registry

CustomFields = Callable[[str, Scope, Moment, Sequence[str]], Mapping[str, Sequence[Rules]]]
"""From a type, a scope, a moment and some names, to each name's definitions."""

_MOST_STATES = 20_000


class Finder:
    """`find` and `counts` see what is committed. `lookup` also sees the running transaction."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        ambient: Ambient,
        states: StateGenerations,
        lookups: Lookups,
        custom_fields: CustomFields,
    ) -> None:
        self._store, self._registry, self._ambient = store, registry, ambient
        self._lookups = lookups
        self._states, self._custom_fields = states, custom_fields

    def reading(
        self, cls: type[Aggregate], *, custom_fields: bool = False
    ) -> AbstractContextManager[dict[str, Ready]]:
        """A block in which a type's records, and perhaps their custom fields, can be queried."""
        types: list[type[Aggregate]] = [cls, Values, Catalogue] if custom_fields else [cls]
        return self._states.reading(*(self._registry[each] for each in types))

    def selection(
        self,
        cls: type[Aggregate],
        moment: Moment = NOW,
        state: str | Sequence[str] | None = None,
        after: str | Aggregate | None = None,
        limit: int | None = None,
        offset: int = 0,
    ) -> Selection:
        """A caller's keywords, checked."""
        scope = self._ambient.over(self._registry[cls].cls, query=True)
        start = None
        if isinstance(after, Aggregate):
            start = After(after.id, after.tenant or "")
        elif after is not None:
            start = After(checked("after", after), tenant=None)
        states = None if state is None else _states(cls.lifecycle, state)
        most = 2**61 if limit is None else min(count("limit", limit), 2**61)
        return Selection(scope, moment, states, start, most, count("offset", offset))

    def find(
        self,
        cls: type[A],
        chosen: Selection,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
    ) -> list[A]:
        """As `Engine.find`."""
        codec, order = self._registry[cls], sort_keys(order_by or None)
        tree = None if where is None else expanded(to_filter(where))
        if order and chosen.after:
            raise InvalidInput("`after` pages in id order; with order_by, use offset")
        named = [*(() if tree is None else tree.conditions()), *order]
        names = dict.fromkeys(each.name for each in named)
        custom = [name for name in names if name not in cls.model_fields]
        with self.reading(cls, custom_fields=bool(custom)) as ready:
            source = Source(codec.name, ready[codec.name].id)
            if not named:
                found = records.find(self._store, source, chosen)
                return loading.matched(self._store, codec, list(found), chosen.moment)
            fields: Mapping[str, Sequence[Rules]] = {}
            values = 0
            if custom:
                fields = self._custom_fields(codec.name, chosen.scope, chosen.moment, custom)
                values = ready[Values.__stored_name__].id
            search = Search(self._store, source, values, chosen.scope, chosen.moment, fields)
            return FilteredFind(self._store, codec, source, search, tree, order).run(chosen)

    def keys(self, cls: type[Aggregate], chosen: Selection) -> list[Key]:
        """Which records `find` would return, without loading them."""
        name = self._registry[cls].name
        with self.reading(cls) as ready:
            found = records.find(self._store, Source(name, ready[name].id), chosen)
        return [match.record for match in found]

    def counts(self, cls: type[Aggregate], moment: Moment) -> dict[str, int]:
        """As `Engine.counts`."""
        name, aliases = self._registry[cls].name, cls.lifecycle.aliases
        scope = self._ambient.over(cls, query=True)
        if moment != NOW:
            return records.counts(self._store, Source(name, generation=0), scope, moment, aliases)
        with self.reading(cls) as ready:
            return records.counts(self._store, Source(name, ready[name].id), scope, NOW, aliases)

    def stuck(
        self, cls: type[A], longer: timedelta, state: str | Sequence[str] | None, limit: int | None
    ) -> list[tuple[A, datetime]]:
        """As `Engine.stuck`."""
        codec, lifecycle = self._registry[cls], cls.lifecycle
        scope = self._ambient.over(cls, query=True)
        since = max(self._ambient.now() - duration("longer_than", longer), -(2**62))
        most = 2**62 if limit is None else count("limit", limit)
        with self.reading(cls) as ready:
            source = Source(codec.name, ready[codec.name].id)
            among = self.counts(cls, NOW) if state is None else _states(lifecycle, state)
            unfinished = set(among) - lifecycle.terminal - set(lifecycle.aliases)
            states = _states(lifecycle, sorted(unfinished))
            found = records.stuck(self._store, source, scope, states, since, most)
            aggregates = loading.matched(self._store, codec, list(found), NOW)
        return list(zip(aggregates, map(from_micros, found.values()), strict=True))

    def lookup(self, cls: type[A], name: str, key: str, moment: Moment = NOW) -> list[A]:
        """As `Engine.lookup`."""
        return sorted(self.holders(cls, name, key, moment), key=lambda r: (r.id, r.tenant or ""))

    def holders(self, cls: type[A], name: str, key: str, moment: Moment = NOW) -> list[A]:
        """The records that hold a key, in the order in which they came by it."""
        codec, scope = self._registry[cls], self._ambient.over(cls, query=True)
        if name not in cls.lifecycle.lookups:
            raise unknown(f"claim or index of {codec.name}", name, cls.lifecycle.lookups)
        if key == "":
            return []
        key, unit = lookup_key(name, key), self._ambient.unit()
        if unit is not None and moment == NOW:
            with unit.lock:
                found = unit.holders(codec, scope, name, key)
        else:
            with self.reading(cls) as ready:
                holders = self._lookups.holders(codec, scope, name, key, moment)
                if (reached := ready[codec.name].reached) != CURRENT:
                    # Other code has written since, and a record may no longer hold the key.
                    bound = CURRENT if moment.position is None else moment.position
                    moment = moment._replace(position=min(bound, reached))
                versions = log.versions(self._store, holders, moment)
                found = loading.matched(self._store, codec, versions, moment)
        return [record for record in found if scope.sees(record.workspace or "")]


def _states(lifecycle: Lifecycle, state: str | Sequence[str]) -> list[str]:
    """The states that a caller names, with the names that they had before."""
    given = state if isinstance(state, list | tuple | set | frozenset) else [state]
    names = [checked("a state", name) for name in given]
    for name in names:
        if not lifecycle.open_ended and name not in lifecycle.states:
            raise unknown("state", name, lifecycle.states)
    if len(names) > _MOST_STATES:
        raise LimitExceeded(f"a query may name {_MOST_STATES:,} states")
    return names + [old for old, new in lifecycle.aliases.items() if new in names]
