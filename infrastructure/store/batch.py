"""What one commit checks and writes."""

import math
from collections.abc import Callable
from os import urandom
from typing import NamedTuple

from erstwhile.domain.errors import ClaimTaken
from erstwhile.domain.model.lifecycle import Keys
from erstwhile.infrastructure.store.budget import OverBudget
from erstwhile.infrastructure.store.rows import (
    Entry,
    Key,
    LookupRow,
    NewEvent,
    Row,
    make_row,
    snapshot_size,
)
from erstwhile.infrastructure.store.state_tables import StateRows

NO_KEYS: Keys = frozenset()


class Release(NamedTuple):
    """A record has let go of a key that was stored earlier."""

    until_position: int
    until_at: int
    generation: int
    name: str
    key: str
    tenant: str
    id: str


class Claim(NamedTuple):
    """A key may have no holders but those that this commit takes it from."""

    generation: int
    name: str
    key: str
    tenant: str
    leaving: int


class Behind(Exception):
    """A batch's derived rows are for a generation that lacks earlier events. Nothing was stored."""


class Derived:
    """Changes to current state, snapshots and look-ups."""

    __slots__ = ("_held", "acquired", "released", "room", "snapshots", "states")

    def __init__(self, room: float = math.inf) -> None:
        self.room = room  # for the bytes of more states
        self.states: list[StateRows] = []
        self.snapshots: list[Row] = []
        self.acquired: list[LookupRow] = []
        self.released: list[Release] = []
        # Where in `acquired` each key that is still held stands.
        self._held: dict[tuple[Key, str, str], int] = {}

    def spend(self, size: int) -> None:
        """Note that it holds so many more bytes, and raise `OverBudget` if they do not fit."""
        self.room -= size
        if self.room < 0:
            raise OverBudget

    def add_snapshot(self, row: Row) -> None:
        """One more, as `snapshot_row` makes it."""
        self.spend(snapshot_size(row))
        self.snapshots.append(row)

    def move(
        self, generation: int, record: Key, before: Keys, after: Keys, position: int, at: int
    ) -> None:
        """Note that an event changed the keys under which a record is found."""
        _, tenant, id = record
        for name, key in before - after:
            index = self._held.pop((record, name, key), None)
            if index is None:
                self.released.append(Release(position, at, generation, name, str(key), tenant, id))
            else:
                self.acquired[index] = self.acquired[index]._replace(
                    closed=1, until_position=position, until_at=at
                )
        for name, key in after - before:
            self._held[record, name, key] = len(self.acquired)
            note = getattr(key, "note", None)
            period = (generation, name, 0, str(key), tenant, id, position, at, None, None, note)
            self.acquired.append(make_row(LookupRow, period))


def new_token() -> int:
    """A random number, of a size that SQLite stores in six bytes."""
    return int.from_bytes(urandom(6)) >> 1


class Batch(Derived):
    """One commit. Positions in it are offsets from its first event, whose own is 0."""

    __slots__ = (
        "claims",
        "clock",
        "clock_ticks",
        "events",
        "follows",
        "generations",
        "late_snapshots",
        "now",
        "outbox",
        "token",
        "versions",
    )

    def __init__(self, now: int, token: int) -> None:
        super().__init__()
        self.now = now  # The commit moves it up to the time of the commit before.
        self.clock: Callable[[], int] | None = None  # It gives a later `now`, under the log's lock.
        self.clock_ticks = False  # If so, a server can add the time that the batch waits there.
        # Stored with each event, so that it can be told from any other in the same place.
        self.token = token
        self.follows = 0  # The commit notes here the mark of the event before its first.
        # The version and the mark of each record's newest event, which are 0 if it must be absent.
        self.versions: dict[Key, tuple[int, int]] = {}
        # For each type that it writes, the generation that gets its derived rows, or else 0.
        # The commit marks the type's other generations as behind.
        self.generations: dict[str, int] = {}
        self.claims: list[Claim] = []
        self.events: list[NewEvent] = []
        self.outbox: list[Entry] = []
        # Snapshots that would not all fit in memory. They are made while the commit is open.
        self.late_snapshots: list[Callable[[], Row]] = []

    def read_clock(self) -> int:
        """The time at which to record its events, if the log's lock is had now."""
        return self.now if self.clock is None else self.clock()

    def derives_only_state(self) -> bool:
        """Whether current state is all that it writes beside its events."""
        return not (self.snapshots or self.acquired or self.released or self.outbox)

    def claim_taken(self, claim: Claim) -> ClaimTaken:
        """The error for one of its claims."""
        [type] = (name for name, id in self.generations.items() if id == claim.generation)
        return ClaimTaken(type, claim.name, claim.key)

    def placed(self, first: int) -> Derived:
        """Its snapshots and look-ups, with the offsets turned into positions."""
        placed = Derived()
        placed.snapshots = self.snapshots
        placed.released = [
            release._replace(until_position=first + release.until_position)
            for release in self.released
        ]
        for *holding, since, since_at, until, until_at, note in self.acquired:
            until = None if until is None else first + until
            period = (*holding, first + since, since_at, until, until_at, note)
            placed.acquired.append(make_row(LookupRow, period))
        return placed
