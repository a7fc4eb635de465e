"""The outbox's rows: work that a commit left for the worker."""

from collections.abc import Mapping, Sequence
from secrets import randbits
from typing import Any, NamedTuple

from erstwhile.infrastructure.batch import Row
from erstwhile.infrastructure.database import Database, packed
from erstwhile.infrastructure.fingerprint import digest
from erstwhile.infrastructure.log import of_types
from erstwhile.infrastructure.schema import EVENTS, OUTBOX

LOCK = "outbox"
AT_ONCE = -(2**62)
WAITING, DEAD, DISCARDED = 0, 1, 2


class Entry(NamedTuple):
    """One handler, to be run for one event. Entries of one `lane` run in order."""

    position: int
    handler: str
    rank: int
    lane: str
    type: str
    tenant: str  # With `workspace`, the scope in which the handler runs.
    workspace: str
    status: int = WAITING
    due: int = AT_ONCE  # A lease is a due time in the future, and a token.
    lease: int = 0
    attempts: int = 0
    error: str = ""


def lane(*parts: object) -> str:
    """A lane's name."""
    return digest(*parts)


def claim(
    db: Database, types: Sequence[str], upto: int, now: int, until: int, most: int
) -> list[Entry]:
    """Lease the oldest entries that are due and that nothing earlier in their lane holds up."""
    among, params = of_types(types)
    sql = (
        f"SELECT {OUTBOX.names} FROM {OUTBOX} o WHERE status = {WAITING} AND position <= :upto "
        f"AND due <= :now AND {among} AND (SELECT 1 FROM {OUTBOX} b WHERE b.lane = o.lane "
        f"AND b.status = {WAITING} AND b.lane <> '' AND b.due > :now "
        "AND (b.position, b.rank) < (o.position, o.rank) LIMIT 1) IS NULL "
        "ORDER BY position, rank LIMIT :most"
    )
    params |= {"upto": upto, "now": now}
    # An idle worker takes no lock.
    if not db.read(sql, params | {"most": 1}):
        return []
    with db.locked(LOCK):
        found = list(map(Entry._make, db.walk(sql, params | {"most": most})))
        if found and found[0].lease:
            # Its worker died or ran too long. Alone, it cannot take others with it if it is
            # fatal, and only then is it known to be the cause.
            found = [found[0]._replace(attempts=found[0].attempts + found[0].lease % 2)]
        else:
            found = found[: next((i for i, entry in enumerate(found) if entry.lease), None)]
        token = 2 * randbits(60) + 2 + (len(found) == 1)  # Odd for one that is held alone.
        found = [entry._replace(due=until, lease=token) for entry in found]
        save(db, found)
    return found


def still_held(db: Database, entries: Sequence[Entry]) -> set[Row]:
    """The (position, handler) of those whose lease no other worker has taken. Needs the lock."""
    sql = db.for_each(
        {"position": "int", "handler": "text", "lease": "int"},
        "o.position, o.handler",
        f"{OUTBOX} o",
        "o.position = w.position AND o.handler = w.handler AND o.lease = w.lease",
    )
    return set(db.read(sql, {"wanted": packed([(*e[:2], e.lease) for e in entries])}))


def save(db: Database, entries: Sequence[Entry]) -> None:
    """Add entries, or replace them."""
    if entries:
        db.upsert(OUTBOX, list(map(tuple, entries)))


def remove(db: Database, entries: Sequence[Entry]) -> None:
    """Delete entries."""
    if entries:
        db.delete(OUTBOX, [entry[:2] for entry in entries])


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
    sql = f"SELECT {OUTBOX.names} FROM {OUTBOX} WHERE status = {DEAD} {one} ORDER BY position, rank"
    return list(map(Entry._make, db.read(sql, {"position": position})))


def summary(db: Database) -> Any:
    """How many entries wait, when the oldest one's event was recorded, and how many are dead."""
    waiting = f"FROM {OUTBOX} WHERE status = {WAITING}"
    return db.read(
        f"SELECT (SELECT count(*) {waiting}), (SELECT recorded_at FROM {EVENTS} WHERE position = "
        f"(SELECT min(position) {waiting})), (SELECT count(*) FROM {OUTBOX} WHERE status = {DEAD})"
    )[0]


def release(db: Database, held: Mapping[tuple[int, str], bool]) -> None:
    """Make entries due now, by (position, handler), or where the flag is set, delete them."""
    if held:
        with db.locked(LOCK):
            db.delete(OUTBOX, [key for key, cancelled in held.items() if cancelled])
            due = [(AT_ONCE, *key, 0, 0) for key, cancelled in held.items() if not cancelled]
            db.update(OUTBOX, ["due"], ["position", "handler", "lease", "attempts"], due)
