"""The line in which one process's commits wait, so that those that wait together share a sync.

One thread leads at a time. It commits its own batch and those that are waiting, and then passes
the lead to whoever has come first since.
"""

import time
from collections import deque
from collections.abc import Callable
from contextvars import copy_context
from threading import Lock

from erstwhile.infrastructure.forks import after_fork
from erstwhile.infrastructure.store.batch import Batch

Then = Callable[[int], None]
"""What else a commit does in its transaction. It is given the first position."""

LARGEST_GROUP = 60
"""PostgreSQL slows every reader while a transaction has over 64 savepoints that wrote."""


class Commit:
    """One that waits in line. If it ends with no position and no error, nobody has tried it."""

    def __init__(self, batch: Batch, then: Then | None, patience: float) -> None:
        self.batch, self.then = batch, then
        self.context = copy_context()
        self.deadline = time.monotonic() + patience
        self.first = 0
        self.error: Exception | None = None
        self.is_in_doubt = False  # Its group failed as a whole, perhaps after it was stored.
        self.leads = False
        self._asleep = Lock()
        self._asleep.acquire()

    def sleep(self, seconds: float = -1) -> bool:
        """Wait to be woken, and say whether it was."""
        return self._asleep.acquire(timeout=seconds)

    def wake(self) -> None:
        """Let its thread go on."""
        self._asleep.release()

    def time_left(self) -> float:
        """For how many more seconds it may wait for a lock."""
        return max(0.0, self.deadline - time.monotonic())


class Line:
    """It only saves syncs. The database's own lock keeps the log in order."""

    def __init__(self) -> None:
        self.reset()
        after_fork(self.reset)

    def reset(self) -> None:
        """Start empty, as a forked child must: the threads in line are the parent's."""
        self._lock = Lock()
        self._is_led = False
        self._waiting: deque[Commit] = deque()

    def lead_if_free(self) -> bool:
        """Take the lead if nobody has it. Whoever has it must `pass_on`."""
        with self._lock:
            was_led, self._is_led = self._is_led, True
        return not was_led

    def wait(self, commit: Commit) -> None:
        """Return once the commit leads, or a leader is done with it, or its time is up."""
        with self._lock:
            if not self._is_led:
                self._is_led = commit.leads = True
                return
            self._waiting.append(commit)
        try:
            if not commit.sleep(commit.time_left()) and not self._withdraw(commit):
                commit.sleep()
        except BaseException:
            if not self._withdraw(commit) and commit.leads:
                self.pass_on()
            raise

    def _withdraw(self, commit: Commit) -> bool:
        with self._lock:
            if is_waiting := commit in self._waiting:
                self._waiting.remove(commit)
        return is_waiting

    def fill(self, group: list[Commit]) -> None:
        """Move waiting commits to the leader's group. The leader must wake each of them."""
        with self._lock:
            while self._waiting and len(group) < LARGEST_GROUP:
                group.append(self._waiting.popleft())

    def pass_on(self) -> None:
        """Give up the lead."""
        with self._lock:
            if self._waiting:
                following = self._waiting.popleft()
                following.leads = True
                following.wake()
            else:
                self._is_led = False
