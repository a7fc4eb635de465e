"""The table of generations. Each is one set of derived rows, which one version of the code owns."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from secrets import randbits
from typing import Any, NamedTuple

import orjson

from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.rows import (
    CURRENT,
    LIVE,
    RETIRED,
    STATE_KIND,
    UNBUILT,
    Generation,
    Unreadable,
    named,
)
from erstwhile.infrastructure.store.schema import EVENTS, GENERATIONS, RECORD, UNREADABLE, prefixed

_RANDOM_BITS = 24
_OWN_STATE = (
    f"FROM {GENERATIONS} g WHERE g.kind = '{STATE_KIND}' AND g.name = :type "
    f"AND g.fingerprint = :fingerprint AND g.stage = '{LIVE}'"
)
OWN_STATE = f"(SELECT g.id {_OWN_STATE})"
"""SQL for the generation that holds the state of `:type` for the code with `:fingerprint`."""

OWN_STATE_REACHED = f"""coalesce(
    (SELECT CASE WHEN g.plan IS NOT NULL OR g.checkpoint < g.goal THEN {UNBUILT}
        ELSE coalesce(g.checkpoint, {CURRENT}) END {_OWN_STATE}),
    CASE WHEN (SELECT min(type) FROM {EVENTS} WHERE type >= :type) = :type
        THEN {UNBUILT} ELSE {CURRENT} END)"""
"""SQL for how far its rows can be relied on, which is not at all while it is short of its goal.

A type with no events needs no generation.
"""


class Ready(NamedTuple):
    """This code's generation of a type, or 0, and the position up to which it is complete."""

    id: int
    reached: int
    has_tables: bool
    has_unreadable: bool


def own_state(db: Database, type: str, fingerprint: str) -> Ready:
    """Inside a transaction, this also keeps the generation's tables from being dropped."""
    [ready] = own_states(db, [(type, fingerprint)])
    return ready


def own_states(db: Database, owners: Sequence[tuple[str, str]]) -> list[Ready]:
    """The same for each (type, fingerprint), in one statement, and in a snapshot only once."""
    known = db.snapshot.get()
    known = {} if known is None else known
    if missing := [owner for owner in owners if owner not in known]:
        params: dict[str, str] = {}
        for number, (type, fingerprint) in enumerate(missing):
            params |= {f"type{number}": type, f"fingerprint{number}": fingerprint}
        held = db.sql.holding("w.id") if db.in_transaction() else "true"
        for number, *row in db.read(_own_states(held, len(missing)), params):
            known[missing[number]] = Ready(*row)
    return [known[owner] for owner in owners]


@cache
def _own_states(held: str, count: int) -> str:
    one = (
        f"coalesce(w.id, 0), {OWN_STATE_REACHED}, "
        f"CASE WHEN w.id IS NULL THEN false ELSE {held} END, "
        f"EXISTS (SELECT 1 FROM {UNREADABLE} WHERE generation = w.id) "
        f"FROM (SELECT {OWN_STATE} AS id) w"
    )
    return " UNION ALL ".join(
        f"SELECT {n}, {one}".replace(":type", f":type{n}").replace(
            ":fingerprint", f":fingerprint{n}"
        )
        for n in range(count)
    )


def every(db: Database) -> list[Generation]:
    """All of them, by kind and name, oldest first."""
    sql = f"SELECT {GENERATIONS.names} FROM {GENERATIONS} ORDER BY kind, name, id"
    return named(Generation, db.read(sql, {}))


def of(db: Database, kind: str, name: str) -> list[Generation]:
    """Those of one type or one projection, oldest first."""
    sql = (
        f"SELECT {GENERATIONS.names} FROM {GENERATIONS} WHERE kind = :kind AND name = :name "
        "ORDER BY id"
    )
    return named(Generation, db.read(sql, {"kind": kind, "name": name}))


def reread(db: Database, generation: Generation) -> Generation | None:
    """A generation as it now stands, or None if it is gone."""
    found = of(db, generation.kind, generation.name)
    return next((each for each in found if each.id == generation.id), None)


def new_id(db: Database) -> int:
    """Greater than every other, and partly random, so that a rollback cannot lead to its reuse."""
    newest: int = db.value(f"SELECT max(id) FROM {GENERATIONS}", {}) or 0
    return ((newest >> _RANDOM_BITS) + 1 << _RANDOM_BITS) + randbits(_RANDOM_BITS)


