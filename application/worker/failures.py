"""Why a background job has stopped, kept in the store so that `status` shows it in any process."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from time import monotonic

import orjson

from erstwhile.domain.errors import StoreError, described
from erstwhile.domain.model.times import from_micros, to_micros
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.runtime.ambient import Ambient

logger = logging.getLogger("erstwhile")

_NOTE = "failure of "
_REREAD_EVERY = 5.0


@dataclass(frozen=True)
class JobFailure:
    """One of the worker's jobs failed at its last turn, and has done so `since` then."""

    job: str
    error: str
    since: datetime


class Failures:
    """A failure stands until any worker has done that job without one."""

    def __init__(self, store: Store, ambient: Ambient) -> None:
        self._store, self._ambient = store, ambient
        self._own: dict[str, JobFailure] = {}  # The store may be unable to take a note.
        self._noted: set[str] = set()
        self._reread_at = 0.0

    def all(self) -> list[JobFailure]:
        """By the job's name."""
        return [failure for _, failure in sorted((self._own | self._stored()).items())]

    def _stored(self) -> dict[str, JobFailure]:
        found = {}
        for job, note in self._store.settings(_NOTE).items():
            error, since = orjson.loads(note)
            found[job] = JobFailure(job, error, from_micros(since))
        return found

    def reread(self, *, at_once: bool = False) -> None:
        """Learn now and then which failures other workers have noted or cleared."""
        if at_once or monotonic() >= self._reread_at:
            self._noted = set(self._store.settings(_NOTE))
            self._reread_at = monotonic() + _REREAD_EVERY

    def failed(self, job: str, error: BaseException) -> None:
        """A job that keeps failing in the same way is logged once."""
        problem, known, now = described(error), self._own.get(job), self._ambient.now()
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

    def forget_texts(self, instead: str) -> None:
        """In a transaction, take out what the errors say, since that can quote a record."""
        for job, note in self._store.settings(_NOTE).items():
            kept = [instead if isinstance(each, str) else each for each in orjson.loads(note)]
            self._store.set_setting(_NOTE + job, orjson.dumps(kept).decode())

    def _write(self, job: str, note: str | None) -> None:
        with suppress(StoreError), self._store.briefly(), self._store.locked(_NOTE):
            self._store.set_setting(_NOTE + job, note)
            (self._noted.add if note else self._noted.discard)(job)
