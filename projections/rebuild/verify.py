"""Builds everything derived again, in a scratch store, and compares. It changes nothing."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from heapq import merge
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import orjson

from erstwhile.domain.errors import (
    TRANSIENT,
    InvalidInput,
    ProjectionFailed,
    StoreError,
)
from erstwhile.domain.model.aggregate import changes
from erstwhile.domain.model.storable import shown
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.encoders import notes_of_state
from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.rows import Generation, Row, is_intact
from erstwhile.infrastructure.store.schema import (
    DERIVED,
    EVENTS,
    LOOKUPS,
    SNAPSHOTS,
    Table,
    public_table,
)
from erstwhile.projections.queries import by_state
from erstwhile.projections.read_models import mending
from erstwhile.projections.read_models.layout import Layout
from erstwhile.projections.read_models.running import RunningProjection
from erstwhile.projections.rebuild import scratch
from erstwhile.projections.rebuild.scratch import SCRATCH_ID
from erstwhile.projections.state import lookups
from erstwhile.projections.state.generations import StateGenerations

_MOST_NAMED = 10_000
Compare = Callable[[Row, Row], str | None]


class Difference(NamedTuple):
    """Something that the log does not account for."""

    table: str
    row: str
    problem: str

    def __str__(self) -> str:
        return f"{self.table}: {self.row}: {self.problem}"


def verify(
    store: Store,
    states: StateGenerations,
    codecs: Mapping[str, Codec[Any]],
    projections: Sequence[RunningProjection[Any]],
) -> Generator[Difference, None, None]:
    """Every difference in this code's generations, each as of its own checkpoint."""
    with store.consistent():
        for codec in codecs.values():
            generations.own_state(store, codec.name, codec.fingerprint)  # It holds the tables.
        yield from _holes(store)
        for type in sorted(set(log.types(store)) - set(codecs)):
            yield Difference(EVENTS.name, type, "this code has no such type, so it is not checked")
        missing = [table for table in DERIVED if not store.admin.has_table(table.name)]
        yield from (Difference(table.name, "the table", "is missing") for table in missing)
        if missing:
            return
        for codec, generation in states.own().items():
            yield from _state(store, codec, generation)
    for running in projections:
        yield from _projection(running)


def _state(store: Store, codec: Codec[Any], generation: Generation | None) -> Iterator[Difference]:
    newest = log.position(store)
    with scratch.of_state(store, codec) as fresh:
        # Short of its goal, it is still being built, or lacks the records of an erasure.
        if generation is not None and generation.reached >= generation.goal:
            fresh.reach(min(generation.reached, newest))
            yield from _records(store, codec, generation, fresh)
            for table in (SNAPSHOTS, LOOKUPS):
                compare = (
                    partial(_columns, table) if table is LOOKUPS else partial(_heads, codec, table)
                )
                stored = _of_type(codec, store.scan(table, generation=generation.id))
                yield from _compared(table, stored, _of_type(codec, fresh.db.scan(table)), compare)
        fresh.reach(newest)
        for each in generations.unreadable(fresh.db, fresh.generation.id, _MOST_NAMED):
            yield Difference(EVENTS.name, _named([each.type, each.tenant, each.id]), each.problem)
        for key, problem in by_state.in_unknown_states(fresh.db, codec, SCRATCH_ID, _MOST_NAMED):
            yield Difference(EVENTS.name, _named(key), problem)
        for claim in lookups.duplicate_claims(fresh.db, codec, fresh.generation.id, _MOST_NAMED):
            yield Difference(LOOKUPS.name, _named([claim.type, claim.claim, claim.key]), str(claim))


def _records(
    store: Store, codec: Codec[Any], generation: Generation, fresh: scratch.Scratch
) -> Iterator[Difference]:
    ours, replayed = codec.tables(generation.id).all, codec.tables(fresh.generation.id).all
    for table, expected in zip(ours, replayed, strict=True):
        if not store.admin.has_table(table.name):
            yield Difference(table.name, "the table", "is missing")
            continue
        compare = partial(_heads, codec, table)
        for found in _compared(table, store.scan(table), fresh.db.scan(expected), compare):
            yield found._replace(row=f"{codec.name!r} {found.row}")


def _of_type(codec: Codec[Any], rows: Iterator[Row]) -> Iterator[Row]:
    """With the type in the place of the generation, which differs and tells a reader nothing."""
    return ((codec.name, *rest) for _, *rest in rows)


