"""The rows of a store's tables. Each class gives its table's columns, and their order."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar
from zlib import crc32

Row = tuple[Any, ...]
"""A row as the driver gives or takes it."""

T = TypeVar("T", bound=Row)

make_row: Callable[[type[T], Row], T] = tuple.__new__
"""Builds a named tuple in half the time of its own constructor, for code that runs per event."""


def named(cls: type[T], rows: Iterable[Row]) -> list[T]:
    """The driver's rows as named tuples."""
    return list(map(partial(make_row, cls), rows))


class Key(NamedTuple):
    """What identifies a record."""

    type: str
    tenant: str
    id: str


class NewEvent(NamedTuple):
    """An event before its commit. A `cause` of -n is the nth event of the same commit."""

    type: str
    tenant: str
    id: str
    version: int
    workspace: str
    event: str
    data: str
    source: str
    target: str
    at: int
    actor: str | None
    metadata: str | None
    key: str | None
    cause: int | None
    extra: str | None

    def placed(self, first: int) -> "NewEvent":
        """This event, with its cause as a position, in a commit that starts at `first`."""
        if self.cause is None or self.cause > 0:
            return self
        return self._replace(cause=first - self.cause - 1 if first else None)


class EventRow(NamedTuple):
    """An event in the log: what its commit settled, the fields of `NewEvent`, and one more."""

    position: int
    txn: int
    recorded_at: int
    token: int | None
    type: str
    tenant: str
    id: str
    version: int
    workspace: str
    event: str
    data: str
    source: str
    target: str
    at: int
    actor: str | None
    metadata: str | None
    key: str | None
    cause: int | None
    extra: str | None
    # The position of the last erasure that rewrote it, or its record while it was the newest.
    erasure: int | None = None

    @property
    def record(self) -> Key:
        """Whose event it is."""
        return make_row(Key, (self.type, self.tenant, self.id))


class Head(NamedTuple):
    """A record as of one event: the content of a current-state row or of a snapshot."""

    version: int
    state: str
    workspace: str
    at: int
    since: int  # when it entered its state
    created_at: int
    snapshot_version: int  # from which events are counted towards the next snapshot
    snapshot_at: int  # of the last snapshot, or of the first event
    fired_timers: str  # the timers of this state that are not to fire again
    data: str

    def with_data(self, data: str) -> "Head":
        """The same with other JSON. It is quicker than `_replace`."""
        return make_row(Head, (*self[:-1], data))


class StoredHead(NamedTuple):
    """A row of current state or a snapshot.

    It has no checksum if its code cannot read the record. Its data is then of an earlier version.
    """

    record: Key
    head: Head
    checksum: int | None

    @classmethod
    def parse(cls, type: str, row: Iterable[Any]) -> Self:
        """From the columns that `STORED_HEAD` names."""
        tenant, id, checksum, *head = row
        record = make_row(Key, (type, tenant, id))
        return make_row(cls, (record, make_row(Head, tuple(head)), checksum))


def is_intact(data: object, checksum: int | None) -> bool:
    """Whether a stored state matches its checksum."""
    return isinstance(data, str) and crc32(data.encode()) == checksum


STORED_HEAD = ("tenant", "id", "checksum", *Head._fields)


def snapshot_row(generation: int, record: Key, head: Head, reason: str) -> Row:
    """A row of the snapshots table."""
    return (generation, record.tenant, record.id, crc32(head.data.encode()), *head, reason)


def snapshot_size(row: Row) -> int:
    """The length of its state."""
    *_, data, _ = row
    return len(data)


class LookupRow(NamedTuple):
    """A period in which a record held a key of a claim or an index, or had a timer."""

    generation: int
    name: str
    closed: int
    key: str
    tenant: str
    id: str
    since_position: int
    since_at: int
    until_position: int | None
    until_at: int | None
    note: str | None


class Unreadable(NamedTuple):
    """A record whose events a generation leaves out, from `version` on."""

    generation: int
    type: str
    tenant: str
    id: str
    version: int
    problem: str
    code_failed: int  # 1 if the code raised an error, and 0 if it does not know the event


STATE_KIND, PROJECTION_KIND, LEFTOVER_KIND = "state", "projection", "leftover"
LIVE, REBUILDING, RETIRED = "live", "rebuilding", "retired"
UNBUILT, CURRENT = -1, 2**62


class Generation(NamedTuple):
    """One set of derived rows: a type's state, or a projection's table."""

    kind: str
    name: str  # of the type or the projection
    id: int
    fingerprint: str
    stage: str
    # Its rows reflect the log up to here. None means all of it: a commit that does not write
    # this generation's rows sets the checkpoint, so one that does has nothing to update.
    checkpoint: int | None = 0
    plan: str | None = None  # JSON, until its first build has ended
    error: str | None = None
    created_at: int = 0
    used_at: int = 0
    version: int = 0  # of a projection
    goal: int = 0  # how far it must have come before it is read
    table: str = ""  # a projection's table, or a type's view while that shows this generation
    renames: int = 0  # so that a reader can tell that its table has moved, or was emptied
    tended_at: int = 0  # the last heartbeat of running code, while it had the public name
    types: str = ""  # as JSON, those that a projection reads, if that is known

    @property
    def reached(self) -> int:
        """The position up to which its rows are complete."""
        if self.plan is not None:
            return UNBUILT
        return CURRENT if self.checkpoint is None else self.checkpoint


AT_ONCE = -(2**62)
WAITING, DEAD, DISCARDED = 0, 1, 2
RESTING = 3  # A recurring timer whose turn a guard has refused, until its next one.


class Entry(NamedTuple):
    """An outbox row: one handler, to be run for one event. Those of one `lane` run in order."""

    position: int
    handler: str
    rank: int
    lane: str
    type: str
    tenant: str  # With `workspace`, the scope in which the handler runs.
    workspace: str
    status: int = WAITING
    due: int = AT_ONCE  # A lease is a due time in the future, and a token.
    lease: int = 0
    attempts: int = 0
    error: str = ""
    needs: str = ""  # as JSON, the names of any functions that a worker must have for it
    passed_over_by: str = ""  # marks of the code that did not know how to deliver it

    @property
    def key(self) -> tuple[int, str]:
        """Its primary key."""
        return self.position, self.handler


class SecretRow(NamedTuple):
    """What a webhook's payloads are signed with."""

    webhook: str
    secret: str
    former: str = "[]"  # as JSON, each earlier secret and the time until which it still signs
    paused_until: int = 0


class AttemptRow(NamedTuple):
    """One try at sending an event to a webhook."""

    webhook: str
    at: int
    position: int
    attempt: int
    status: int | None
    error: str | None


class SourceRow(NamedTuple):
    """Some of the events that one row of a projection was folded from."""

    generation: int
    tenant: str
    key_hash: int
    position: int
    later: str  # the positions of the others, with spaces between them


class SealRow(NamedTuple):
    """An event's salt, and once it is sealed, its place in the tree."""

    position: int
    salt: bytes
    first_commitment: bytes | None = None  # if an erasure has rewritten it
    number: int | None = None
    leaf: bytes | None = None


class NodeRow(NamedTuple):
    """The hash of a full subtree."""

    height: int
    number: int
    hash: bytes
