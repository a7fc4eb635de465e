"""Deletes every row that a generation of state has for some records, whichever code made it."""

from collections.abc import Sequence

from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import Generation, Key
from erstwhile.infrastructure.store.schema import (
    IS_NO_VALUE,
    IS_VALUE,
    LOOKUPS,
    SNAPSHOTS,
    UNREADABLE,
    Table,
)
from erstwhile.infrastructure.store.state_tables import past_name, present_name

_KINDS = {"tenant": "text", "id": "text"}


def withdraw(
    db: Store, generation: Generation, records: Sequence[Key], positions: Sequence[int]
) -> None:
    """For an erasure that has just been logged. Nobody reads the rest until these are back."""
    forget(db, generation.id, records, positions)
    generations.update(db, generation, goal=log.position(db))


def forget(db: Store, generation: int, records: Sequence[Key], positions: Sequence[int]) -> None:
    """`positions` are those of all the records' events."""
    ids, places = [(each.tenant, each.id) for each in records], [(each,) for each in positions]
    # Not as a plain column, by which the planner would walk all of the generation's look-ups.
    is_ours = f"generation + 0 = {generation}"
    if db.admin.has_table(present_name(generation)):
        db.delete(_by(present_name(generation), "tenant", "id"), ids)
    if db.admin.has_table(past_name(generation)):
        db.delete(_by(past_name(generation), "until_position"), places)
    db.delete(_by(SNAPSHOTS.name, "tenant", "id"), ids, f"generation = {generation}")
    db.delete(_by(LOOKUPS.name, "since_position"), places, f"{IS_NO_VALUE} AND {is_ours}")
    db.delete(_by(LOOKUPS.name, "tenant", "id"), ids, f"{IS_VALUE} AND {is_ours}")
    db.delete(UNREADABLE, [(generation, *record) for record in records])


def _by(table: str, *columns: str) -> Table:
    return Table(table, {name: _KINDS.get(name, "int") for name in columns}, columns)