def _projection(running: RunningProjection[Any]) -> Iterator[Difference]:
    store, name = running.store, public_table(running.projection.name)
    while (own := running.builder.own()) is not None and own.plan is None:
        table = running.derivation.table(own)
        with ExitStack() as stack:
            try:
                stack.enter_context(store.consistent(table))
                exists = store.admin.has_table(table.name)
            except TRANSIENT:
                raise
            except StoreError:
                exists = False
            now = running.builder.own()
            if now is None or (now.id, now.renames) != (own.id, own.renames):
                continue  # The table was renamed before we had hold of it.
            if not exists:
                yield Difference(name, "the table", "is missing")
            elif not mending.withdrawn(store, now):  # It lacks the rows of an erasure.
                yield from _rows(running, table, now.reached)
            return


def _rows(running: RunningProjection[Any], table: Table, checkpoint: int) -> Iterator[Difference]:
    public = running.derivation.layout.table
    with scratch.of_projection(running) as (fresh, derivation):
        try:
            fresh.reach(checkpoint)
        except ProjectionFailed as failure:
            yield Difference(public.name, "the table", str(failure))
            return
        compare = partial(_models, running.derivation.layout, derivation.layout)
        expected = fresh.db.scan(derivation.table(fresh.generation))
        yield from _compared(public, running.store.scan(table), expected, compare)


def _holes(store: Store) -> Iterator[Difference]:
    for *key, events, last in store.read(
        f"SELECT type, tenant, id, count(*), max(version) FROM {EVENTS} WHERE type <> '' "
        "GROUP BY type, tenant, id HAVING count(*) <> max(version) OR min(version) <> 1"
    ):
        yield Difference(EVENTS.name, _named(key), f"has {events} events up to version {last}")


def _compared(
    table: Table, stored: Iterator[Row], expected: Iterator[Row], compare: Compare
) -> Iterator[Difference]:
    places = [list(table.columns).index(name) for name in table.key]
    both = merge(
        (([row[place] for place in places], "stored", row) for row in stored),
        (([row[place] for place in places], "expected", row) for row in expected),
    )
    for key, group in groupby(both, itemgetter(0)):
        rows = {side: row for _, side, row in group}
        if "expected" not in rows:
            problem: str | None = "is not accounted for by the log"
        elif "stored" not in rows:
            problem = "is missing"
        else:
            problem = compare(rows["stored"], rows["expected"])
        if problem:
            yield Difference(table.name, _named(key), problem)


def _named(key: Sequence[object]) -> str:
    return " ".join(repr(part) for part in key if part != "")


def _differing(stored: dict[str, Any], expected: dict[str, Any]) -> str | None:
    found = [
        f"{name} is {shown(stored[name])}, and the log gives {shown(value)}"
        for name, value in expected.items()
        if stored[name] != value
    ]
    return "; ".join(found) or None


def _columns(table: Table, stored: Row, expected: Row, skip: Sequence[str] = ()) -> str | None:
    a, b = (dict(zip(table.columns, row, strict=True)) for row in (stored, expected))
    return _differing(a, {name: value for name, value in b.items() if name not in skip})


def _heads(codec: Codec[Any], table: Table, stored: Row, expected: Row) -> str | None:
    if stored == expected:
        return None
    ours, fresh = (dict(zip(table.columns, row, strict=True)) for row in (stored, expected))
    if not (fresh["data"] and ours["data"]) or fresh["checksum"] is None:
        return _columns(table, stored, expected)
    try:
        # As aggregates, because equal ones can have different JSON: a set has no order.
        changed = changes(codec.load(ours["data"]), codec.load(fresh["data"]))
    except ValueError:
        return "its data cannot be read"
    return (
        _differing(
            {name: change.before for name, change in changed.items()},
            {name: change.after for name, change in changed.items()},
        )
        or _notes(ours["data"], fresh["data"])
        or _columns(table, stored, expected, skip=("data", "checksum"))
        or (None if is_intact(ours["data"], ours["checksum"]) else "its checksum is wrong")
    )


def _notes(stored: str, expected: str) -> str | None:
    """Those on the order of a dict say how it differs from its JSON, which may go either way."""
    ours, replayed = (
        {packed(note) for notes in notes_of_state(each) for note in notes}
        for each in (stored, expected)
    )
    for note in sorted(ours ^ replayed):
        path, kind, _ = orjson.loads(note)
        if kind != "order":
            where = ".".join(map(str, path))
            return f"{where} is equal to what the log gives, but not in its {kind}"
    return None


def _models(kept: Layout[Any], fresh: Layout[Any], stored: Row, expected: Row) -> str | None:
    try:
        ours = kept.read(stored)
    except InvalidInput as error:
        return str(error)
    replayed = fresh.read(expected)
    return _differing(
        {**dict(ours.row), "_workspace": ours.workspace},
        {**dict(replayed.row), "_workspace": replayed.workspace},
    )
