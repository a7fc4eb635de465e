"""A store: its format, and a commit whose outcome is known."""

import time
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from threading import Lock

from erstwhile.domain.errors import (
    ClaimTaken,
    Conflict,
    OutcomeUnknown,
    StoreBusy,
    StoreError,
    StoreUnavailable,
)
from erstwhile.infrastructure.forks import after_fork
from erstwhile.infrastructure.store import migrations
from erstwhile.infrastructure.store.admin import Admin
from erstwhile.infrastructure.store.batch import Batch, Behind, Derived, Release
from erstwhile.infrastructure.store.database import LOG, Database, NotPermitted, in_doubt
from erstwhile.infrastructure.store.pool import Pool
from erstwhile.infrastructure.store.schema import (
    EVENTS,
    LOOKUPS,
    META,
    SNAPSHOTS,
    TABLES,
)
from erstwhile.infrastructure.store.state_tables import StateRows
from erstwhile.infrastructure.store.watching import Watch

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


class CommitQueue:
    """One process's commits wait here, so that those that wait together share a sync.

    One thread leads at a time. It commits its own batch and those that are waiting, and then passes
    the lead to whoever has come first since. The database's own lock keeps the log in order.
    """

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


SETUP = "setup"
_MIGRATION_PATIENCE = 3
_MIGRATION_PAUSE = 0.1
_NEGLIGIBLE_WAIT = 0.1


