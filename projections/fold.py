"""Derives a record's current state, snapshots and look-ups from its events."""

import logging
from collections.abc import Iterable
from typing import Any, Generic
from zlib import crc32

import orjson

from erstwhile.domain.aggregate import A
from erstwhile.domain.lifecycle import Lifecycle
from erstwhile.domain.timers import held_keys, next_keys
from erstwhile.infrastructure.batch import NO_KEYS, Derived, Head, Key, Row
from erstwhile.infrastructure.codec import Codec

logger = logging.getLogger("erstwhile")

_NO_NOTES: dict[str, Any] = {}
COLUMNS = "version, event, data, target, at, position, extra, workspace, tenant, id"
"""What `Fold.feed` needs of each event."""


def advanced(
    lifecycle: Lifecycle, head: Row | None, state: str, at: int, choice: bool | None, workspace: str
) -> tuple[Row, str | None]:
    """A head's fields up to `spent`, one event later, and the reason for any snapshot."""
    if head is None:
        version, since, snapshot_version, snapshot_at = 1, at, 0, at
    else:
        version, snapshot_version, snapshot_at = head[0] + 1, head[5], head[6]
        since = head[4] if state == head[1] else at
    reason = lifecycle.snapshots.reason(
        choice, state in lifecycle.terminal, version - snapshot_version, at - snapshot_at
    )
    if reason is not None:
        snapshot_version, snapshot_at = version, at
    return (version, state, workspace, at, since, snapshot_version, snapshot_at), reason


def sealed(codec: Codec[Any], key: Key, head: Row) -> Row:
    """A head as a stored row, with what tells later whether it can be trusted."""
    return (*key, *head, codec.fingerprint, crc32(head[-1].encode()))


def intact(row: Row) -> bool:
    """Whether a stored row's data matches its checksum."""
    return isinstance(row[11], str) and crc32(row[11].encode()) == row[13]


def unsealed(codec: Codec[A], row: Row, what: str) -> tuple[Head, A] | None:
    """The head and aggregate in a stored row, or None if it is stale or damaged."""
    head, problem = Head._make(row[3:12]), "stale"
    if row[12] == codec.fingerprint:
        problem = "damaged"
        try:
            if intact(row):
                found = codec.load(head.data)
                if (found.id, found.version, found.state) == (row[2], head.version, head.state):
                    return head, found
        except ValueError:
            problem = "unreadable"
    logger.warning(
        "the %s of %s %r at version %s is %s, so events are replayed; a rebuild mends it",
        *(what, codec.name, row[2], head.version, problem),
    )
    return None


class Fold(Generic[A]):
    """One record, moving through its stored events. What it derives goes to `out`."""

    __slots__ = ("_codec", "_head", "_key", "_keys", "_out", "_spent", "_workspace", "aggregate")

    def __init__(
        self, codec: Codec[A], key: Key, workspace: str, start: tuple[Head, A] | None, out: Derived
    ) -> None:
        self._codec, self._key, self._workspace, self._out = codec, key, workspace, out
        self._head: Row | None = start[0] if start else None
        self.aggregate = start[1] if start else codec.blank(key[1], key[2], workspace)
        self._keys = NO_KEYS
        self._spent = start[0].spent if start else ""
        if start and codec.lifecycle.keyed:
            self._keys = held_keys(self.aggregate, start[0].since, self._spent)

    def feed(self, events: Iterable[Row]) -> None:
        """Apply the next events, each a row of `COLUMNS`."""
        codec, aggregate, head, out = self._codec, self.aggregate, self._head, self._out
        lifecycle, fields, id = codec.lifecycle, aggregate.__dict__, self._key[2]
        aliases = lifecycle.aliases
        for version, name, data, target, at, position, extra, _, _, _ in events:
            event = codec.decode(id, version, name, data)
            if aliases:
                target = aliases.get(target, target)
            fields["version"] = version
            fields["state"] = target
            aggregate.apply(event)
            notes = orjson.loads(extra) if extra else _NO_NOTES
            stayed = head is not None and head[1] == target
            head, reason = advanced(
                lifecycle, head, target, at, notes.get("snapshot"), self._workspace
            )
            if lifecycle.keyed:
                before, unarmed = self._keys, notes.get("timers") is False
                self._keys, self._spent = next_keys(
                    aggregate, head[4], self._spent * stayed, before, event.__stored_name__, unarmed
                )
                out.move(self._key, before, self._keys, position, at)
            if reason:
                whole = (*head, self._spent, codec.dump(aggregate))
                out.snapshots.append((*sealed(codec, self._key, whole), reason))
        self._head = head

    def head(self) -> Head:
        """The record as it now stands."""
        assert self._head is not None
        return Head._make((*self._head[:7], self._spent, self._codec.dump(self.aggregate)))
