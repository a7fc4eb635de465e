"""Runs leased entries on a pool of threads, and looks after their leases meanwhile."""

import logging
import threading
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

from erstwhile.domain.errors import StoreBusy, StoreError, StoreUnavailable
from erstwhile.domain.model.times import MICROSECOND
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import AT_ONCE, WAITING, Entry
from erstwhile.worker.deliveries import Deliveries, Result, Task, lane_of
from erstwhile.worker.jobs import Failures
from erstwhile.worker.leasing import Demand, Leaser

logger = logging.getLogger("erstwhile")

_SLOW = 0.25
_RENEWALS = 10
_HUNG = f"it had not ended after {_RENEWALS} renewals of its lease"
# An entry that has not started by then is given back, and a result is recorded by then.
_PATIENCE = 0.4
_UNASKED_AFTER = 1.5
_REPORT_HANGS_EVERY = 10.0
_EVERY_POSITION = 2**62


@dataclass(eq=False, slots=True)
class _Held:
    """A task, and how its lease stands. Times that are floats are of the monotonic clock."""

    task: Task
    since: float  # when it was leased, and later when it was started
    renew_at: int
    renewals: int = 0
    awaits_renewal: bool = False
    is_void: bool = False
    thread: threading.Thread | None = None


class DeliveryPool:
    """Its threads only deliver. With none, `step` delivers on the thread that calls it.

    One more thread, the keeper, goes to the store whenever no `step` does. The standard library's
    pool will not do, since a process cannot end while one of its threads hangs.
    """

    def __init__(
        self,
        store: Store,
        clock: Callable[[], int],
        deliveries: Deliveries,
        failures: Failures,
        leaser: Leaser,
        *,
        size: int,
        start_thread: Callable[[Callable[[], None]], threading.Thread],
        stopped: threading.Event,
    ) -> None:
        self._store, self._clock, self._deliveries = store, clock, deliveries
        self._leaser, self._failures = leaser, failures
        self._size, self._start_thread, self._stopped = size, start_thread, stopped
        self._half_a_lease = deliveries.lease // MICROSECOND // 2
        self._patience = min(_PATIENCE, deliveries.lease.total_seconds() / 4)
        self._tick = self._patience / 4

        lock = threading.Lock()  # It guards this group.
        self._has_tasks, self._ran_dry = threading.Condition(lock), threading.Condition(lock)
        self._waiting: list[_Held] = []
        self._running: dict[str, _Held] = {}  # by lane
        self._results: dict[Entry, Result] = {}
        self._hung: dict[_Held, int] = {}  # each with when it was given up
        self._upto = self._finished = 0
        self._is_attended = False  # by a `step`, whose caller will ask for the next batch
        self._wants_more = False  # from the keeper
        self._leases_unasked = self._is_closed = False

        self._exchanging = threading.Lock()  # It guards the store and the rest.
        self._exchanged_at = self._stepped_at = self._report_hangs_at = 0.0
        self._threads: set[threading.Thread] = set()
        self._keeper: threading.Thread | None = None

    def step(self, upto: int, *, waits_for_slow: bool) -> bool:
        """Lease a batch, wait for it as long as that is useful, and say if there may be more."""
        with self._ran_dry:
            self._upto, self._is_attended = upto, self._size <= 1
            self._stepped_at, finished_before = monotonic(), self._finished
        try:
            has_leased = self._exchange(leases=True)
            while not self._size and (held := self._next(waits=False)):
                self._run(held)
        except BaseException:
            self._is_attended = False
            raise
        with self._ran_dry:
            while self._is_busy() and (waits_for_slow or self._is_worth_waiting()):
                self._ran_dry.wait(self._tick)
            self._is_attended = False
            return has_leased or self._finished > finished_before

    def lease_unasked(self) -> None:
        """Look for new work now and then, even if whoever calls `step` is held up."""
        self._leases_unasked = True
        self._keeper = self._start_thread(self._keep)

    def _is_busy(self) -> bool:
        has_more = self._waiting or self._wants_more
        return bool(self._running or (has_more and not self._stopped.is_set()))

    def _is_worth_waiting(self) -> bool:
        """With one thread, the application's code runs one piece at a time unless that is slow."""
        began = min((held.since for held in self._running.values()), default=monotonic())
        return self._size == 1 and monotonic() - began < _SLOW

    def close(self) -> None:
        """Stop: wait for what has begun, record that, and give back the rest."""
        self._stopped.set()
        with self._ran_dry:
            while self._running:
                self._ran_dry.wait(self._tick)
            self._is_closed = True
            self._has_tasks.notify_all()
            self._ran_dry.notify_all()
        if self._keeper is not None:
            self._keeper.join()
        self._give_back({held.task.lane for held in self._waiting})
        with suppress(StoreError):  # The leases then run out.
            self._exchange(leases=False)
        for thread in self._threads:
            thread.join()

    # Delivering

    def _serve(self) -> None:
        while held := self._next(waits=True):
            if not self._run(held):
                return  # Another thread has taken this one's place.

    def _next(self, *, waits: bool) -> _Held | None:
        with self._has_tasks:
            while not self._stopped.is_set():
                if held := self._startable():
                    self._waiting.remove(held)
                    self._running[held.task.lane] = held
                    held.since, held.thread = monotonic(), threading.current_thread()
                    self._leaser.started(held.task.entry)
                    if self._is_running_low():
                        self._wants_more = True
                        self._ran_dry.notify_all()
                    return held
                if not waits:
                    break
                if self._size > 1:  # Another thread may have taken what this one saw waiting.
                    self._wants_more = True
                    self._ran_dry.notify_all()
                self._has_tasks.wait()
        return None

    def _startable(self) -> _Held | None:
        for held in self._waiting:
            if held.task.lane not in self._running:
                return held
        return None

    def _run(self, held: _Held) -> bool:
        """Deliver, and say whether that ended before it was given up."""
        result = None
        try:
            result = self._deliveries.deliver(held.task)
        finally:
            with self._ran_dry:
                is_in_time = self._hung.pop(held, None) is None
                if is_in_time:
                    self._finish(held, result)
        if not is_in_time:
            self._failures.has_returned(held.task.entry.handler)
            self._report_hangs_at = 0  # Another call of that handler may still hang.
        return is_in_time

    def _finish(self, held: _Held, result: Result | None) -> None:
        """Without a result the worker is dying, and the lease is left to run out."""
        task = held.task
        del self._running[task.lane]
        self._finished += 1
        self._leaser.took(monotonic() - held.since)
        if result is not None:
            self._results[task.entry] = _untried(task.entry) if held.is_void else result
        if result is None or _holds_up(result, task):
            self._give_back({task.lane})
        if self._startable() is None:
            self._wants_more = not self._is_attended
            self._ran_dry.notify_all()

    def _give_back(self, lanes: Collection[str]) -> None:
        for held in self._waiting:
            if held.task.lane in lanes:
                self._results[held.task.entry] = _untried(held.task.entry)
        self._waiting = [held for held in self._waiting if held.task.lane not in lanes]

    def _begin_anew(self, lanes: Collection[str]) -> None:
        """What has run in these lanes, or is running, may be out of order and does not count."""
        self._give_back(lanes)
        self._results |= {each: _untried(each) for each in self._results if lane_of(each) in lanes}
        for lane, held in self._running.items():
            held.is_void |= lane in lanes

    # Going to the store

    def _exchange(self, *, leases: bool) -> bool:
        """Record and renew what is due, and perhaps lease a batch. Says whether it has leased."""
        with self._exchanging:
            self._exchanged_at = now = monotonic()
            with self._ran_dry:
                overdue = (held for held in self._waiting if now - held.since >= self._patience)
                self._give_back({held.task.lane for held in overdue})
                results, renewing = dict(self._results), self._due_for_renewal()
                demand = self._demand() if leases else None
                self._wants_more &= not leases
            is_kept = False
            try:
                renew = [held.task.entry for held in renewing]
                leased, broken_lanes = self._leaser.exchange(results, renew, demand)
            except (StoreBusy, StoreUnavailable):
                is_kept = True  # The results are recorded the next time.
                raise
            finally:
                with self._ran_dry:
                    for entry in () if is_kept else results:
                        del self._results[entry]
            with self._ran_dry:
                for held in renewing:
                    held.awaits_renewal = False
                self._begin_anew(broken_lanes)
            return bool(leased) and self._take_on(leased)

    def _due_for_renewal(self) -> list[_Held]:
        """Renewals count even if the store is away, so that a hung call is always given up."""
        now = self._clock()
        for held in self._all_held():
            if now >= held.renew_at:
                held.renew_at, held.awaits_renewal = now + self._half_a_lease, True
                held.renewals += 1
        for held in list(self._running.values()):
            if held.renewals > _RENEWALS:
                self._give_up(held, now)
        return [held for held in self._all_held() if held.awaits_renewal]

    def _give_up(self, held: _Held, now: int) -> None:
        """Nothing can interrupt the call. It counts as failed, and its thread is written off."""
        self._hung[held], self._report_hangs_at = now, 0
        self._threads -= {held.thread}
        held.task.receipts.leave_other_threads()
        self._finish(held, Result(self._deliveries.failed(held.task.entry, _HUNG)))

    def _all_held(self) -> list[_Held]:
        return [*self._running.values(), *self._waiting]

    def _demand(self) -> Demand | None:
        """A pool asks for more once it has a thread with no lane to work on, or soon will."""
        tasks, threads = [held.task for held in self._all_held()], max(1, self._size)
        has_idle_thread = len({task.lane for task in tasks}) < threads
        if self._stopped.is_set() or not (has_idle_thread or self._is_running_low()):
            return None
        return Demand(self._upto, threads, held=[task.entry for task in tasks])

    def _is_running_low(self) -> bool:
        """Whether several threads will soon all be free, and would then wait for the store."""
        if self._size <= 1 or self._waiting or self._leaser.share() == 1:
            return False
        return any(monotonic() - held.since < _SLOW for held in self._running.values())

    def _take_on(self, leased: Sequence[Entry]) -> bool:
        tasks: list[Task] = []
        renew_at = leased[0].due - self._half_a_lease
        try:
            tasks = self._leaser.tasks(leased)
        finally:
            with self._has_tasks:
                self._waiting += [_Held(task, monotonic(), renew_at) for task in tasks]
                if len(tasks) < len(leased):
                    unread = set(leased) - {task.entry for task in tasks}
                    self._results |= {entry: _untried(entry) for entry in unread}
                needed = min(self._size, len(self._all_held()))
                self._has_tasks.notify_all()
                if tasks and self._size > 1:
                    # It wants more only if a few long lanes have filled the batch.
                    self._wants_more = self._demand() is not None
                    self._ran_dry.notify_all()
        while len(self._threads) < needed:
            self._threads.add(self._start_thread(self._serve))
        # Another connection could not see the leases of a transaction that is still open.
        if self._keeper is None and not self._store.in_transaction():
            self._keeper = self._start_thread(self._keep)
        return bool(tasks)

    def _keep(self) -> None:
        while not self._is_closed:
            try:
                self._keep_once()
            except Exception as error:
                logger.warning("leases could not be taken or renewed: %s", error)

    def _keep_once(self) -> None:
        with self._ran_dry:
            self._ran_dry.wait_for(lambda: self._wants_more or self._is_closed, self._tick)
            if self._leases_unasked and monotonic() - self._stepped_at > _UNASKED_AFTER:
                self._upto, self._stepped_at, self._wants_more = _EVERY_POSITION, monotonic(), True
            leases, holds_any = self._wants_more, self._running or self._waiting or self._results
        if leases or (holds_any and monotonic() - self._exchanged_at >= self._patience / 2):
            self._exchange(leases=leases)
            with self._ran_dry:
                self._ran_dry.notify_all()  # A `step` may be waiting to hear that there is no more.
        if self._hung and monotonic() >= self._report_hangs_at:
            self._report_hangs_at = monotonic() + _REPORT_HANGS_EVERY
            for held, since in self._hung.copy().items():
                entry = held.task.entry
                problem = f"its call for position {entry.position} hangs, and has lost its lease"
                self._failures.hangs(entry.handler, problem, since)


def _untried(entry: Entry) -> Result:
    return Result(entry._replace(due=AT_ONCE))


def _holds_up(result: Result, task: Task) -> bool:
    after = result.entry
    return after is not None and after.status == WAITING and after.lane == task.entry.lane
