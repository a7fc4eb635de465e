"""Does the work that follows commits."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Self

from erstwhile.domain.errors import LimitExceeded, StoreError
from erstwhile.domain.model.identity import count
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.watching import Watch
from erstwhile.runtime.call_context import CallContext
from erstwhile.worker.deliveries import Deliveries
from erstwhile.worker.jobs import Failures, Job, JobRunner, ScheduledJob
from erstwhile.worker.leasing import Leaser
from erstwhile.worker.pool import DeliveryPool
from erstwhile.worker.timers import Timers

_STORE, _DUE_TIMERS, _OUTBOX = "the store", "due timers", "outbox"
_MOST_THREADS = 1000
_IDLE = 1.0
_PASSES = 100

# On a worker's own threads, what stops that worker. They cannot wait for it to end.
_OWN_STOP: ContextVar[threading.Event | None] = ContextVar("erstwhile.worker", default=None)


class Worker:
    """One engine's jobs. Any number of calls may work on them at once."""

    def __init__(
        self, store: Store, call_context: CallContext, deliveries: Deliveries, timers: Timers
    ) -> None:
        self._store, self._call_context, self._deliveries = store, call_context, deliveries
        self._timers = timers
        self._jobs: dict[str, ScheduledJob] = {}
        self._timer_leaser = Leaser(store, call_context.now, deliveries, of_timers=True)
        self._effect_leaser = Leaser(store, call_context.now, deliveries, of_timers=False)
        self._threads: list[WorkerThread] = []
        self.failures = Failures(store, call_context)

    def add(self, name: str, job: Job, pause: float = 0) -> None:
        """Add a job. One that no commit makes urgent rests `pause` seconds when it has no work."""
        self._jobs[name] = ScheduledJob(job, pause)

    def drain(self, concurrency: int = 1) -> list[Exception]:
        """Do what is due, and what that makes due, and return what went wrong."""
        log.flush(self._store)
        # Other threads would not be in a host's transaction.
        threads = 0 if _checked(concurrency) == 1 or self._store.is_joined() else concurrency
        runner = JobRunner(self._call_context, self.failures, rests=False)
        catching_up = self._timers.catching_up()
        self.failures.reread(at_once=True)
        with self._pools(threads, _Threads(self._call_context, threading.Event())) as (
            timers,
            effects,
        ):
            jobs = self._jobs | {
                _DUE_TIMERS: ScheduledJob(partial(timers.step, waits_for_slow=True)),
                _OUTBOX: ScheduledJob(partial(effects.step, waits_for_slow=True)),
            }
            upto, passes = -1, 0
            # Bounded, so that it returns even while others keep writing. Overdue timers do end.
            while passes < _PASSES:
                before, upto, steps = upto, log.position(self._store), catching_up.steps
                if upto == before:
                    break
                while runner.run(jobs, upto):
                    pass
                passes += catching_up.steps == steps
        self.failures.succeeded(_STORE)
        return list(runner.errors.values())

    def run(self, watch: Watch, concurrency: int = 1) -> None:
        """Work until `watch` is stopped, waiting out a store that is away."""
        runner = JobRunner(self._call_context, self.failures, rests=True)
        threads, is_serial = _Threads(self._call_context, watch.stopped), _checked(concurrency) == 1
        _OWN_STOP.set(watch.stopped)
        with closing(watch), self._pools(concurrency, threads) as (timers, effects):
            deliveries = {
                _DUE_TIMERS: ScheduledJob(partial(timers.step, waits_for_slow=is_serial)),
                _OUTBOX: ScheduledJob(partial(effects.step, waits_for_slow=False)),
            }
            if not is_serial:
                effects.lease_unasked()
            while not watch.stopped.is_set():
                try:
                    seen = log.position(self._store)
                    self.failures.reread()
                    if not runner.run(self._jobs | deliveries, seen):
                        watch.past(seen, _IDLE)
                    self.failures.succeeded(_STORE)
                except StoreError as error:
                    self.failures.failed(_STORE, error)
                    watch.stopped.wait(_IDLE / 2)

    @contextmanager
    def _pools(self, size: int, threads: "_Threads") -> Iterator[tuple[DeliveryPool, DeliveryPool]]:
        """One for timers and one for all else, so that no effect makes a timer late."""
        pool = partial(
            DeliveryPool,
            self._store,
            self._call_context.now,
            self._deliveries,
            self.failures,
            start_thread=threads.start,
            stopped=threads.stopped,
        )
        with (
            closing(pool(self._timer_leaser, size=min(size, 1))) as timers,
            closing(pool(self._effect_leaser, size=size)) as effects,
        ):
            yield timers, effects
        if threads.fatal:
            raise threads.fatal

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


class _Threads:
    """Starts the threads of one `drain` or `run`. What kills one of them stops them all."""

    def __init__(self, call_context: CallContext, stopped: threading.Event) -> None:
        self._call_context, self.stopped = call_context, stopped
        self.fatal: BaseException | None = None

    def start(self, work: Callable[[], None]) -> threading.Thread:
        def run() -> None:
            _OWN_STOP.set(self.stopped)
            try:
                with self._call_context.detached():
                    work()
            except BaseException as error:
                self.fatal = error
                self.stopped.set()

        thread = threading.Thread(target=run, name="erstwhile-worker", daemon=True)
        thread.start()
        return thread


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
        if _OWN_STOP.get() is not self._watch.stopped:
            self._thread.join()
