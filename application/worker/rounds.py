"""Gives each job a turn. One that fails does not stop the others."""

import time
from asyncio.exceptions import CancelledError
from collections.abc import Callable, Mapping
from typing import NamedTuple

from erstwhile.domain.errors import (
    ErstwhileError,
    LogRewound,
    StoreBusy,
    StoreUnavailable,
    described,
)
from erstwhile.runtime.ambient import Ambient
from erstwhile.worker.failures import Failures

Job = Callable[[int], bool]
"""Does one bounded piece of work up to a position, and says whether there may be more."""

_AFTER_FAILURE = 5.0


class Duty(NamedTuple):
    """A job, and for how many seconds it rests when it has no work."""

    job: Job
    pause: float = 0


class Rounds:
    """In a shift that `rests`, a job pauses when idle or failing. Otherwise a failure ends it."""

    def __init__(self, ambient: Ambient, failures: Failures) -> None:
        self._ambient, self.failures = ambient, failures
        self.rests = False
        self.errors: dict[str, Exception] = {}
        self._resting: dict[str, float] = {}

    def run(self, duties: Mapping[str, Duty], upto: int) -> bool:
        """One turn each. Says whether any may have more to do."""
        with self._ambient.detached():
            have_more = [self._turn(name, duty, upto) for name, duty in list(duties.items())]
        return any(have_more)

    def _turn(self, name: str, duty: Duty, upto: int) -> bool:
        if time.monotonic() < self._resting.get(name, 0) if self.rests else name in self.errors:
            return False
        try:
            more = duty.job(upto)
        except (StoreUnavailable, StoreBusy):
            raise
        except LogRewound:
            return False  # The next round has the end of the log as it now is.
        except (Exception, SystemExit, CancelledError) as raised:
            # The application's code must not be able to end a worker's thread unseen.
            error = raised if isinstance(raised, Exception) else ErstwhileError(described(raised))
            self.errors[name], self._resting[name] = error, time.monotonic() + _AFTER_FAILURE
            self.failures.failed(name, error)
            return False
        self._resting[name] = 0 if more else time.monotonic() + duty.pause
        self.errors.pop(name, None)
        self.failures.succeeded(name)
        return more
