"""The entries that one worker holds, from their lease to their recorded result."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from secrets import randbits
from time import monotonic

from erstwhile.domain.errors import StoreBusy, StoreError, StoreUnavailable
from erstwhile.domain.model.times import MICROSECOND
from erstwhile.infrastructure.store import leases, outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.leases import Startable
from erstwhile.infrastructure.store.rows import AT_ONCE, WAITING, Entry
from erstwhile.worker.choosing import SOON, Chooser
from erstwhile.worker.deliveries import Deliveries, Result, Task

logger = logging.getLogger("erstwhile")

# An entry that has not started by then is given back, and a result is recorded by then.
_PATIENCE = 0.4
_TICK = 0.1


class Hand:
    """Any number of threads may call `step`. Whichever finds nothing to start goes to the store.

    While they are all busy, a thread of its own renews the leases and gives back what cannot start.
    """

    def __init__(
        self,
        store: Store,
        clock: Callable[[], int],
        deliveries: Deliveries,
        chooser: Chooser,
        *,
        holds_timers: bool,
        threads: int = 1,
    ) -> None:
        self._store, self._clock = store, clock
        self._deliveries, self._chooser = deliveries, chooser
        self._holds_timers, self._threads = holds_timers, threads
        self._lease = deliveries.lease // MICROSECOND
        self._patience = min(_PATIENCE, deliveries.lease.total_seconds() / 4)

        self._changed = threading.Condition()  # It guards the next five.
        self._waiting: dict[Task, float] = {}  # in order, each with when it was leased
        self._running: dict[str, tuple[Task, float]] = {}  # by lane, each with when it began
        self._finished: dict[Entry, Result] = {}
        self._news = 0  # grows whenever the store may have more that can start
        self._is_closing = False

        self._talking = threading.Lock()  # It guards the store and the rest.
        self._nothing_at = -1  # the news at which the store last had nothing
        self._renewed_at = 0
        self._talked_at = monotonic()
        self._keeper: threading.Thread | None = None
        self._closed = threading.Event()

    def step(self, upto: int) -> bool:
        """Lease a little work and do it, and say whether there was any."""
        self.wake()
        if not self.deliver_one(upto):
            return False
        while task := self._start():
            self._run(task)
        return True

    def deliver_one(self, upto: int) -> bool:
        """Do one entry, if any can start."""
        task = self._start()
        if task is None:
            with self._talking:
                task = self._start()
                while task is None and self._nothing_at != (news := self._news):
                    if not self._talk(upto):
                        self._nothing_at = news
                    task = self._start()
        if task is not None:
            self._run(task)
        return task is not None

    def wake(self) -> None:
        """Note that the store may have more."""
        with self._changed:
            self._news += 1
            self._changed.notify()

    def rest(self, seconds: float, *, only_while_busy: bool = False) -> bool:
        """Wait until there may be more to do. False if, as asked, it did not wait."""
        with self._changed:
            has_news = self._nothing_at != self._news
            if only_while_busy and (self._is_closing or not (has_news or self._running)):
                self._changed.notify_all()
                return False
            if not has_news and not self._is_closing:
                self._changed.wait(seconds)
        return True

    def busy_for(self) -> float:
        """For how many seconds the longest running entry has run."""
        with self._changed:
            return max((monotonic() - began for _, began in self._running.values()), default=0)

    def stop(self) -> None:
        """Start nothing more."""
        with self._changed:
            self._is_closing = True
            self._changed.notify_all()

    def close(self) -> None:
        """Record what is done and give back the rest. If the store is away, the leases run out."""
        self.stop()
        self._closed.set()
        if self._keeper is not None:
            self._keeper.join()
        with self._talking, suppress(StoreError):
            self._talk(None)

    # Delivering

    def _start(self) -> Task | None:
        with self._changed:
            for task in () if self._is_closing else self._waiting:
                if task.lane not in self._running:
                    del self._waiting[task]
                    self._running[task.lane] = task, monotonic()
                    if self._threads > 1:
                        self._changed.notify()  # Another thread may find one too.
                    return task
        return None

    def _run(self, task: Task) -> None:
        result, began = None, monotonic()
        try:
            result = self._deliveries.deliver(task)
        finally:
            # Without a result the worker is dying, and the lease is left to run out.
            with self._changed:
                del self._running[task.lane]
                self._chooser.took(task.entry, monotonic() - began)
                if result is not None:
                    self._finished[task.entry] = result
                if result is None or _holds_up(result, task):
                    self._give_back(lambda other: other.lane == task.lane)
                if self._threads == 1 or all(each.lane != task.lane for each in self._waiting):
                    self._news += 1

    def _give_back(self, is_meant: Callable[[Task], bool]) -> None:
        for task in list(filter(is_meant, self._waiting)):
            del self._waiting[task]
            self._finished[task.entry] = Result(task.entry._replace(due=AT_ONCE))

    # Talking to the store

    def _talk(self, upto: int | None) -> bool:
        """In one commit: record results, renew leases, and lease more up to any position."""
        store, now = self._store, self._clock()
        with self._changed:
            late = monotonic() - (0 if self._is_closing else self._patience)
            lanes = {task.lane for task, leased_at in self._waiting.items() if leased_at <= late}
            self._give_back(lambda task: task.lane in lanes)
            finished = dict(self._finished)
            held = [task.entry for task in (*self._waiting, *dict(self._running.values()))]
            room = 0 if self._is_closing else self._room()
        to_renew = held if now - self._renewed_at > self._lease // 3 else []
        startable = None
        if upto is not None and room > SOON / 2:
            startable = self._deliveries.startable(self._holds_timers, upto, now)
        self._talked_at = monotonic()
        # An idle worker takes no lock.
        if not (finished or to_renew or (startable and startable.exist())):
            return False
        try:
            with store.locked(outbox.LOCK):
                ours = leases.still_held(store, [*finished, *to_renew])
                self._record({entry: each for entry, each in finished.items() if entry.key in ours})
                renewed = [entry for entry in to_renew if entry.key in ours]
                outbox.save(store, [entry._replace(due=now + self._lease) for entry in renewed])
                leased = self._lease_more(startable, room, held) if startable else []
        except (StoreBusy, StoreUnavailable):
            raise  # The results are recorded the next time.
        except StoreError:
            self._forget(finished)
            raise
        self._forget(finished)
        if to_renew or not held:
            self._renewed_at = now
        with self._changed:
            lost = {entry.lane for entry in to_renew if entry.key not in ours}
            self._give_back(lambda task: task.entry.lane in lost)
        return self._take_on(leased)

    def _room(self) -> float:
        """The seconds of work that could start soon."""
        late = monotonic() - SOON
        slow = [
            task
            for task, began in self._running.values()
            if began < late or self._chooser.cost(task.entry) >= SOON
        ]
        queued = sum(self._chooser.cost(task.entry) for task in self._waiting)
        return max(SOON, SOON * (self._threads - len(slow)) - queued)

    def _record(self, results: dict[Entry, Result]) -> None:
        for result in results.values():
            for write in result.writes:
                write()
        outbox.remove(self._store, [entry for entry, each in results.items() if each.entry is None])
        kept = [each.entry._replace(lease=0) for each in results.values() if each.entry]
        outbox.save(self._store, kept)

    def _forget(self, recorded: dict[Entry, Result]) -> None:
        with self._changed:
            for entry in recorded:
                del self._finished[entry]

    def _lease_more(self, startable: Startable, room: float, held: list[Entry]) -> list[Entry]:
        """An odd token marks an entry that is to blame if its lease runs out."""
        takes_suspect = not any(entry.lease % 2 for entry in held)
        chosen = self._chooser.choose(startable, room, takes_suspect=takes_suspect)
        in_hand = {entry.key for entry in held}
        chosen = self._deliveries.fitting([entry for entry in chosen if entry.key not in in_hand])
        token, is_alone = 2 * randbits(60) + 2, len(chosen) == self._threads == 1
        leased = [
            entry._replace(
                due=startable.now + self._lease,
                lease=token + (is_alone or entry.lease != 0),
                attempts=entry.attempts + entry.lease % 2,
            )
            for entry in chosen
        ]
        outbox.save(self._store, leased)
        return leased

    def _take_on(self, leased: list[Entry]) -> bool:
        tasks: list[Task] = []
        try:
            read = self._deliveries.tasks(leased)
            # If the log has gone back since the lease, other events have taken these positions.
            tasks = read if leases.still_held(self._store, leased[:1]) else []
        finally:
            with self._changed:
                self._waiting |= dict.fromkeys(tasks, monotonic())
                for entry in set(leased) - {task.entry for task in tasks}:
                    self._finished[entry] = Result(entry._replace(due=AT_ONCE))
        # Another connection could not see the leases of a transaction that is still open.
        if tasks and self._keeper is None and not self._store.in_transaction():
            self._keeper = threading.Thread(target=self._keep, name="erstwhile-leases", daemon=True)
            self._keeper.start()
        return bool(tasks)

    def _keep(self) -> None:
        while not self._closed.wait(min(_TICK, self._patience)):
            is_empty = not (self._waiting or self._running or self._finished)
            if is_empty or monotonic() - self._talked_at < self._patience / 2:
                continue
            try:
                with self._talking:
                    had_results = bool(self._finished)
                    self._talk(None)
                if had_results:
                    self.wake()
            except Exception as error:
                logger.warning("leases could not be renewed: %s", error)


def _holds_up(result: Result, task: Task) -> bool:
    after = result.entry
    return after is not None and after.status == WAITING and after.lane == task.entry.lane
