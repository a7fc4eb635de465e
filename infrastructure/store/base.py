"""A store: its format, and a commit whose outcome is known."""

import time
from abc import abstractmethod
from collections.abc import Callable, Sequence

from erstwhile.domain.errors import OutcomeUnknown, StoreBusy, StoreError, StoreUnavailable
from erstwhile.infrastructure.store import migrations
from erstwhile.infrastructure.store.batch import Batch, Derived, Release
from erstwhile.infrastructure.store.database import LOG, Database, NotPermitted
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


class Store(Database):
    """The log and everything beside it, in one database."""

    migrated_from: int | None = None  # the format that it had, if opening it changed that

    def open(self, *, create: bool) -> None:
        """Check the store's format, creating the store first if it is missing and `create`."""
        if not self.has_table(META.name):
            if not create:
                raise NoStore(self.label)
            self.create_tables()
        if self._format() < migrations.current_format():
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

    def commit(self, batch: Batch, then: Callable[[int], None] | None = None) -> int:
        """Append `batch`, and run `then` in the same transaction. Returns the first position."""
        try:
            if then is None:
                return self.append(batch)
            with self.locked():
                first = self.append(batch)
                then(first)
            return first
        except StoreUnavailable as error:
            if self._pinned.get() is not None or isinstance(error, NeverConnected):
                raise
        return self.settle(batch, then)

    def settle(self, batch: Batch, then: Callable[[int], None] | None) -> int:
        """Finish a commit whose connection broke: find it in the log, or else make it now."""
        deadline = time.monotonic() + self.lock_timeout
        while True:
            try:
                # Under the lock the first attempt has ended, or will fail its version check.
                with self.locked():
                    return self.position_of(batch) or self.commit(batch, then)
            except (StoreUnavailable, StoreBusy) as error:
                if time.monotonic() > deadline:
                    raise OutcomeUnknown(
                        f"the connection broke during a commit, which may or may not be stored; "
                        f"read the record, or fire again with the same key ({error})"
                    ) from error
                time.sleep(0.1)

    def position_of(self, batch: Batch) -> int:
        """Where a batch's first event is in the log, or 0."""
        if not batch.events:
            return 0
        position = self.value(
            f"SELECT position FROM {EVENTS} WHERE type = :type AND tenant = :tenant "
            "AND id = :id AND version = :version AND token = :token",
            {**batch.events[0]._asdict(), "token": batch.token},
        )
        return position or 0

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

    def overwrite_deleted(self) -> None:
        """Have the open transaction overwrite what it deletes, where the database can."""

    @abstractmethod
    def point_at(self, url: str) -> None:
        """Close the connections, and make later ones to another database of the same kind."""

    @abstractmethod
    def erase_rows(self, tables: Sequence[str]) -> None:
        """Inside a transaction, delete every row of some tables, even the log's."""

    @abstractmethod
    def append(self, batch: Batch) -> int:
        """Check and write a batch under the log's lock, and return its first position."""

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
