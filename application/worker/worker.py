"""Does the work that follows commits."""

import threading
import time
from asyncio.exceptions import CancelledError
from collections.abc import Callable
from typing import Self

from erstwhile.domain.errors import (
    ErstwhileError,
    StoreBusy,
    StoreError,
    StoreUnavailable,
    described,
)
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.watching import Watch
from erstwhile.runtime.ambient import Ambient
from erstwhile.worker.failures import Failures

Job = Callable[[int], bool]
"""Does one bounded piece of work up to a position, and says whether there may be more."""

_STORE = "the store"
_IDLE = 1.0
_AFTER_FAILURE = 5.0
_PASSES = 100


class Worker:
    """Gives each job a turn, round after round. One that fails does not stop the others."""

    def __init__(self, store: Store, ambient: Ambient) -> None:
        self._store, self._ambient = store, ambient
        self._jobs: dict[str, Job] = {}
        self._pauses: dict[str, float] = {}
        self._threads: list[WorkerThread] = []
        self.failures = Failures(store, ambient)

    def add(self, name: str, job: Job, pause: float = 0) -> None:
        """Add a job. One that no commit makes urgent rests `pause` seconds when it has no work."""
        self._jobs[name], self._pauses[name] = job, pause

    def start_thread(self) -> "WorkerThread":
        """Work on a thread of this process."""
        self._threads.append(thread := WorkerThread(self, self.watch()))
        return thread

    def stop_threads(self) -> None:
        """Stop every thread that was started."""
        for thread in self._threads:
            thread.stop()

    def watch(self) -> Watch:
        """What `run` waits on, and is stopped by."""
        return self._store.watch()

    def drain(self) -> list[Exception]:
        """Do what is due, and what that makes due, and return what went wrong."""
        errors: dict[str, Exception] = {}
        upto = -1
        self.failures.reread(at_once=True)
        # Bounded, so that it returns even while others keep writing.
        for _ in range(_PASSES):
            before, upto = upto, log.position(self._store)
            if upto == before:
                break
            while self._round(upto, errors, {}):
                pass
        self.failures.succeeded(_STORE)
        return list(errors.values())

    def run(self, watch: Watch) -> None:
        """Work until `watch` is stopped, waiting out a store that is away."""
        resting: dict[str, float] = {}
        try:
            while not watch.stopped.is_set():
                try:
                    seen = log.position(self._store)
                    self.failures.reread()
                    if not self._round(seen, {}, resting):
                        watch.past(seen, _IDLE)
                    self.failures.succeeded(_STORE)
                except StoreError as error:
                    self.failures.failed(_STORE, error)
                    watch.stopped.wait(_IDLE / 2)
        finally:
            watch.close()

    def _round(self, upto: int, errors: dict[str, Exception], resting: dict[str, float]) -> bool:
        busy = False
        with self._ambient.detached():
            for name, job in list(self._jobs.items()):
                if name in errors or time.monotonic() < resting.get(name, 0):
                    continue
                try:
                    more = job(upto)
                except (StoreUnavailable, StoreBusy):
                    raise
                except (Exception, SystemExit, CancelledError) as raised:
                    # The application's code must not be able to end a worker's thread unseen.
                    error = (
                        raised
                        if isinstance(raised, Exception)
                        else ErstwhileError(described(raised))
                    )
                    errors[name], resting[name] = error, time.monotonic() + _AFTER_FAILURE
                    self.failures.failed(name, error)
                else:
                    busy |= more
                    resting[name] = 0 if more else time.monotonic() + self._pauses[name]
                    self.failures.succeeded(name)
        return busy


class WorkerThread:
    """The worker, on a thread of this process. Leaving its `with` block stops it."""

    def __init__(self, worker: Worker, watch: Watch) -> None:
        self._watch = watch
        self._thread = threading.Thread(
            target=worker.run, args=[watch], name="erstwhile-worker", daemon=True
        )
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        """Finish the batch in hand, and end."""
        self._watch.stopped.set()
        if self._thread is not threading.current_thread():
            self._thread.join()