class Store(Database):
    """The log and everything beside it, in one database."""

    admin: Admin
    migrated_from: int | None = None  # the format that it had, if opening it changed that

    def __init__(self, label: str, pool: Pool, lock_timeout: float) -> None:
        super().__init__(label, pool, lock_timeout)
        self._queue = CommitQueue()

    def open(self, *, create: bool) -> None:
        """Check the store's format. Only with `create` is it created or migrated."""
        self.migrated_from = None
        if not self.admin.has_table(META.name):
            if not create:
                raise NoStore(self.label)
            self.create_tables()
        if (found := self._format()) < migrations.current_format():
            if not create:
                raise OldFormat(self.label, found)
            self._migrate()

    def _migrate(self) -> None:
        found, deadline = self._format(), time.monotonic() + _MIGRATION_PATIENCE * self.lock_timeout
        while True:
            try:
                # Briefly, since whoever else wants a table would queue behind our wait for it.
                with self.briefly(), self.locked(SETUP):
                    self._lock_log_of_any_format()
                    for step in migrations.STEPS[self._format() - 1 :]:
                        step(self.admin)
                    self.set_setting("format", str(migrations.current_format()))
                self.migrated_from = found
                return
            except StoreBusy as error:
                if time.monotonic() > deadline:
                    raise StoreBusy(
                        f"{self.label} needs a migration, and a long transaction keeps its tables "
                        "locked: try again once that has ended"
                    ) from error
                time.sleep(_MIGRATION_PAUSE)
            except NotPermitted as error:
                raise NotPermitted(
                    f"{self.label} has format {found} and needs a migration, which this user has "
                    f"no right to make: run `erstwhile migrate` as the store's owner ({error})"
                ) from error

    def _lock_log_of_any_format(self) -> None:
        self.take_lock(LOG)

    def _format(self) -> int:
        ours = {"name", "value"} == self.admin.columns(META.name) and self.admin.has_table(
            EVENTS.name
        )
        found = self.setting("format") if ours else None
        if found is None or not str(found).isdecimal():
            raise self._foreign(META.name)
        if int(found) > migrations.current_format():
            raise StoreError(
                f"{self.label} has format {found}, and this Erstwhile reads up to "
                f"{migrations.current_format()}: upgrade it"
            )
        return int(found)

    def _foreign(self, table: str) -> StoreError:
        return StoreError(f"{self.label} has a table {table} that is not Erstwhile's: use another")

    def create_tables(self) -> None:
        """Create the store, unless another process has just done so."""
        with self.locked(SETUP):
            if not self.admin.has_table(META.name):
                for table in TABLES:
                    if self.admin.has_table(table.name):
                        raise self._foreign(table.name)
                    self.admin.create(table)
                self.admin.install()
                self.set_setting("format", str(migrations.current_format()))

    def commit(self, batch: Batch, then: Then | None = None) -> int:
        """Append `batch`, and run `then` in the same transaction. Returns the first position."""
        if not batch.events or self._pinned.get() is not None:
            return self._commit_alone(batch, then)
        if not self._queue.lead_if_free():
            return self._commit_queued(Commit(batch, then, self._wait.get()))
        try:
            return self._commit_alone(batch, then)
        finally:
            self._queue.pass_on()

    def _commit_queued(self, commit: Commit) -> int:
        self._queue.wait(commit)
        if commit.leads:
            self._lead(commit)
        if commit.is_in_doubt:
            return self.settle(commit.batch, commit.then)
        if commit.error is not None:
            raise commit.error
        if commit.first:
            return commit.first
        with self._within_time(commit):
            return self._commit_alone(commit.batch, commit.then)

    def _lead(self, own: Commit) -> None:
        group, is_in_doubt = [own], True
        try:
            with self._within_time(own):
                self._append_group(group)
            is_in_doubt = False
        except (StoreBusy, NeverConnected) as error:
            is_in_doubt = False
            for commit in group:
                commit.first, commit.error = 0, None
            own.error = error
        except StoreError:
            pass  # As each is settled, it finds out whether the error was its own.
        finally:
            self._queue.pass_on()
            for commit in group:
                commit.is_in_doubt = is_in_doubt
                commit.wake()

    def _within_time(self, commit: Commit) -> AbstractContextManager[None]:
        """The time that it has spent in line counts towards its wait for the lock."""
        left = commit.time_left()
        return nullcontext() if self._wait.get() - left < _NEGLIGIBLE_WAIT else self.briefly(left)

    def _append_group(self, group: list[Commit]) -> None:
        """Add those who wait to `group`, commit them in one transaction, and note each outcome."""
        with self.locked():
            for commit in self._as_they_come(group):
                if commit.then is None:
                    try:
                        commit.first = self._append_pinned(commit.batch)
                    except (Conflict, ClaimTaken, Behind) as failed_check:
                        commit.error = failed_check
                        self.write("SELECT 1")  # If it has spoilt the transaction, the group fails.
                else:
                    commit.context.run(self._append_and_then, commit, self._pinned.get())

    def _as_they_come(self, group: list[Commit]) -> Iterator[Commit]:
        for done, commit in enumerate(group, 1):
            yield commit
            if done == len(group):
                self._queue.fill(group)

    def _append_pinned(self, batch: Batch) -> int:
        """As `append` in an open transaction, which only a failed check need leave usable."""
        return self.append(batch)

    def _append_and_then(self, commit: Commit, connection: object) -> None:
        assert commit.then is not None
        self._pinned.set(connection)
        # Spelt out, since a rollback that fails must fail the whole group.
        self.write("SAVEPOINT one_commit")
        try:
            first = self._append_pinned(commit.batch)
            commit.then(first)
            commit.first = first
        except Exception as error:
            commit.error = error
            self.write("ROLLBACK TO one_commit")
        self.write("RELEASE one_commit")

    def _commit_alone(self, batch: Batch, then: Then | None) -> int:
        try:
            if then is None:
                return self.append(batch)
            with self.locked():
                first = self.append(batch)
                then(first)
            return first
        except (StoreUnavailable, OutcomeUnknown) as error:
            if self._pinned.get() is not None or isinstance(error, NeverConnected):
                raise
        return self.settle(batch, then)

    def settle(self, batch: Batch, then: Then | None) -> int:
        """Finish a commit whose answer was lost: find it in the log, or else make it now."""
        deadline = time.monotonic() + self.lock_timeout
        while True:
            is_absent = False
            try:
                # Under the lock the first attempt has ended, or will fail its version check.
                with self.locked():
                    if first := self.position_of(batch):
                        self.append(Batch(now=0, token=batch.token))  # A standby may yet lack it.
                        return first
                    is_absent = True
                    return self._commit_alone(batch, then)
            except StoreError as error:
                if is_absent and not isinstance(error, StoreUnavailable | OutcomeUnknown):
                    raise
                if time.monotonic() > deadline:
                    raise in_doubt(error.__cause__ or error) from error
                time.sleep(0.1)

    def position_of(self, batch: Batch) -> int:
        """Where a batch's first event is in the log, or 0. The batch learns when it got there."""
        if not batch.events:
            return 0
        found = self.read(
            f"SELECT position, recorded_at FROM {EVENTS} WHERE type = :type AND tenant = :tenant "
            "AND id = :id AND version = :version AND token = :token",
            {**batch.events[0]._asdict(), "token": batch.token},
        )
        if not found:
            return 0
        [(position, batch.now)] = found
        return int(position)

    def write_derived(self, derived: Derived) -> None:
        """Write current state, snapshots and look-ups whose positions are final."""
        for states in derived.states:
            self.write_states(states)
        if derived.snapshots:
            self.insert(SNAPSHOTS, derived.snapshots)
        if derived.released:
            ending = ("until_position", "until_at")
            holding = [name for name in Release._fields if name not in ending]
            rows = [(1, *release, 0) for release in derived.released]
            self.update(LOOKUPS, ["closed", *ending], [*holding, "closed"], rows)
        if derived.acquired:
            self.insert(LOOKUPS, derived.acquired)

    def watch(self) -> Watch:
        """A way to wait for new events."""
        return Watch(self)

    @abstractmethod
    def point_at(self, url: str) -> None:
        """Close the connections, and make later ones to another database of the same kind."""

    @abstractmethod
    def append(self, batch: Batch) -> int:
        """Check and write a batch under the log's lock, and return its first position.

        One with a token and no events answers for earlier commits, as a repeated key does. So its
        transaction too waits for any synchronous standby.
        """

    @abstractmethod
    def write_states(self, states: StateRows) -> None:
        """Write rows whose positions are final to a generation's tables."""


class NeverConnected(StoreUnavailable):
    """No connection could be made, so nothing was sent."""


class NoStore(StoreError):
    """The database has no store, and none was to be created."""

    def __init__(self, label: str) -> None:
        super().__init__(f"there is no Erstwhile store at {label}")


class OldFormat(StoreError):
    """The store needs a migration, and was not opened to be changed."""

    def __init__(self, label: str, found: int) -> None:
        super().__init__(
            f"{label} has format {found}, and this Erstwhile uses {migrations.current_format()}. "
            "There is no way back from a migration, so take a backup first"
        )
