"""Does the work that follows commits."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from erstwhile.domain.errors import StoreBusy, StoreUnavailable
from erstwhile.infrastructure import log
from erstwhile.infrastructure.store import Store
from erstwhile.infrastructure.watching import Watch
from erstwhile.projections.live import Live

logger = logging.getLogger("erstwhile")

Job = Callable[[], bool]
"""Does one bounded piece of work, and says whether there may be more."""

_IDLE = 1.0


class Worker:
    """Gives each job a turn, round after round. One that fails does not stop the others."""

    def __init__(self, store: Store, projections: Mapping[str, Live[Any]]) -> None:
        self._store, self._projections = store, projections
        self._reported: dict[str, str] = {}

    def _jobs(self, upto: int) -> dict[str, Job]:
        return {live.name: partial(live.step, upto) for live in self._projections.values()}

    def drain(self, stopped: Callable[[], bool] = lambda: False) -> list[Exception]:
        """Do whatever is due, and return what went wrong."""
        errors: dict[str, Exception] = {}
        jobs = self._jobs(log.position(self._store))
        while jobs and not stopped():
            for name, job in list(jobs.items()):
                try:
                    if not job():
                        del jobs[name]
                        self._reported.pop(name, None)
                except (StoreUnavailable, StoreBusy):
                    raise
                except Exception as error:
                    del jobs[name]
                    errors[name] = error
                    self._report(name, error)
        return list(errors.values())

    def run(self, watch: Watch) -> None:
        """Work until `watch` is stopped, waiting out a store that is away."""
        try:
            while not watch.stopped.is_set():
                try:
                    seen = log.position(self._store)
                    self.drain(watch.stopped.is_set)
                    self._reported.pop("the store", None)
                    watch.past(seen, _IDLE)
                except (StoreUnavailable, StoreBusy) as error:
                    self._report("the store", error)
                    watch.stopped.wait(_IDLE / 2)
        finally:
            watch.close()

    def _report(self, name: str, error: Exception) -> None:
        # A job that keeps failing in the same way is logged once.
        if self._reported.get(name) != str(error):
            self._reported[name] = str(error)
            logger.error("%s", error, exc_info=error.__cause__)
