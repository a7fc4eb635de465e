"""Derives a record's current state, snapshots and look-ups from its events."""

import logging
from collections.abc import Iterable
from typing import Any, Generic, NamedTuple

import orjson

from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.model.timers import NONE_FIRED, held_keys, next_keys
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.batch import NO_KEYS, Derived
from erstwhile.infrastructure.store.rows import Head, Key, StoredHead, make_row, snapshot_row

logger = logging.getLogger("erstwhile")

_NO_EXTRA: dict[str, Any] = {}


class FoldedEvent(NamedTuple):
    """The columns of the log that a fold reads."""

    type: str
    tenant: str
    id: str
    version: int
    workspace: str
    event: str
    data: str
    target: str
    at: int
    position: int
    extra: str | None


class Loaded(NamedTuple, Generic[A]):
    """A record as it is stored, and as an object."""

    head: Head
    aggregate: A


def next_head(
    lifecycle: Lifecycle,
    before: Head | None,
    state: str,
    workspace: str,
    at: int,
    snapshot_choice: bool | None,
    fired_timers: str,
    data: str,
) -> tuple[Head, str | None]:
    """A record's head one event later, and the reason for a snapshot if it gets one."""
    if before is None:
        version, since, snapshot_version, snapshot_at = 1, at, 0, at
    else:
        version = before.version + 1
        since = before.since if state == before.state else at
        snapshot_version = before.snapshot_version
        snapshot_at = before.snapshot_at
    reason = lifecycle.snapshots.reason(
        snapshot_choice, state in lifecycle.terminal, version - snapshot_version, at - snapshot_at
    )
    if reason is not None:
        snapshot_version, snapshot_at = version, at
    head = (version, state, workspace, at, since, snapshot_version, snapshot_at, fired_timers, data)
    return make_row(Head, head), reason


def trusted(codec: Codec[A], stored: StoredHead, what: str) -> Loaded[A] | None:
    """What a stored row holds, or None if it is stale or damaged."""
    record, head = stored.record, stored.head
    problem = "stale"
    if stored.fingerprint == codec.fingerprint:
        problem = "damaged"
        try:
            if stored.is_intact():
                found = codec.load(head.data)
                if (found.id, found.version, found.state) == (record.id, head.version, head.state):
                    return Loaded(head, found)
        except ValueError:
            problem = "unreadable"
    logger.warning(
        "the %s of %s %r at version %s is %s, so events are replayed; a rebuild mends it",
        *(what, codec.name, record.id, head.version, problem),
    )
    return None


class Fold(Generic[A]):
    """One record, moving through its stored events. What it derives goes to `out`."""

    __slots__ = ("_codec", "_head", "_keys", "_out", "_record", "_workspace", "aggregate")

    def __init__(
        self, codec: Codec[A], record: Key, workspace: str, start: Loaded[A] | None, out: Derived
    ) -> None:
        self._codec, self._record, self._workspace, self._out = codec, record, workspace, out
        self._head: Head | None = None
        self._keys = NO_KEYS
        if start is None:
            self.aggregate = codec.blank(record.tenant, record.id, workspace)
        else:
            self._head, self.aggregate = start
            if codec.lifecycle.keyed:
                self._keys = held_keys(self.aggregate, self._head.since, self._head.fired_timers)

    def feed(self, events: Iterable[FoldedEvent]) -> None:
        """Apply the next events."""
        codec, aggregate, head, record = self._codec, self.aggregate, self._head, self._record
        lifecycle, fields = codec.lifecycle, aggregate.__dict__
        for row in events:
            event = codec.decode(record.id, row.version, row.event, row.data)
            state = lifecycle.aliases.get(row.target, row.target)
            fields["version"] = row.version
            fields["state"] = state
            aggregate.apply(event)
            extra = orjson.loads(row.extra) if row.extra else _NO_EXTRA
            fired_timers = NONE_FIRED
            if lifecycle.keyed:
                since = row.at
                if head is not None and head.state == state:
                    since, fired_timers = head.since, head.fired_timers
                before, starts_timers = self._keys, extra.get("timers") is not False
                self._keys, fired_timers = next_keys(
                    aggregate, since, fired_timers, before, event.__stored_name__, starts_timers
                )
                self._out.move(record, before, self._keys, row.position, row.at)
            # The JSON is left out, since only a snapshot and the last head need it.
            choice = extra.get("snapshot")
            head, reason = next_head(
                lifecycle, head, state, self._workspace, row.at, choice, fired_timers, data=""
            )
            if reason:
                whole = head._replace(data=codec.dump(aggregate))
                self._out.snapshots.append(snapshot_row(record, whole, codec.fingerprint, reason))
        self._head = head

    def head(self) -> Head:
        """The record as it now stands."""
        assert self._head is not None
        return self._head._replace(data=self._codec.dump(self.aggregate))
