"""Reads of many records: by state, and by claim or index."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from erstwhile.core.ambient import Ambient
from erstwhile.core.registry import Registry
from erstwhile.domain.aggregate import A, Aggregate
from erstwhile.domain.errors import LimitExceeded, unknown
from erstwhile.domain.lifecycle import Lifecycle, lookup_key
from erstwhile.domain.text import checked, count
from erstwhile.domain.times import NOW, Moment, duration, from_micros
from erstwhile.infrastructure import log
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.schema import DERIVED
from erstwhile.infrastructure.store import Store
from erstwhile.projections import queries, states
from erstwhile.projections.lookups import Lookups
from erstwhile.projections.queries import Match, Selection

_CHUNK = 1000
_MOST_STATES = 20_000


class Finder:
    """`find` and `counts` see what is committed. `lookup` also sees the running transaction."""

    def __init__(self, store: Store, registry: Registry, ambient: Ambient, lookups: Lookups):
        self._store, self._registry = store, registry
        self._ambient, self._lookups = ambient, lookups

    def counts(self, cls: type[Aggregate], moment: Moment) -> dict[str, int]:
        """As `Engine.counts`."""
        name = self._registry[cls].name
        scope = self._ambient.over(cls, query=True)
        return queries.counts(self._store, name, scope, moment, cls.lifecycle.aliases)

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
        start: tuple[str, str | None] | None = None
        if isinstance(after, Aggregate):
            start = after.id, after.tenant or ""
        elif after is not None:
            start = checked("after", after), None
        states = None if state is None else _states(cls.lifecycle, state)
        most = 2**61 if limit is None else min(count("limit", limit), 2**61)
        return Selection(scope, moment, states, start, most, count("offset", offset))

    def find(self, cls: type[A], chosen: Selection) -> list[A]:
        """As `Engine.find`, with no filter and no order."""
        codec = self._registry[cls]
        with self._store.consistent(*DERIVED):
            found = queries.find(self._store, codec.name, chosen)
            return self.load(codec, [match for match, _ in found], chosen.moment)

    def load(self, codec: Codec[A], matches: Sequence[Match], moment: Moment) -> list[A]:
        """The aggregates of `matches`, in their order."""
        found: list[A] = []
        for start in range(0, len(matches), _CHUNK):
            chunk = matches[start : start + _CHUNK]
            if moment == NOW:
                loaded = states.current(self._store, codec, [match.key for match in chunk])
                found += [loaded[match.key][1] for match in chunk if match.key in loaded]
            else:
                found += states.past(self._store, codec, chunk)
        return found

    def stuck(
        self, cls: type[A], longer: timedelta, state: str | Sequence[str] | None, limit: int | None
    ) -> list[tuple[A, datetime]]:
        """As `Engine.stuck`."""
        codec, scope = self._registry[cls], self._ambient.over(cls, query=True)
        since = max(self._ambient.now() - duration("longer_than", longer), -(2**62))
        most = 2**62 if limit is None else count("limit", limit)
        with self._store.consistent(*DERIVED):
            among = self.counts(cls, NOW) if state is None else _states(cls.lifecycle, state)
            live = _states(
                cls.lifecycle,
                sorted(set(among) - cls.lifecycle.terminal - set(cls.lifecycle.aliases)),
            )
            found = queries.stuck(self._store, codec.name, scope, live, since, most)
            records = self.load(codec, [match for match, _ in found], NOW)
        return [(r, from_micros(time)) for r, (_, time) in zip(records, found, strict=True)]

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
        key, store, unit = lookup_key(name, key), self._store, self._ambient.unit()
        if unit is not None and moment == NOW:
            with unit.lock:
                found = unit.holders(codec, scope, name, key)
        else:
            with store.consistent(*DERIVED):
                keys = self._lookups.holders(codec, scope, name, key, moment)
                matches = list(map(Match._make, log.versions(store, keys, moment)))
                found = self.load(codec, matches, moment)
        return [record for record in found if scope.sees(record.workspace or "")]


def _states(lifecycle: Lifecycle, state: str | Sequence[str]) -> list[str]:
    given = state if isinstance(state, list | tuple | set | frozenset) else [state]
    names = [checked("a state", name) for name in given]
    for name in names:
        if not lifecycle.open_ended and name not in lifecycle.states:
            raise unknown("state", name, lifecycle.states)
    if len(names) > _MOST_STATES:
        raise LimitExceeded(f"a query may name {_MOST_STATES:,} states")
    return names + [old for old, new in lifecycle.aliases.items() if new in names]
