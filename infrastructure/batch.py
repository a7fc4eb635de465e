"""The rows that one commit writes."""

from typing import Any, NamedTuple

from erstwhile.domain.lifecycle import Keys

Key = tuple[str, str, str]
"""A record's type, tenant and id."""

Row = tuple[Any, ...]
NO_KEYS: Keys = frozenset()


class Head(NamedTuple):
    """A record as of one event: the content of a current-state row or of a snapshot."""

    version: int
    state: str
    workspace: str
    at: int
    since: int  # when it entered its state
    snapshot_version: int
    snapshot_at: int  # of the last snapshot, or of the first event
    spent: str  # the timers of this state that are not to fire
    data: str


class Derived:
    """Changes to current state, snapshots and look-ups, in the order of their tables' columns."""

    __slots__ = ("_open", "closed", "opened", "snapshots", "states")

    def __init__(self) -> None:
        self.states: list[Row] = []
        self.snapshots: list[Row] = []
        self.opened: list[Row] = []
        # (until_position, until_at, type, name, key, tenant, id) of look-ups stored earlier.
        self.closed: list[Row] = []
        self._open: dict[Row, int] = {}

    def move(self, record: Key, before: Keys, after: Keys, position: int, at: int) -> None:
        """Note that an event changed the keys under which a record is found."""
        type, tenant, id = record
        for name, key in before - after:
            entry = (type, name, str(key), tenant, id)
            index = self._open.pop(entry, None)
            if index is None:
                self.closed.append((position, at, *entry))
            else:
                row = self.opened[index]
                self.opened[index] = (type, name, 1, *row[3:8], position, at, row[10])
        for name, key in after - before:
            self._open[type, name, key, tenant, id] = len(self.opened)
            note = getattr(key, "note", None)
            self.opened.append(
                (type, name, 0, str(key), tenant, id, position, at, None, None, note)
            )


class Batch(Derived):
    """One commit. Positions in it are offsets from its first event, whose own is 0."""

    __slots__ = ("checks", "claims", "events", "now", "outbox", "token")

    def __init__(self, now: int, token: int) -> None:
        super().__init__()
        self.now = now  # The commit moves it up to the time of the commit before.
        # Stored with the first event, so that a commit whose answer was lost can be recognised.
        self.token = token
        # (type, tenant, id, version) that must still be the newest; 0 for absence.
        self.checks: list[Row] = []
        # (type, name, key, tenant, id): none but `id`, who is letting go, may hold the key.
        self.claims: list[Row] = []
        # The columns of the log from `type` on. A cause of -n is this batch's nth event.
        self.events: list[Row] = []
        self.outbox: list[Row] = []

    def is_simple(self) -> bool:
        """Whether it derives nothing but current state."""
        return bool(self.states) and not (
            self.snapshots or self.opened or self.closed or self.outbox
        )

    def placed(self, first: int) -> Derived:
        """Its derived rows, with the offsets turned into positions."""
        placed = Derived()
        placed.states, placed.snapshots = self.states, self.snapshots
        placed.closed = [(first + until, *rest) for until, *rest in self.closed]
        placed.opened = [
            (*row[:6], first + row[6], row[7], None if row[8] is None else first + row[8], *row[9:])
            for row in self.opened
        ]
        return placed
