"""The worker's jobs. Why one has stopped is kept in the store, for `status` in any process."""

import logging
from asyncio.exceptions import CancelledError
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from math import inf
from time import monotonic, time
from typing import NamedTuple

import orjson

from erstwhile.domain.errors import (
    ErstwhileError,
    LogRewound,
    StoreBusy,
    StoreError,
    StoreUnavailable,
    described,
)
from erstwhile.domain.model.times import from_micros, to_micros
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.runtime.call_context import CallContext

logger = logging.getLogger("erstwhile")

_NOTE = "failure of "
_REREAD_EVERY = 5.0
_AFTER_FAILURE = 5.0
_HANG_SHOWN_FOR = 60.0

Job = Callable[[int], bool]
"""Does one bounded piece of work up to a position, and says whether there may be more."""


class ScheduledJob(NamedTuple):
    """A job, and for how many seconds it rests when it has no work."""

    job: Job
    pause: float = 0


@dataclass(frozen=True)
class JobFailure:
    """One of the worker's jobs failed at its last turn, and has done so `since` then."""

    job: str
    error: str
    since: datetime


class _Note(NamedTuple):
    error: str
    since: int
    until: float = inf  # in real seconds, since it is about a process


class Failures:
    """A failure stands until any worker has done that job without one."""

    def __init__(self, store: Store, call_context: CallContext) -> None:
        self._store, self._call_context = store, call_context
        self._own: dict[str, JobFailure] = {}  # The store may be unable to take a note.
        self._noted: set[str] = set()
        self._reread_at = 0.0

    def all(self) -> list[JobFailure]:
        """By the job's name."""
        return [failure for _, failure in sorted((self._own | self._stored()).items())]

    def _stored(self) -> dict[str, JobFailure]:
        found = {}
        for job, note in self._store.settings(_NOTE).items():
            error, since, until = _Note(*orjson.loads(note))
            if time() < until:
                found[job] = JobFailure(job, error, from_micros(since))
        return found

    def reread(self, *, at_once: bool = False) -> None:
        """Learn now and then which failures other workers have noted or cleared."""
        if at_once or monotonic() >= self._reread_at:
            self._noted = set(self._store.settings(_NOTE))
            self._reread_at = monotonic() + _REREAD_EVERY

    def failed(self, job: str, error: BaseException) -> None:
        """A job that keeps failing in the same way is logged once."""
        problem, known, now = described(error), self._own.get(job), self._call_context.now()
        if known is None or known.error != problem:
            logger.error("%s: %s", job, problem, exc_info=error.__cause__)
            self._own[job] = JobFailure(job, problem, known.since if known else from_micros(now))
            self._noted.discard(job)
        if job not in self._noted:
            self._write(job, packed([problem, to_micros(self._own[job].since)]))

    def succeeded(self, job: str) -> None:
        """Clear any failure of a job."""
        self._own.pop(job, None)
        if job in self._noted:
            self._write(job, None)

    def hangs(self, job: str, problem: str, since: int) -> None:
        """Note a call that has not returned. The note lapses unless it is repeated.

        So it outlives neither the call nor its process, however that ends.
        """
        self._own[job] = JobFailure(job, problem, from_micros(since))
        self._write(job, packed(_Note(problem, since, until=time() + _HANG_SHOWN_FOR)))

    def has_returned(self, job: str) -> None:
        """Clear what `hangs` has noted."""
        self._own.pop(job, None)
        self._write(job, None)

    def forget_texts(self, instead: str) -> None:
        """In a transaction, take out what the errors say, since that can quote a record."""
        for job, note in self._store.settings(_NOTE).items():
            kept = [instead if isinstance(each, str) else each for each in orjson.loads(note)]
            self._store.set_setting(_NOTE + job, orjson.dumps(kept).decode())

    def _write(self, job: str, note: str | None) -> None:
        with suppress(StoreError), self._store.briefly(), self._store.locked(_NOTE):
            self._store.set_setting(_NOTE + job, note)
            (self._noted.add if note else self._noted.discard)(job)


class JobRunner:
    """Gives each job a turn. One that fails does not stop the others.

    If it `rests`, a job pauses when it is idle or failing. Otherwise a job that fails is left out.
    """

    def __init__(self, call_context: CallContext, failures: Failures, *, rests: bool) -> None:
        self._call_context, self._failures, self._rests = call_context, failures, rests
        self.errors: dict[str, Exception] = {}
        self._resting_until: dict[str, float] = {}

    def run(self, jobs: Mapping[str, ScheduledJob], upto: int) -> bool:
        """One turn each. Says whether any may have more to do."""
        with self._call_context.detached():
            have_more = [self._turn(name, job, upto) for name, job in jobs.items()]
        return any(have_more)

    def _turn(self, name: str, scheduled: ScheduledJob, upto: int) -> bool:
        if monotonic() < self._resting_until.get(name, 0) if self._rests else name in self.errors:
            return False
        try:
            has_more = scheduled.job(upto)
        except (StoreUnavailable, StoreBusy):
            raise
        except LogRewound:
            return False  # The next round has the end of the log as it now is.
        except (Exception, SystemExit, CancelledError) as raised:
            # The application's code must not be able to end a worker's thread unseen.
            error = raised if isinstance(raised, Exception) else ErstwhileError(described(raised))
            self.errors[name], self._resting_until[name] = error, monotonic() + _AFTER_FAILURE
            self._failures.failed(name, error)
            return False
        self._resting_until[name] = 0 if has_more else monotonic() + scheduled.pause
        self.errors.pop(name, None)
        self._failures.succeeded(name)
        return has_more
