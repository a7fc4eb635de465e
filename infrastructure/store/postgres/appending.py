"""A batch as the arguments of `erstwhile_append`, and that function's verdict as our errors."""

import re
from collections.abc import Sequence
from typing import Any

import orjson
import psycopg

from erstwhile.domain.errors import ClaimTaken, Conflict, StoreBusy, StoreError
from erstwhile.infrastructure.store.base import Commit, NeverConnected
from erstwhile.infrastructure.store.batch import Batch, Behind, Claim
from erstwhile.infrastructure.store.database import Database, Params, in_doubt, packed
from erstwhile.infrastructure.store.postgres import functions
from erstwhile.infrastructure.store.rows import Row

BUSY = '["busy"]'
"""The verdict of an append that was not to wait for the lock."""

_VERDICT = re.compile(r"lost a race: (.*)")


def lists_of(batch: Batch) -> dict[str, Sequence[Row]]:
    """The arguments that are lists of rows."""
    lists = {name: getattr(batch, name) for name in functions.LISTS}
    lists["versions"] = [(*record, *read) for record, read in batch.versions.items()]
    lists["generations"] = list(batch.generations.items())
    lists["states"] = [
        (functions.writer(each.tables.generation), each.placed()) for each in batch.states
    ]
    return lists


def as_json(batch: Batch, wait: str) -> str:
    """All of them, for a batch that waits in a table."""
    lists = {name: rows for name, rows in lists_of(batch).items() if rows}
    time = {"now": batch.read_clock(), "ticks": batch.clock_ticks}
    return packed({"wait": wait, "token": batch.token, **time, **lists})


def position(batch: Batch, first: int, recorded_at: int, follows: int, verdict: str | None) -> int:
    """Take in what `erstwhile_append` has returned. It raises if a check has failed."""
    if verdict is not None:
        raise failure(batch, verdict)
    batch.now, batch.follows = recorded_at, follows or 0
    return first


def failure(batch: Batch, verdict: str) -> Exception:
    """The error for a check that has failed."""
    match orjson.loads(verdict):
        case ["version", type, id, expected, actual]:
            return Conflict(type, id, expected, actual)
        case ["claim", *claim]:
            return batch.claim_taken(Claim(*claim))
        case _:
            return Behind()


def _details(message: str) -> list[Any]:
    found = _VERDICT.search(message)
    details: list[Any] = orjson.loads(found[1]) if found else []
    return details


# psycopg picks an error's class by its code, so these are what a bare connection's commit raises.


class CommitConflict(Conflict, psycopg.OperationalError, code="EW001"):
    """A record changed between its staging and the commit."""

    def __init__(self, message: str, **driver: Any) -> None:
        Conflict.__init__(self, *_details(message))
        psycopg.OperationalError.__init__(self, *self.args, **driver)


class CommitClaimTaken(ClaimTaken, psycopg.OperationalError, code="EW002"):
    """Another record took a key between its staging and the commit."""

    def __init__(self, message: str, **driver: Any) -> None:
        ClaimTaken.__init__(self, *_details(message))
        psycopg.OperationalError.__init__(self, *self.args, **driver)


class CommitOvertaken(Conflict, psycopg.OperationalError, code="EW003"):
    """Other code wrote between the staging and the commit, so a claim cannot be checked."""

    def __init__(self, message: str, **driver: Any) -> None:
        type, id, version = _details(message)
        Conflict.__init__(self, type, id, version, version)
        problem = (
            f"another version of the code wrote before {type} {id!r} was committed, so its claims "
            "could not be checked: retry"
        )
        psycopg.OperationalError.__init__(self, problem, **driver)


# Commits in turn with other processes. group_commit.sql does the work.

WAITING = "erstwhile_waiting"
# A larger batch gains too little from a shared sync to be worth a copy in the table.
_MOST_EVENTS = 100
_MOST_BYTES = 100_000
_CALL = "CALL erstwhile_commit(:schema, :wait, :batches, NULL, NULL)"


def may_be_left(batch: Batch) -> bool:
    """Whether a batch may be left for another process."""
    return (
        batch.clock_ticks
        and len(batch.events) <= _MOST_EVENTS
        and len(batch.acquired) <= 10 * _MOST_EVENTS
        and sum(len(event.data) for event in batch.events) <= _MOST_BYTES
        and sum(states.size() for states in batch.states) <= _MOST_BYTES
    )


def commit_group(db: Database, schema: str, wait: str, group: Sequence[Commit]) -> bool:
    """Note each commit's outcome, and say whether they had to wait for the lock."""

    def params() -> Params:
        batches = ",".join(as_json(each.batch, wait) for each in group)
        return {"schema": schema, "wait": wait, "batches": f"[{batches}]"}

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
                each.first = position(each.batch, *outcome)
            except (Conflict, ClaimTaken, Behind) as failed_check:
                each.error = failed_check
    leader, *_ = group
    if not leader.first and leader.error is None:
        leader.error = StoreBusy(
            f"another writer held the log of {db.label} for too long "
            f"(lock_timeout is {db.lock_timeout:g} s)"
        )
    return ticket is not None
