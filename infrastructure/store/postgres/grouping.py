"""Commits in turn with other processes, in one round trip. grouping.sql does the work."""

from collections.abc import Sequence

import orjson

from erstwhile.domain.errors import ClaimTaken, Conflict, StoreBusy, StoreError
from erstwhile.infrastructure.store.base import NeverConnected
from erstwhile.infrastructure.store.batch import Batch, Behind
from erstwhile.infrastructure.store.database import Database, Params, in_doubt
from erstwhile.infrastructure.store.line import Commit
from erstwhile.infrastructure.store.postgres import appending

WAITING = "erstwhile_waiting"
# A larger batch gains too little from a shared sync to be worth a copy in the table.
_MOST_EVENTS = 100
_MOST_BYTES = 100_000
_CALL = "CALL erstwhile_commit(:home, :wait, :batches, NULL, NULL)"


def may_be_left(batch: Batch) -> bool:
    """Whether a batch may be left for another process."""
    return (
        batch.clock_ticks
        and len(batch.events) <= _MOST_EVENTS
        and len(batch.acquired) <= 10 * _MOST_EVENTS
        and sum(len(event.data) for event in batch.events) <= _MOST_BYTES
        and sum(states.size() for states in batch.states) <= _MOST_BYTES
    )


def commit(db: Database, home: str, wait: str, group: Sequence[Commit]) -> bool:
    """Note each commit's outcome, and say whether they had to wait for the lock."""

    def params() -> Params:
        batches = ",".join(appending.as_json(each.batch, wait) for each in group)
        return {"home": home, "wait": wait, "batches": f"[{batches}]"}

    try:
        [(outcomes, ticket)] = db.write(_CALL, params)
    except NeverConnected:
        raise
    except StoreError as error:
        # Another process may be committing them at this moment, so they have to be settled.
        raise in_doubt(error) from error
    for each, outcome in zip(group, orjson.loads(outcomes), strict=True):
        if outcome is not None:
            try:
                each.first = appending.position(each.batch, *outcome)
            except (Conflict, ClaimTaken, Behind) as failed_check:
                each.error = failed_check
    leader, *_ = group
    if not leader.first and leader.error is None:
        leader.error = StoreBusy(
            f"another writer held the log of {db.label} for too long "
            f"(lock_timeout is {db.lock_timeout:g} s)"
        )
    return ticket is not None
