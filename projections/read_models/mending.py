"""Brings projections' rows into line with events that an erasure rewrites."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import orjson

from erstwhile.domain.erasure.erasures import TOMBSTONE
from erstwhile.domain.errors import ProjectionFailed
from erstwhile.infrastructure.store import budget, generations, log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.generations import forget_cursors
from erstwhile.infrastructure.store.rows import LIVE, EventRow, Generation, Row
from erstwhile.infrastructure.store.schema import SOURCES, UNREADABLE, Table
from erstwhile.projections.read_models.folding import Among, RowFolder, RowKey, key_hash

MOST_FOLDED_AGAIN = 50_000
"""Rows that need more events than this are not mended while writers wait, but built anew after."""

MOST_SEARCHED = 200_000
"""Other code's projection is emptied if finding the affected rows would read more sources."""

# The sources of withdrawn rows are kept under this tenant and hash, since a key can be personal.
_NO_ROW = ("", 0)
_BY_HASH = Table(SOURCES.name, SOURCES.columns, ("generation", "tenant", "key_hash"))


class Mending:
    """One of this code's projections. It is begun before the log is rewritten, and ended after."""

    def __init__(
        self,
        store: Store,
        folder: RowFolder[Any],
        generation: Generation,
        events: Iterable[EventRow],
    ) -> None:
        self._store, self._folder, self._generation = store, folder, generation
        self._table = replace(folder.layout.table, name=generation.table)
        self._events = _folded_by(generation, events)
        # What it has left out of an unreadable record is known only to a fold of the whole.
        self._can_mend = not _has_unreadable(store, generation, self._events)
        self._before: dict[RowKey, set[int]] = {}

    def begin(self) -> "Mending":
        """Note the rows that the events go into as they are now."""
        self._before = self._folder.rows_touched(self._generation.id, self._events)
        return self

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
        self._fold(positions, hashed)  # Even into no row, since it notes what it cannot read.
        return True

    def _sources(self, hashed: set[tuple[int, str, int]]) -> dict[tuple[str, int], set[int]]:
        same = " AND ".join(f"s.{name} = w.{name}" for name in _BY_HASH.key)
        sql = self._store.sql.for_each(
            {name: SOURCES.columns[name] for name in _BY_HASH.key},
            "s.tenant, s.key_hash, s.position, s.later",
            f"{SOURCES} s",
            same,
        )
        return _by_row(self._store.read(sql, {"wanted": packed(list(hashed))}))

    def _fold(self, positions: Sequence[int], hashed: set[tuple[int, str, int]]) -> None:
        sizes = log.sizes(self._store, positions)
        rows = Among({(tenant, hash) for _, tenant, hash in hashed})
        for some in budget.portions(positions, lambda position: sizes[position][1] + 2000):
            events = sorted(log.at_positions(self._store, some).values())
            self._folder.fold_again(self._generation.id, self._table, events, rows)


def reads(generation: Generation, types: set[str]) -> bool:
    """Whether a generation may have rows that come from some types."""
    return not generation.types or not types.isdisjoint(orjson.loads(generation.types))


def withdraw(store: Store, generation: Generation, events: Iterable[EventRow]) -> bool:
    """Delete the rows of other code that some rewritten events went into, for it to fold again.

    False if they cannot be told from the rest, and nothing was changed.
    """
    is_following = generation.stage == LIVE and generation.plan is None and not generation.error
    if not (is_following and generation.types and store.admin.has_table(generation.table)):
        return False
    if not (events := _folded_by(generation, events)):
        return True
    id, changed = generation.id, {event.position for event in events}
    among = f"IN ({store.sql.listed({'tenant': 'text'}, ':tenants')})"
    params = {"tenants": packed([[each] for each in {event.tenant for event in events}])}
    sources = store.read(
        f"SELECT tenant, key_hash, position, later FROM {SOURCES} "
        f"WHERE generation = {id} AND tenant {among} LIMIT {MOST_SEARCHED + 1}",
        params,
    )
    if len(sources) > MOST_SEARCHED or _has_unreadable(store, generation, events):
        return False
    known = _by_row(sources)
    keys = store.read(f"SELECT _tenant, _key FROM {generation.table} WHERE _tenant {among}", params)
    rows = {(tenant, key): (tenant, key_hash(key)) for tenant, key in keys}
    affected = {row for row, positions in known.items() if not positions.isdisjoint(changed)}
    gone = {event.position for event in events if event.event == TOMBSTONE}
    due = changed.union(*(known[row] for row in affected)) - gone
    if len(due) > MOST_FOLDED_AGAIN or any(row not in known for row in rows.values()):
        return False
    table = Table(generation.table, {"_tenant": "text", "_key": "text"}, ("_tenant", "_key"))
    store.delete(table, [key for key, row in rows.items() if row in affected])
    store.delete(_BY_HASH, [(id, *row) for row in affected])
    store.upsert(SOURCES, [(id, *_NO_ROW, position, "") for position in sorted(due)])
    # Nobody reads it short of its goal, and it goes no further before those rows are back.
    goal = max(generation.goal, generation.reached + 1) if due else generation.goal
    generations.update(store, generation, goal=goal, renames=generation.renames + 1)
    return True


def withdrawn(store: Store, generation: Generation) -> list[int]:
    """The positions of the events that a generation must fold again before it goes on."""
    if not generation.renames or generation.reached >= generation.goal:
        return []
    sql = f"SELECT position FROM {SOURCES} WHERE generation = :id AND tenant = '' AND key_hash = 0"
    return [position for (position,) in store.read(sql, {"id": generation.id})]


def bring_back(store: Store, folder: RowFolder[Any], generation: Generation) -> None:
    """Under the generation's lock, fold its withdrawn rows again, or else have it start anew."""
    positions = withdrawn(store, generation)
    store.delete(_BY_HASH, [(generation.id, *_NO_ROW)])
    if len(positions) <= MOST_FOLDED_AGAIN:
        # The build from the start meets the same failure, and reports it.
        with suppress(ProjectionFailed), store.savepoint():
            events = log.at_positions(store, positions).values()
            if Mending(store, folder, generation, events).end():
                return
    empty(store, generation)


def _folded_by(generation: Generation, events: Iterable[EventRow]) -> list[EventRow]:
    types = set(orjson.loads(generation.types))
    return sorted(e for e in events if e.type in types and e.position <= generation.reached)


def _has_unreadable(store: Store, generation: Generation, events: list[EventRow]) -> bool:
    records = list({event.record for event in events})
    return bool(generations.unreadable_among(store, generation.id, records))


def _by_row(sources: Iterable[Row]) -> dict[tuple[str, int], set[int]]:
    found: dict[tuple[str, int], set[int]] = {}
    for tenant, hash, first, later in sources:
        found.setdefault((tenant, hash), set()).update((first, *map(int, later.split())))
    return found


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
