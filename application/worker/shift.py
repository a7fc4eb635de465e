"""One spell of work, and the threads that do it.

With one thread, deliveries take turns with the other jobs, so the application's code runs one piece
at a time. Only while a delivery is slow does a stand-in keep those jobs going. With more threads,
deliveries have them to themselves.
"""

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.watching import Watch
from erstwhile.runtime.ambient import Ambient
from erstwhile.worker.hand import Hand
from erstwhile.worker.rounds import Duty, Rounds
from erstwhile.worker.timers import CatchingUp

_STORE, _OUTBOX = "the store", "outbox"
_IDLE = 1.0
_SLOW = 0.25
_PASSES = 100
_EVERY_POSITION = 2**62
_own = threading.local()


def is_on_shift(watch: Watch) -> bool:
    """Whether this thread belongs to the shift that `watch` stops, and so cannot wait for it."""
    return getattr(_own, "watch", None) is watch


class Shift:
    """It is used once, through `drain` or `run`, and then closed."""

    def __init__(
        self,
        store: Store,
        ambient: Ambient,
        rounds: Rounds,
        jobs: Mapping[str, Duty],
        timers: Hand,
        effects: Hand,
        threads: int,
    ) -> None:
        self._store, self._ambient, self._rounds, self._jobs = store, ambient, rounds, jobs
        self._timers, self._effects, self._threads = timers, effects, threads
        self._failures = rounds.failures
        self._doing_jobs = threading.Lock()
        self._stopped = threading.Event()
        self._started: list[threading.Thread] = []
        self._fatal: list[BaseException] = []

    def close(self) -> None:
        """Wait for the deliveries that have begun, and give back the others."""
        self._stopped.set()
        self._effects.stop()
        self._join()
        self._timers.close()
        self._effects.close()

    def _other_jobs(self, upto: int) -> bool:
        with self._doing_jobs:
            return self._rounds.run({**self._jobs, "due timers": Duty(self._timers.step)}, upto)

    def _start(self, work: Callable[[], object], watch: Watch | None = None) -> None:
        def run() -> None:
            _own.watch = watch
            try:
                work()
            except BaseException as error:
                self._fatal.append(error)
                self._stopped.set()
                self._effects.stop()

        self._started.append(threading.Thread(target=run, name="erstwhile-worker", daemon=True))
        self._started[-1].start()

    def _join(self) -> None:
        while self._started:
            self._started.pop().join()

    # Until nothing is due

    def drain(self, catching_up: CatchingUp) -> list[Exception]:
        """Do what is due, and return what went wrong."""
        self._failures.reread(at_once=True)
        deliver = self._effects.step if self._threads == 1 else self._deliver_together
        upto, passes = -1, 0
        # Bounded, so that it returns even while others keep writing. Overdue timers come to an end.
        while passes < _PASSES:
            before, upto, steps = upto, log.position(self._store), catching_up.steps
            if upto == before:
                break
            while self._other_jobs(upto) | self._rounds.run({_OUTBOX: Duty(deliver)}, upto):
                pass
            passes += catching_up.steps == steps
        self._failures.succeeded(_STORE)
        return list(self._rounds.errors.values())

    def _deliver_together(self, upto: int) -> bool:
        effects, delivered = self._effects, threading.Event()

        def deliver() -> None:
            with self._ambient.detached():
                while True:
                    if effects.deliver_one(upto):
                        delivered.set()
                    elif not effects.rest(_SLOW, only_while_busy=True):
                        return

        effects.wake()
        for _ in range(self._threads):
            self._start(deliver)
        self._join()
        if self._fatal:
            raise self._fatal.pop()
        return delivered.is_set()

    # Until it is stopped

    def run(self, watch: Watch) -> None:
        """Work until `watch` is stopped."""
        _own.watch, self._stopped, self._rounds.rests = watch, watch.stopped, True
        if self._threads == 1:
            self._start(self._stand_in, watch)
        else:
            for _ in range(self._threads):
                self._start(self._keep_delivering, watch)
        while not self._stopped.is_set():
            try:
                seen = log.position(self._store)
                self._failures.reread()
                self._effects.wake()
                is_busy = self._other_jobs(seen)
                if self._threads == 1:
                    is_busy |= self._rounds.run({_OUTBOX: Duty(self._effects.step)}, seen)
                if not is_busy:
                    watch.past(seen, _IDLE)
                self._failures.succeeded(_STORE)
            except StoreError as error:
                self._failures.failed(_STORE, error)
                self._stopped.wait(_IDLE / 2)
        if self._fatal:
            raise self._fatal.pop()

    def _stand_in(self) -> None:
        is_busy = False
        while not self._stopped.wait(0 if is_busy else _SLOW):
            is_busy = False
            if self._effects.busy_for() > _SLOW:
                with suppress(StoreError):  # The first thread will meet it too, and report it.
                    is_busy = self._other_jobs(log.position(self._store))

    def _keep_delivering(self) -> None:
        duties = {_OUTBOX: Duty(self._effects.deliver_one)}
        while not self._stopped.is_set():
            try:
                if not self._rounds.run(duties, _EVERY_POSITION):
                    self._effects.rest(_IDLE)
                    if _OUTBOX in self._rounds.errors:
                        self._stopped.wait(_SLOW)
            except StoreError as error:
                self._failures.failed(_STORE, error)
                self._stopped.wait(_IDLE / 2)
