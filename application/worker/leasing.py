"""Leases batches of the outbox, by turns between tenants, and records what came of them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from erstwhile.domain.model.times import MICROSECOND
from erstwhile.infrastructure.store import outbox, receipts
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.outbox import Lease, Startable
from erstwhile.infrastructure.store.rows import AT_ONCE, Entry
from erstwhile.worker.deliveries import Deliveries, Result, Task, lane_of

_BATCH = 200
_SECONDS_PER_THREAD = 0.1
_LOST = "the log did not have what it wrote, so it runs again"


class Demand(NamedTuple):
    """A pool's call for more work. It has `threads`, and what it holds still occupies some."""

    upto: int
    threads: int
    held: Sequence[Entry]


class Exchanged(NamedTuple):
    """What was leased, and the lanes in which whatever else the worker holds must begin anew."""

    leased: Sequence[Entry] = ()
    broken_lanes: Collection[str] = ()


class Leaser:
    """It serves either the timers or all other entries. A batch is what can start soon."""

    def __init__(
        self, store: Store, clock: Callable[[], int], deliveries: Deliveries, *, of_timers: bool
    ) -> None:
        self._store, self._clock, self._deliveries = store, clock, deliveries
        self._of_timers = of_timers
        self._seconds_each: float | None = None
        self._has_backlog = False
        self._last_tenant = ""

    def started(self, entry: Entry) -> None:
        """A tenant has had its turn only once a delivery starts, since it may be given back."""
        self._last_tenant = entry.tenant

    def took(self, seconds: float) -> None:
        """Learn how long deliveries take, from a moving average that one outlier does not upset."""
        seconds = min(seconds, 2 * _SECONDS_PER_THREAD)
        self._seconds_each = 0.8 * (self._seconds_each or seconds) + 0.2 * seconds

    def share(self) -> int:
        """How many entries a thread is given at a time."""
        return max(1, round(_SECONDS_PER_THREAD / (self._seconds_each or _SECONDS_PER_THREAD)))

    def exchange(
        self, results: Mapping[Entry, Result], renew: Sequence[Entry], demand: Demand | None
    ) -> Exchanged:
        """In one commit: record results, renew leases, and lease a batch."""
        store, now = self._store, self._clock()
        until = now + self._deliveries.lease // MICROSECOND
        startable = demand and self._deliveries.startable(self._of_timers, demand.upto, now)
        if not (results or renew or (startable and startable.exist())):
            return Exchanged()  # An idle worker takes no lock.
        with store.locked(outbox.LOCK):
            ours = outbox.still_held(store, [*results, *renew])
            redone = self._record({entry: each for entry, each in results.items() if entry in ours})
            outbox.save(store, [entry._replace(due=until) for entry in renew if entry in ours])
            leased = self._lease(startable, demand, until) if demand and startable else []
        return Exchanged(leased, redone | {lane_of(entry) for entry in renew if entry not in ours})

    def tasks(self, leased: Sequence[Entry]) -> list[Task]:
        """The leased entries that can be delivered, with their events."""
        tasks = self._deliveries.tasks(leased)
        # If the log has gone back since the lease, other events have taken these positions.
        return tasks if outbox.still_held(self._store, leased[:1]) else []

    def _record(self, results: Mapping[Entry, Result]) -> set[str]:
        """Returns the lanes of the entries that run again. Those behind them do too, in order."""
        undone, redone = self._undone(results), set()
        done, kept = [], []
        for entry, result in results.items():
            for write in result.writes:
                write()
            if entry in undone:
                kept.append(entry._replace(lease=0, due=AT_ONCE, error=_LOST))
                redone.add(lane_of(entry))
            elif result.entry:
                kept.append(result.entry._replace(lease=0))
            elif lane_of(entry) in redone:
                kept.append(entry._replace(lease=0, due=AT_ONCE))
            else:
                done.append(entry)
        outbox.remove(self._store, done)
        outbox.save(self._store, kept)
        return redone

    def _undone(self, results: Mapping[Entry, Result]) -> set[Entry]:
        """The entries that were delivered, and of whose commits the log has since lost any."""
        made = {entry: result.receipts for entry, result in results.items() if result.receipts}
        commits = {commit for each in made.values() for commit in each.confirmed}
        lost = receipts.missing(self._store, commits)
        return {
            entry
            for entry, each in made.items()
            if not lost.isdisjoint(each.confirmed)
            # What is missing from a host's transaction twice, the handler itself has rolled back.
            or (entry.error != _LOST and not all(map(self._store.position_of, each.unconfirmed)))
        }

    def _lease(self, startable: Startable, demand: Demand, until: int) -> list[Entry]:
        batch = self._deliveries.fitting(self._choose(startable, demand))
        is_alone = len(batch) == demand.threads == 1
        ordinary, to_blame = Lease.new(is_to_blame=False), Lease.new(is_to_blame=True)
        leased = []
        for entry in batch:
            expired = Lease.of(entry)  # None, unless a worker died holding it
            attempts = entry.attempts + 1 if expired and expired.is_to_blame else entry.attempts
            lease = to_blame if is_alone or expired else ordinary
            leased.append(entry._replace(due=until, lease=lease.stored(), attempts=attempts))
        outbox.save(self._store, leased)
        return leased

    def _choose(self, startable: Startable, demand: Demand) -> list[Entry]:
        """The oldest entries if one batch takes them all, and else those of the next tenants."""
        if self._has_backlog:
            candidates = startable.by_tenant(after=self._last_tenant, most=_BATCH)
        else:
            candidates = startable.oldest(_BATCH)
        batch = self._first(candidates, demand)
        self._has_backlog = len(batch) < len(candidates) or len(candidates) == _BATCH
        return batch if self._has_backlog else sorted(batch, key=lambda e: (e.position, e.rank))

    def _first(self, candidates: list[Entry], demand: Demand) -> list[Entry]:
        """A share for each thread. A lane runs on one thread, and must have no gap.

        A suspect is an entry whose lease ran out, perhaps because it killed its worker. It takes a
        whole share, and a worker holds one at a time, so that the guilty one is found.
        """
        share = self.share()
        # While deliveries are quick, the threads that are busy now will soon be free too.
        room = share * demand.threads if share > 1 else max(1, demand.threads - len(demand.held))
        has_suspect = any(lease and lease.is_to_blame for lease in map(Lease.of, demand.held))
        closed_lanes = set(map(lane_of, demand.held))
        in_lane: dict[str, int] = defaultdict(int)
        batch = []
        for entry in candidates:
            lane, is_suspect = lane_of(entry), entry.lease != 0
            if lane in closed_lanes or in_lane[lane] >= share or (is_suspect and has_suspect):
                closed_lanes.add(lane)
                continue
            size = share if is_suspect else 1
            if size > room:
                break
            batch.append(entry)
            room -= size
            in_lane[lane] += size
            has_suspect |= is_suspect
        return batch
