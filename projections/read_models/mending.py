"""Brings projections' rows into line with events that an erasure rewrites."""

from collections.abc import Iterable, Sequence
from typing import Any

import orjson

from erstwhile.infrastructure.store import budget, generations, log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.generations import forget_cursors
from erstwhile.infrastructure.store.rows import EventRow, Generation
from erstwhile.infrastructure.store.schema import SOURCES, UNREADABLE, Table
from erstwhile.projections.read_models.folding import Among, RowKey, key_hash
from erstwhile.projections.read_models.running import RunningProjection

MOST_FOLDED_AGAIN = 50_000
"""Rows that need more events than this are not mended while writers wait, but built anew after."""

_BY_HASH = Table(SOURCES.name, SOURCES.columns, ("generation", "tenant", "key_hash"))


class Mending:
    """One of this code's projections. It is begun before the log is rewritten, and ended after."""

    def __init__(
        self, running: RunningProjection[Any], generation: Generation, events: Iterable[EventRow]
    ) -> None:
        self._store, self._folder = running.store, running.derivation.folder
        self._generation, self._table = generation, running.derivation.table(generation)
        types = running.derivation.types
        self._events = sorted(
            e for e in events if e.type in types and e.position <= generation.reached
        )
        records = list({event.record for event in self._events})
        # What it has left out of an unreadable record is known only to a fold of the whole.
        self._can_mend = not generations.unreadable_among(self._store, generation.id, records)
        self._before = self._folder.rows_touched(generation.id, self._events)

    def end(self) -> bool:
        """Fold the affected rows again. False if that would not do, and nothing was changed."""
        store, id = self._store, self._generation.id
        events = sorted(log.at_positions(store, [each.position for each in self._events]).values())
        after = self._folder.rows_touched(id, events)
        hashed = {(id, key.tenant, key_hash(key.key)) for key in (*self._before, *after)}
        known = self._sources(hashed)
        positions = sorted({event.position for event in events}.union(*known.values()))
        is_known = all(
            had <= known.get((key.tenant, key_hash(key.key)), set())
            for key, had in self._before.items()
        )
        if not self._can_mend or not is_known or len(positions) > MOST_FOLDED_AGAIN:
            return False
        if hashed:
            keys: list[RowKey] = [*self._before, *after]
            store.delete(self._table, keys)
            store.delete(_BY_HASH, list(hashed))
            self._fold(positions, hashed)
        return True

    def _sources(self, hashed: set[tuple[int, str, int]]) -> dict[tuple[str, int], set[int]]:
        same = " AND ".join(f"s.{name} = w.{name}" for name in _BY_HASH.key)
        sql = self._store.sql.for_each(
            {name: SOURCES.columns[name] for name in _BY_HASH.key},
            "s.tenant, s.key_hash, s.position, s.later",
            f"{SOURCES} s",
            same,
        )
        found: dict[tuple[str, int], set[int]] = {}
        for tenant, hash, first, later in self._store.read(sql, {"wanted": packed(list(hashed))}):
            found.setdefault((tenant, hash), set()).update((first, *map(int, later.split())))
        return found

    def _fold(self, positions: Sequence[int], hashed: set[tuple[int, str, int]]) -> None:
        sizes = log.sizes(self._store, positions)
        rows = Among({(tenant, hash) for _, tenant, hash in hashed})
        for some in budget.portions(positions, lambda position: sizes[position][1] + 2000):
            events = sorted(log.at_positions(self._store, some).values())
            self._folder.fold_again(self._generation.id, self._table, events, rows)


def reads(generation: Generation, types: set[str]) -> bool:
    """Whether a generation may have rows that come from some types."""
    return not generation.types or not types.isdisjoint(orjson.loads(generation.types))


def empty(store: Store, generation: Generation) -> None:
    """Delete all that a generation has folded. Its code starts again, and readers wait for that."""
    if generation.table and store.admin.has_table(generation.table):
        store.write(f"DELETE FROM {generation.table}")
    for table in (SOURCES, UNREADABLE):
        store.write(f"DELETE FROM {table} WHERE generation = :id", {"id": generation.id})
    forget_cursors(store, generation)
    goal = max(generation.goal, generation.reached)
    if generation.error and len(generations.of(store, generation.kind, generation.name)) == 1:
        goal = max(generation.reached, 0)  # It had stopped there, and was serving those rows.
    anew = {"checkpoint": 0, "plan": None, "error": None, "renames": generation.renames + 1}
    generations.update(store, generation, goal=goal, **anew)


def without_tenant(store: Store, generation: Generation, tenant: str) -> None:
    """Delete one tenant's rows, which come from that tenant's events alone."""
    params = {"id": generation.id, "tenant": tenant}
    if generation.table and store.admin.has_table(generation.table):
        store.write(f"DELETE FROM {generation.table} WHERE _tenant = :tenant", params)
    for table in (SOURCES, UNREADABLE):
        store.write(f"DELETE FROM {table} WHERE generation = :id AND tenant = :tenant", params)
