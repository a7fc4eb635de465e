"""The outbox's rows: work that a commit left for the worker."""

from collections.abc import Sequence
from itertools import takewhile
from secrets import randbits
from typing import Any, NamedTuple

from erstwhile.domain.model.timers import time_key
from erstwhile.infrastructure.codec.fingerprint import digest
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.log import of_types
from erstwhile.infrastructure.store.rows import AT_ONCE, DEAD, WAITING, Entry, named
from erstwhile.infrastructure.store.schema import EVENTS, OUTBOX

LOCK = "outbox"
# Webhooks of one event share a rank.
_IN_ORDER = "ORDER BY position, rank, handler"
UNKNOWN_TYPE = "this code has no such type"


class Backlog(NamedTuple):
    """`oldest` is when the event of the oldest waiting entry was recorded."""

    waiting: int
    oldest: int | None
    dead: int


def lane(*parts: object) -> str:
    """A lane's name."""
    return digest(*parts)


def claim(
    db: Database, code: str, types: Sequence[str], upto: int, now: int, until: int, most: int
) -> list[Entry]:
    """Lease the oldest entries that are due and that nothing earlier in their lane holds up.

    What `code` has passed over is left for other code, and so is the rest of its lane.
    """
    among, params = of_types(types)
    sql = (
        f"SELECT {OUTBOX.names} FROM {OUTBOX} o WHERE status = {WAITING} AND position <= :upto "
        f"AND due <= :now AND {among} AND {db.locator}(o.passed_over_by, :code) = 0 "
        f"AND (SELECT 1 FROM {OUTBOX} b WHERE b.lane = o.lane "
        f"AND b.status = {WAITING} AND b.lane <> '' "
        f"AND (b.due > :now OR {db.locator}(b.passed_over_by, :code) > 0) "
        "AND (b.position, b.rank) < (o.position, o.rank) LIMIT 1) IS NULL "
        "ORDER BY position, rank LIMIT :most"
    )
    params |= {"upto": upto, "now": now, "code": code}
    # An idle worker takes no lock.
    if not db.read(sql, params | {"most": 1}):
        return []
    with db.locked(LOCK):
        found = _safe_together(named(Entry, db.walk(sql, params | {"most": most})))
        token = 2 * randbits(60) + 2 + (len(found) == 1)  # Odd for one that is held alone.
        found = [entry._replace(due=until, lease=token) for entry in found]
        save(db, found)
    return found


def _safe_together(entries: list[Entry]) -> list[Entry]:
    """The entries before the first whose lease ran out, or else that one alone.

    Its worker died or ran too long. Alone, it cannot take others with it if it is fatal, and
    only then is it known to be the cause.
    """
    if entries and entries[0].lease:
        lapsed = entries[0]
        was_alone = lapsed.lease % 2
        return [lapsed._replace(attempts=lapsed.attempts + was_alone)]
    return list(takewhile(lambda entry: not entry.lease, entries))


def still_held(db: Database, entries: Sequence[Entry]) -> set[tuple[int, str]]:
    """The keys of those whose lease no other worker has taken. Needs the lock."""
    sql = db.for_each(
        {"position": "int", "handler": "text", "lease": "int"},
        "o.position, o.handler",
        f"{OUTBOX} o",
        "o.position = w.position AND o.handler = w.handler AND o.lease = w.lease",
    )
    return set(db.read(sql, {"wanted": packed([(*e.key, e.lease) for e in entries])}))


def save(db: Database, entries: Sequence[Entry]) -> None:
    """Add entries, or replace them."""
    if entries:
        db.upsert(OUTBOX, entries)


def remove(db: Database, entries: Sequence[Entry]) -> None:
    """Delete entries."""
    if entries:
        db.delete(OUTBOX, [entry.key for entry in entries])


def postpone(db: Database, handler: str, due: int) -> None:
    """Make all of a handler's unleased entries wait."""
    db.write(
        f"UPDATE {OUTBOX} SET due = :due WHERE handler = :handler AND status = {WAITING} "
        "AND lease = 0 AND due < :due",
        {"handler": handler, "due": due},
    )


def dead(db: Database, position: int | None = None) -> list[Entry]:
    """The dead letters, or those of one event, oldest first."""
    one = "" if position is None else "AND position = :position"
    sql = f"SELECT {OUTBOX.names} FROM {OUTBOX} WHERE status = {DEAD} {one} {_IN_ORDER}"
    return named(Entry, db.read(sql, {"position": position}))


def _untaken(types: Sequence[str]) -> tuple[str, dict[str, Any]]:
    among, params = of_types(types)
    passed = (
        f"passed_over_by <> '' AND due = {AT_ONCE}"  # One that has failed since waits for a retry.
    )
    unknown = f"NOT ({among}) AND attempts = 0"
    return f"status = {WAITING} AND lease = 0 AND ({passed} OR {unknown})", params


def untaken(db: Database, types: Sequence[str], position: int | None = None) -> list[Entry]:
    """The entries that a worker has passed over, or that are of none of `types`, oldest first."""
    where, params = _untaken(types)
    one = "" if position is None else "AND position = :position"
    sql = f"SELECT {OUTBOX.names} FROM {OUTBOX} WHERE {where} {one} {_IN_ORDER}"
    return named(Entry, db.read(sql, params | {"position": position}))


class UntakenGroup(NamedTuple):
    """Untaken entries that are alike."""

    type: str
    handler: str
    entries: int
    reason: str


def untaken_groups(db: Database, types: Sequence[str]) -> list[UntakenGroup]:
    """The same, counted by type and handler. A timer's handler is given without its deadline."""
    where, params = _untaken(types)
    handler = (
        "CASE WHEN handler LIKE 'timer %' "
        f"THEN substr(handler, 1, length(handler) - {len(time_key(0)) + 1}) ELSE handler END"
    )
    sql = f"SELECT type, {handler}, count(*), min(error) FROM {OUTBOX} WHERE {where} GROUP BY 1, 2"
    return named(UntakenGroup, sorted(db.read(sql, params)))


def forget_passed_timers(db: Database, type: str) -> None:
    """Any code that still has one of these timers queues it again."""
    db.write(
        f"DELETE FROM {OUTBOX} WHERE status = {WAITING} AND lease = 0 AND type = :type "
        "AND passed_over_by <> '' AND handler LIKE 'timer %'",
        {"type": type},
    )


def backlog(db: Database) -> Backlog:
    """How much waits, and how much has failed for good."""
    waiting = f"FROM {OUTBOX} WHERE status = {WAITING}"
    [found] = db.read(
        f"SELECT (SELECT count(*) {waiting}), (SELECT recorded_at FROM {EVENTS} WHERE position = "
        f"(SELECT min(position) {waiting})), (SELECT count(*) FROM {OUTBOX} WHERE status = {DEAD})"
    )
    return Backlog(*found)


def release(
    db: Database, due: Sequence[tuple[int, str]], cancelled: Sequence[tuple[int, str]]
) -> None:
    """Make some entries due now, unless a worker has tried them, and delete others."""
    if due or cancelled:
        with db.locked(LOCK):
            db.delete(OUTBOX, cancelled)
            untried = [(AT_ONCE, *key, 0, 0) for key in due]
            db.update(OUTBOX, ["due"], [*OUTBOX.key, "lease", "attempts"], untried)
