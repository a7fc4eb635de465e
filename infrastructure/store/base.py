"""A store: its format, and a commit whose outcome is known."""

import time
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

from erstwhile.domain.errors import (
    ClaimTaken,
    Conflict,
    OutcomeUnknown,
    StoreBusy,
    StoreError,
    StoreUnavailable,
)
from erstwhile.infrastructure.store import migrations
from erstwhile.infrastructure.store.batch import Batch, Behind, Derived, Release
from erstwhile.infrastructure.store.database import LOG, Database, NotPermitted, in_doubt
from erstwhile.infrastructure.store.line import Commit, Line, Then
from erstwhile.infrastructure.store.pool import Pool
from erstwhile.infrastructure.store.schema import (
    EVENTS,
    LOOKUPS,
    META,
    SNAPSHOTS,
    TABLES,
)
from erstwhile.infrastructure.store.state_tables import StateRows, StateTables, View
from erstwhile.infrastructure.store.watching import Watch

SETUP = "setup"
_MIGRATION_PATIENCE = 3
_MIGRATION_PAUSE = 0.1
_NEGLIGIBLE_WAIT = 0.1


class Store(Database):
    """The log and everything beside it, in one database."""

    migrated_from: int | None = None  # the format that it had, if opening it changed that

    def __init__(self, label: str, pool: Pool, lock_timeout: float) -> None:
        super().__init__(label, pool, lock_timeout)
        self._line = Line()

    def open(self, *, create: bool) -> None:
        """Check the store's format. Only with `create` is it created or migrated."""
        self.migrated_from = None
        if not self.has_table(META.name):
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
                        step(self)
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
        self._lock(LOG)

    def _format(self) -> int:
        ours = {"name", "value"} == self.columns(META.name) and self.has_table(EVENTS.name)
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
            if not self.has_table(META.name):
                for table in TABLES:
                    if self.has_table(table.name):
                        raise self._foreign(table.name)
                    self.create(table)
                self.install()
                self.set_setting("format", str(migrations.current_format()))

    def setting(self, name: str) -> str | None:
        """A value from the store's own notes."""
        sql = f"SELECT value FROM {META} WHERE name = :name"
        value: str | None = self.value(sql, {"name": name})
        return value

    def settings(self, prefix: str) -> dict[str, str]:
        """The notes whose names start with `prefix`, by the rest of their names."""
        sql = f"SELECT name, value FROM {META} WHERE substr(name, 1, {len(prefix)}) = :prefix"
        return {name[len(prefix) :]: value for name, value in self.read(sql, {"prefix": prefix})}

    def set_setting(self, name: str, value: str | None) -> None:
        """Set a value in the store's own notes, or with None remove it."""
        if value is None:
            self.write(f"DELETE FROM {META} WHERE name = :name", {"name": name})
        else:
            self.upsert(META, [(name, value)])

    def clear_setting(self, name: str, *, if_still: str | None) -> None:
        """Remove a note, unless it has been set again."""
        sql = f"DELETE FROM {META} WHERE name = :name AND value = :value"
        self.write(sql, {"name": name, "value": if_still or ""})

    def commit(self, batch: Batch, then: Then | None = None) -> int:
        """Append `batch`, and run `then` in the same transaction. Returns the first position."""
        if not batch.events or self._pinned.get() is not None:
            return self._commit_alone(batch, then)
        if not self._line.lead_if_free():
            return self._commit_in_line(Commit(batch, then, self._wait.get()))
        try:
            return self._commit_alone(batch, then)
        finally:
            self._line.pass_on()

    def _commit_in_line(self, commit: Commit) -> int:
        self._line.wait(commit)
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
            self._line.pass_on()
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
                self._line.fill(group)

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
    def compact(self, *, only_if_quick: bool) -> bool:
        """Write the store's files anew, so that nothing is left of deleted rows. Says if it has."""

    @abstractmethod
    def prepare_erasure(self) -> None:
        """Under an erasure's locks, see to the copies that only this kind of database keeps."""

    @abstractmethod
    def resample(self, but_for: Collection[str] = ()) -> None:
        """Rid the planner's statistics, which quote values, of all that the tables have lost."""

    @abstractmethod
    def point_at(self, url: str) -> None:
        """Close the connections, and make later ones to another database of the same kind."""

    @abstractmethod
    def erase_rows(self, tables: Sequence[str]) -> None:
        """Inside a transaction, delete every row of some tables, even the log's."""

    @abstractmethod
    def append(self, batch: Batch) -> int:
        """Check and write a batch under the log's lock, and return its first position.

        One with a token and no events answers for earlier commits, as a repeated key does. So its
        transaction too waits for any synchronous standby.
        """

    @abstractmethod
    def create_state_tables(self, tables: StateTables, like: int) -> None:
        """Create a generation's tables, with the rights of those of the generation `like`."""

    @abstractmethod
    def write_states(self, states: StateRows) -> None:
        """Write rows whose positions are final to a generation's tables."""

    @abstractmethod
    def drop_state_tables(self, generation: int) -> bool:
        """Take one step towards dropping a generation's tables, and say if more are needed."""

    @abstractmethod
    def show(self, view: View, generation: int, former: int) -> None:
        """Create a type's view, or point it at another generation than the `former`."""

    def settle_views(self) -> None:
        """Take out of the views what only transactions that have since ended needed."""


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
