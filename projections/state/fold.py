"""Derives a record's current state, snapshots and look-ups from its events."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple

import orjson

from erstwhile.domain.errors import DefinitionError, InvalidInput
from erstwhile.domain.model.adoption import Adopted
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.lifecycle import Keys, Lifecycle
from erstwhile.domain.model.running import deriving
from erstwhile.domain.model.timers import MARK, NONE_FIRED, held_keys, next_keys
from erstwhile.infrastructure.codec import adopting
from erstwhile.infrastructure.codec.codec import Codec, failed_replay, stamp_of
from erstwhile.infrastructure.store.batch import NO_KEYS, Derived
from erstwhile.infrastructure.store.budget import NOTHING
from erstwhile.infrastructure.store.rows import (
    Head,
    Key,
    StoredHead,
    is_intact,
    make_row,
    snapshot_row,
)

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
    actor: str | None


def folded_columns(codec: Codec[Any]) -> Sequence[str]:
    """What to read for a `FoldedEvent`. Few types need the actor."""
    return FoldedEvent._fields if codec.takes_stamp else (*FoldedEvent._fields[:-1], NOTHING)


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
        version, since, created_at, snapshot_version, snapshot_at = 1, at, at, 0, at
    else:
        version = before.version + 1
        since = before.since if state == before.state else at
        created_at = before.created_at
        snapshot_version = before.snapshot_version
        snapshot_at = before.snapshot_at
    reason = lifecycle.snapshots.reason(
        snapshot_choice, state in lifecycle.terminal, version - snapshot_version, at - snapshot_at
    )
    if reason is not None:
        snapshot_version, snapshot_at = version + lifecycle.snapshots.respite(len(data)), at
    head = (
        version, state, workspace, at, since, created_at, snapshot_version, snapshot_at,
        fired_timers, data,
    )  # fmt: skip
    return make_row(Head, head), reason


def with_snapshot(lifecycle: Lifecycle, head: Head, data: str) -> Head:
    """What `next_head` gives with `data`, from what it gave without, if that gets a snapshot."""
    counted_from = head.version + lifecycle.snapshots.respite(len(data))
    return head._replace(snapshot_version=counted_from, data=data)


def trusted(codec: Codec[A], stored: StoredHead, what: str) -> Loaded[A] | None:
    """What a stored row holds, or None if it is damaged."""
    record, head = stored.record, stored.head
    if stored.checksum is None or not head.data:
        return None  # The fold has found that this record must be replayed.
    problem = "damaged"
    try:
        if is_intact(head.data, stored.checksum):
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


def passed_over(codec: Codec[Any], head: Head | None, row: FoldedEvent) -> Head:
    """The head of a record that cannot be read, moved on by what the log itself says of it."""
    lifecycle = codec.lifecycle
    state = lifecycle.aliases.get(row.target, row.target)
    data = head.data if head else ""
    head, _ = next_head(lifecycle, head, state, row.workspace, row.at, False, NONE_FIRED, data)
    return head._replace(version=row.version)


class Fold(Generic[A]):
    """One record, moving through its stored events. What it derives goes to any `out`."""

    def __init__(
        self,
        codec: Codec[A],
        record: Key,
        workspace: str,
        start: Loaded[A] | None,
        out: Derived | None,
        generation: int = 0,
    ) -> None:
        self._codec, self._record, self._workspace = codec, record, workspace
        self._out, self._generation = out, generation
        self._head: Head | None = None
        self._keys = NO_KEYS
        if start is None:
            self.aggregate = codec.blank(record.tenant, record.id, workspace)
        else:
            self._head, self.aggregate = start
            codec.resume(self.aggregate, self._head.data)
            if codec.lifecycle.keyed:
                self._keys = held_keys(self.aggregate, self._head.since, self._head.fired_timers)

    def feed(self, events: Iterable[FoldedEvent]) -> None:
        """Apply the next events. If one cannot be, it raises `UnreadableEvent`."""
        with deriving("apply"):
            self._feed(events)

    def _feed(self, events: Iterable[FoldedEvent]) -> None:
        codec, aggregate, id = self._codec, self.aggregate, self._record.id
        lifecycle, fields = codec.lifecycle, aggregate.__dict__
        aliases, is_keyed, workspace = lifecycle.aliases, lifecycle.keyed, self._workspace
        takes_stamp = codec.takes_stamp
        for row in events:
            _, _, _, version, _, name, data, state, at, _, extra_json, actor = row
            event = codec.decode(id, version, name, data, extra_json)
            if aliases:
                state = aliases.get(state, state)
            extra = orjson.loads(extra_json) if extra_json else _NO_EXTRA
            fields["version"] = version
            fields["state"] = state
            fired_timers = NONE_FIRED
            try:
                if extra_json and type(event) is Adopted:
                    adopting.apply(aggregate, event)
                elif takes_stamp:
                    aggregate.apply(event, stamp_of(at, actor, extra_json))
                else:
                    aggregate.apply(event)
                if is_keyed:
                    fired_timers = self._move_keys(row, event.__stored_name__, extra)
            except Exception as error:
                raise failed_replay(aggregate, name, error) from error
            # The JSON is left out, since only a snapshot and the last head need it.
            self._head, reason = next_head(
                lifecycle, self._head, state, workspace, at, extra.get("snapshot"), fired_timers, ""
            )
            if reason:
                self._take_snapshot(reason)

    def _move_keys(self, row: FoldedEvent, event: str, extra: dict[str, Any]) -> str:
        """Work out the record's keys after an event, and return the timers that have fired."""
        since, fired_timers = row.at, NONE_FIRED
        if self._head is not None and self._head.state == self.aggregate.state:
            since, fired_timers = self._head.since, self._head.fired_timers
        before = self._keys
        self._keys, fired_timers = next_keys(
            self.aggregate,
            since,
            fired_timers,
            before,
            event,
            row.at,
            extra.get("timers") is not False,
        )
        self._move(
            before, self._keys - self._unclaimed(before, extra) if extra else self._keys, row
        )
        return fired_timers

    def _unclaimed(self, before: Keys, extra: dict[str, Any]) -> Keys:
        """The new keys that come of an erasure's replacements, which many records can have."""
        noted = frozenset(map(tuple, extra.get("unclaimed", ())))
        if extra.get("erased"):
            noted |= self._codec.claims_on_replacements(self._keys)
        return (self._keys - before) & noted

    def _move(self, before: Keys, after: Keys, row: FoldedEvent) -> None:
        if self._out is not None:
            self._out.move(self._generation, self._record, before, after, row.position, row.at)

    def _take_snapshot(self, reason: str) -> None:
        """Even where it is not kept, its size says when the next one is due."""
        assert self._head is not None
        try:
            data, _ = self._codec.stored(self.aggregate)
        except (InvalidInput, DefinitionError):
            data = ""  # It would not read back, so readers go on to an earlier one.
        self._head = with_snapshot(self._codec.lifecycle, self._head, data)
        if self._out is not None:
            self._out.add_snapshot(snapshot_row(self._generation, self._record, self._head, reason))

    def head(self, data: str) -> Head:
        """The record as it now stands, with this as its JSON."""
        assert self._head is not None
        return self._head.with_data(data)

    def give_up(self, events: Iterable[FoldedEvent]) -> Head | None:
        """After `feed` has raised, the record's head at its last good event, if it had any.

        It keeps its claims and indexes, and loses its timers, which this code could not fire.
        """
        if self._head is None:
            return None
        failed = next(row for row in events if row.version > self._head.version)
        kept = frozenset((name, key) for name, key in self._keys if not name.startswith(MARK))
        self._move(self._keys, kept, failed)
        return self._head
