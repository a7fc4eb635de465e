"""Does the work that follows commits."""

import threading
from contextlib import closing
from typing import Self

from erstwhile.domain.errors import LimitExceeded
from erstwhile.domain.model.text import count
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.watching import Watch
from erstwhile.runtime.ambient import Ambient
from erstwhile.worker.choosing import Chooser
from erstwhile.worker.deliveries import Deliveries
from erstwhile.worker.failures import Failures
from erstwhile.worker.hand import Hand
from erstwhile.worker.rounds import Duty, Job, Rounds
from erstwhile.worker.shift import Shift, is_on_shift
from erstwhile.worker.timers import Timers

_MOST_THREADS = 1000


class Worker:
    """One engine's jobs. Any number of shifts may work on them at once."""

    def __init__(
        self, store: Store, ambient: Ambient, deliveries: Deliveries, timers: Timers
    ) -> None:
        self._store, self._ambient, self._deliveries = store, ambient, deliveries
        self._timers = timers
        self._jobs: dict[str, Duty] = {}
        self._choosers = {holds_timers: Chooser() for holds_timers in (True, False)}
        self._threads: list[WorkerThread] = []
        self.failures = Failures(store, ambient)

    def add(self, name: str, job: Job, pause: float = 0) -> None:
        """Add a job. One that no commit makes urgent rests `pause` seconds when it has no work."""
        self._jobs[name] = Duty(job, pause)

    def drain(self, concurrency: int = 1) -> list[Exception]:
        """Do what is due, and what that makes due, and return what went wrong."""
        self._store.staging.place()
        if _checked(concurrency) > 1 and self._store.is_joined():
            concurrency = 1  # Other threads would not be in the host's transaction.
        with closing(self._shift(concurrency)) as shift:
            return shift.drain(self._timers.catching_up())

    def run(self, watch: Watch, concurrency: int = 1) -> None:
        """Work until `watch` is stopped, waiting out a store that is away."""
        with closing(watch), closing(self._shift(concurrency)) as shift:
            shift.run(watch)

    def watch(self) -> Watch:
        """What `run` waits on, and is stopped by."""
        return self._store.watch()

    def start_thread(self, concurrency: int = 1) -> "WorkerThread":
        """Work on a thread of this process."""
        self._threads.append(thread := WorkerThread(self, self.watch(), _checked(concurrency)))
        return thread

    def stop_threads(self) -> None:
        """Stop every thread that was started."""
        for thread in self._threads:
            thread.stop()

    def _shift(self, concurrency: int) -> Shift:
        def hand(*, holds_timers: bool, threads: int) -> Hand:
            parts = (self._store, self._ambient.now, self._deliveries, self._choosers[holds_timers])
            return Hand(*parts, holds_timers=holds_timers, threads=threads)

        threads = _checked(concurrency)
        timers, effects = (
            hand(holds_timers=True, threads=1),
            hand(holds_timers=False, threads=threads),
        )
        rounds = Rounds(self._ambient, self.failures)
        return Shift(self._store, self._ambient, rounds, self._jobs, timers, effects, threads)


def _checked(concurrency: int) -> int:
    if count("concurrency", concurrency, least=1) > _MOST_THREADS:
        raise LimitExceeded(f"concurrency may be at most {_MOST_THREADS:,}")
    return concurrency


class WorkerThread:
    """The worker, on a thread of this process. Leaving its `with` block stops it."""

    def __init__(self, worker: Worker, watch: Watch, concurrency: int) -> None:
        self._watch = watch
        self._thread = threading.Thread(
            target=worker.run, args=[watch, concurrency], name="erstwhile-worker", daemon=True
        )
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        """Finish the deliveries that have begun, and end."""
        self._watch.stopped.set()
        if not is_on_shift(self._watch):
            self._thread.join()
