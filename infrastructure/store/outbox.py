"""The outbox's rows: work that a commit left for the worker, and who holds it."""

from collections.abc import Iterator, Sequence
from secrets import randbits
from typing import Any, NamedTuple, Self

from erstwhile.domain.model.timers import time_key
from erstwhile.infrastructure.codec.fingerprint import digest
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.log import of_types
from erstwhile.infrastructure.store.rows import AT_ONCE, DEAD, RESTING, WAITING, Entry, named
from erstwhile.infrastructure.store.schema import EVENTS, IS_TIMER, OUTBOX

LOCK = "outbox"
# Webhooks of one event share a rank.
_ORDER = "position, rank, handler"
_PAGE = 1000
UNKNOWN_TYPE = "this code has no such type"


class Backlog(NamedTuple):
    """`oldest` is when the event of the oldest waiting entry was recorded."""

    waiting: int
    oldest: int | None
    dead: int


def lane(*parts: object) -> str:
    """A lane's name."""
    return digest(*parts)


def save(db: Database, entries: Sequence[Entry]) -> None:
    """Add entries, or replace them."""
    if entries:
        db.upsert(OUTBOX, entries)


def remove(db: Database, entries: Sequence[Entry]) -> None:
    """Delete entries."""
    if entries:
        db.delete(OUTBOX, [entry.key for entry in entries])


class Lease(NamedTuple):
    """A worker's hold on an entry. It lasts until the entry is due, and holds up the entry's lane.

    If it runs out, its worker has probably died. `is_to_blame` says whether that is to count as a
    failed attempt: it does only if no other entry can have been the cause.
    """

    token: int
    is_to_blame: bool

    @classmethod
    def new(cls, *, is_to_blame: bool) -> Self:
        """One that no other worker has."""
        return cls(randbits(60) + 1, is_to_blame)

    @classmethod
    def of(cls, entry: Entry) -> Self | None:
        """The lease that an entry has, if any."""
        token, is_to_blame = divmod(entry.lease, 2)
        return cls(token, bool(is_to_blame)) if entry.lease else None

    def stored(self) -> int:
        """Both fields share one column, which is 0 for no lease."""
        return 2 * self.token + self.is_to_blame


def still_held(db: Database, entries: Sequence[Entry]) -> set[Entry]:
    """Those whose lease no other worker has taken, and no fail-over has lost."""
    if not entries:
        return set()
    sql = db.sql.for_each(
        {"position": "int", "handler": "text", "lease": "int"},
        "o.position, o.handler, o.lease",
        f"{OUTBOX} o",
        "o.position = w.position AND o.handler = w.handler AND o.lease = w.lease",
    )
    leases = {(*entry.key, entry.lease): entry for entry in entries}
    return {leases[row] for row in db.read(sql, {"wanted": packed(list(leases))})}


class Startable(NamedTuple):
    """The entries that one version of the code could start now: its timers, or all the others."""

    db: Database
    code: str
    types: Sequence[str]
    are_timers: bool
    upto: int
    now: int

    def exist(self) -> bool:
        """Whether there are any."""
        return bool(self.db.read(*self._query("1 = 1", "position, rank", 1)))

    def oldest(self, most: int) -> list[Entry]:
        """The first in the order of the log."""
        return named(Entry, self.db.walk(*self._query("1 = 1", "position, rank", most)))

    def by_tenant(self, after: str, most: int) -> list[Entry]:
        """The first of the tenants that follow one by name, going round until that one."""
        found: list[Entry] = []
        for tenants in ("tenant > :after", "tenant <= :after"):
            if len(found) < most:
                sql, params = self._query(tenants, "tenant, position, rank", most)
                found += named(Entry, self.db.walk(sql, params | {"after": after}))
        return found[:most]

    def _query(self, where: str, order: str, most: int) -> tuple[str, dict[str, Any]]:
        # What other code has to deliver holds up its lane too. So does another tenant's entry,
        # which keeps a lane in order however the tenants take turns.
        locator, (among, params) = self.db.sql.locator, of_types(self.types)
        is_held_up = (
            f"SELECT 1 FROM {OUTBOX} b WHERE b.lane = o.lane AND b.status + 0 = {WAITING} "
            f"AND b.lane <> '' AND (b.position, b.rank) < (o.position, o.rank) AND (b.due > :now "
            f"OR b.tenant <> o.tenant OR {locator}(b.passed_over_by, :code) > 0) LIMIT 1"
        )
        kind = IS_TIMER if self.are_timers else f"NOT ({IS_TIMER})"
        # The expressions leave the planner only the index that gives the order.
        position = "position" if order.startswith("position") else "position + 0"
        sql = (
            f"SELECT {OUTBOX.names} FROM {OUTBOX} o WHERE status = {WAITING} AND {where} "
            f"AND {kind} AND {position} <= :upto AND due <= :now "
            f"AND {among} AND {locator}(o.passed_over_by, :code) = 0 AND ({is_held_up}) IS NULL "
            f"ORDER BY {order} LIMIT {most}"
        )
        return sql, params | {"upto": self.upto, "now": self.now, "code": self.code}


def wake_resting(db: Database, now: int) -> bool:
    """Let the resting timers whose turn has come wait like any entry. Says if there were any."""
    due = f"status = {RESTING} AND due <= :now"
    if not db.read(f"SELECT 1 FROM {OUTBOX} WHERE {due} LIMIT 1", {"now": now}):
        return False
    with db.locked(LOCK):
        db.write(f"UPDATE {OUTBOX} SET status = {WAITING} WHERE {due}", {"now": now})
    return True


def newest_waiting(db: Database, most: int) -> dict[int, str]:
    """A handler for each of the last positions that have one waiting."""
    sql = f"SELECT position, handler FROM {OUTBOX} WHERE status = {WAITING} AND NOT ({IS_TIMER})"
    return dict(db.read(f"{sql} ORDER BY position DESC LIMIT {most}"))


def _untaken(types: Sequence[str]) -> tuple[str, dict[str, Any]]:
    among, params = of_types(types)
    passed = (
        f"passed_over_by <> '' AND due = {AT_ONCE}"  # One that has failed since waits for a retry.
    )
    unknown = f"NOT ({among}) AND attempts = 0"
    return f"status = {WAITING} AND lease = 0 AND ({passed} OR {unknown})", params


def stuck(db: Database, types: Sequence[str] | None, position: int | None) -> Iterator[list[Entry]]:
    """Pages of dead letters, oldest first, perhaps of one event.

    Given `types`, the entries that a worker has passed over or that are of none of them instead.
    """
    where, params = (f"status = {DEAD}", {}) if types is None else _untaken(types)
    one = "" if position is None else "AND position = :only"
    sql = (
        f"SELECT {OUTBOX.names} FROM {OUTBOX} WHERE {where} {one} "
        f"AND ({_ORDER}) > (:position, :rank, :handler) ORDER BY {_ORDER} LIMIT {_PAGE}"
    )
    params |= {"only": position, "position": 0, "rank": 0, "handler": ""}
    while page := named(Entry, db.read(sql, params)):
        yield page
        params |= {
            "position": page[-1].position,
            "rank": page[-1].rank,
            "handler": page[-1].handler,
        }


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
