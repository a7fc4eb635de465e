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
    """An event in the log: what its commit settled, and then the fields of `NewEvent`."""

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
    snapshot_version: int
    snapshot_at: int  # of the last snapshot, or of the first event
    fired_timers: str  # the timers of this state that are not to fire again
    data: str


class StoredHead(NamedTuple):
    """A row of current state or a snapshot, with what tells whether it can be trusted."""

    record: Key
    head: Head
    fingerprint: str
    checksum: int

    @classmethod
    def parse(cls, row: Iterable[Any]) -> Self:
        """From the columns of the state table."""
        type, tenant, id, *head, fingerprint, checksum = row
        record = make_row(Key, (type, tenant, id))
        return make_row(cls, (record, make_row(Head, tuple(head)), fingerprint, checksum))

    def is_intact(self) -> bool:
        """Whether its data matches its checksum."""
        data = self.head.data
        return isinstance(data, str) and crc32(data.encode()) == self.checksum


def state_row(record: Key, head: Head, fingerprint: str) -> Row:
    """The reverse of `StoredHead.parse`."""
    return (*record, *head, fingerprint, crc32(head.data.encode()))


def snapshot_row(record: Key, head: Head, fingerprint: str, reason: str) -> Row:
    """A row of the snapshots table."""
    return (*state_row(record, head, fingerprint), reason)


class LookupRow(NamedTuple):
    """A period in which a record held a key of a claim or an index, or had a timer."""

    type: str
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


AT_ONCE = -(2**62)
WAITING, DEAD, DISCARDED = 0, 1, 2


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

    @property
    def key(self) -> tuple[int, str]:
        """Its primary key."""
        return self.position, self.handler


class SecretRow(NamedTuple):
    """What a webhook's payloads are signed with."""

    webhook: str
    secret: str


class AttemptRow(NamedTuple):
    """One try at sending an event to a webhook."""

    webhook: str
    at: int
    position: int
    attempt: int
    status: int | None
    error: str | None