def update(db: Database, generation: Generation, **changes: Any) -> Generation:
    """Set some of a generation's columns."""
    assignments = ", ".join(f'"{column}" = :new_{column}' for column in changes)
    db.write(
        f"UPDATE {GENERATIONS} SET {assignments} WHERE kind = :kind AND name = :name AND id = :id",
        {"kind": generation.kind, "name": generation.name, "id": generation.id}
        | {f"new_{column}": value for column, value in changes.items()},
    )
    return generation._replace(**changes)


def set_all_behind(db: Database, position: int) -> None:
    """Note that events past `position` are being added without their derived rows."""
    sql = f"UPDATE {GENERATIONS} SET checkpoint = :position WHERE checkpoint IS NULL"
    db.write(sql, {"position": position})


# Records that a generation leaves out


def unreadable(db: Database, generation: int, limit: int) -> list[Unreadable]:
    """The records that a generation has had to leave out, first those on which its code failed."""
    sql = (
        f"SELECT {UNREADABLE.names} FROM {UNREADABLE} WHERE generation = :generation "
        "ORDER BY code_failed DESC, type, tenant, id LIMIT :limit"
    )
    return named(Unreadable, db.read(sql, {"generation": generation, "limit": limit}))


def count_unreadable(db: Database, generation: int) -> int:
    """How many of them there are."""
    sql = f"SELECT count(*) FROM {UNREADABLE} WHERE generation = :generation"
    return int(db.value(sql, {"generation": generation}))


def unreadable_among(db: Database, generation: int, records: Sequence[Any]) -> list[Unreadable]:
    """Those of them that are among these records."""
    sql = db.sql.for_each(
        RECORD,
        prefixed("u", UNREADABLE.columns),
        f"{UNREADABLE} u",
        "u.generation = :generation AND u.type = w.type AND u.tenant = w.tenant AND u.id = w.id",
    )
    return named(Unreadable, db.read(sql, {"generation": generation, "wanted": packed(records)}))


# A generation's first build


class Plan(NamedTuple):
    """A generation's first build, which covers the log up to a position."""

    upto: int
    extents: list[Any]

    @classmethod
    def of(cls, generation: Generation) -> "Plan":
        """A generation's plan, which has no parts left once it is built."""
        return cls(*orjson.loads(generation.plan)) if generation.plan else cls(0, [])


class PartCursor(NamedTuple):
    """How far one part of a plan has come."""

    at: Any  # None once the part is built
    events: int


def cursor_name(generation: Generation, index: int) -> str:
    """The note that holds a part's cursor, and the lock under which that moves."""
    return f"cursor {generation.id} {index}"


def events_built(db: Database, generation: Generation) -> int:
    """How many events of a generation's plan have been handled."""
    parts = range(len(Plan.of(generation).extents))
    notes = (db.setting(cursor_name(generation, index)) for index in parts)
    return sum(PartCursor(*orjson.loads(note)).events for note in notes if note)


def forget_cursors(db: Database, generation: Generation) -> None:
    """Delete the notes on how far a generation's first build has come."""
    for index in range(len(Plan.of(generation).extents)):
        db.set_setting(cursor_name(generation, index), None)


# Locks


def lock_of(kind: str, name: str) -> str:
    """The lock under which the generations of one type or projection change."""
    return f"{kind} {name}"


def readers_lock(kind: str, name: str) -> str:
    """The lock that readers share if they have no snapshot, so that their rows stay put."""
    return f"readers of {kind} {name}"


@contextmanager
def exclusively(db: Database, generation: Generation) -> Iterator[None]:
    """A transaction during which no batch of a generation is written."""
    with ExitStack() as locks:
        locks.enter_context(db.locked(lock_of(generation.kind, generation.name)))
        for index in range(len(Plan.of(generation).extents)):
            locks.enter_context(db.locked(cursor_name(generation, index)))
        yield


def retire(db: Database, generation: Generation) -> None:
    """Take a generation out of use. Its rows are deleted afterwards, a batch at a time."""
    with exclusively(db, generation):
        update(db, generation, stage=RETIRED, plan=None, checkpoint=0)
        forget_cursors(db, generation)
