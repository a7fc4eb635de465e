"""A batch as the arguments of `erstwhile_append`, and that function's verdict as our errors."""

import re
from collections.abc import Sequence
from typing import Any

import orjson
import psycopg

from erstwhile.domain.errors import ClaimTaken, Conflict
from erstwhile.infrastructure.store.batch import Batch, Behind, Claim
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.postgres import functions, state_tables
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
        (state_tables.writer(each.tables.generation), each.placed()) for each in batch.states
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
