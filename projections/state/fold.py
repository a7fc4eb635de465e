"""Derives a record's current state, snapshots and look-ups from its events."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple

import orjson

from erstwhile.domain.errors import DefinitionError, InvalidInput
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.events import Event, Stamp
from erstwhile.domain.model.lifecycle import Keys
from erstwhile.domain.model.running import deriving
from erstwhile.domain.model.timers import MARK, NONE_FIRED, held_keys, next_keys
from erstwhile.infrastructure.codec.codec import Codec, failed_replay, stamp_of
from erstwhile.infrastructure.store.batch import NO_KEYS, Derived
from erstwhile.infrastructure.store.budget import NOTHING
from erstwhile.infrastructure.store.rows import (
    Head,
    Key,
    StoredHead,
    is_intact,
    snapshot_row,
)

logger = logging.getLogger("erstwhile")

_NO_EXTRA: dict[str, Any] = {}
# Checking each state of a larger record in full would make n events cost n squared.
_LARGE = 16_384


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
    state = codec.lifecycle.aliases.get(row.target, row.target)
    return Head(
        version=row.version,
        state=state,
        workspace=row.workspace,
        at=row.at,
        since=head.since if head and head.state == state else row.at,
        created_at=head.created_at if head else row.at,
        snapshot_version=head.snapshot_version if head else 0,
        snapshot_at=head.snapshot_at if head else row.at,
        fired_timers=NONE_FIRED,
        data=head.data if head else "",
    )


class Fold(Generic[A]):
    """One record, moving from event to event: its state, its head, and its keys and timers.

    A new event and a stored one both go through `advance`, so live and replayed state agree.
    """

    def __init__(self, codec: Codec[A], aggregate: A, head: Head | None, workspace: str) -> None:
        self.aggregate, self.workspace = aggregate, workspace
        self._codec, self._lifecycle = codec, codec.lifecycle
        self.keys = NO_KEYS
        self._classes_when_large: tuple[type, ...] | None = None
        if head is None:
            self.version, self._state, self._fired_timers = 0, "", NONE_FIRED
            return
        self.version, self._state, self._fired_timers = head.version, head.state, head.fired_timers
        self._at, self._since, self._created_at = head.at, head.since, head.created_at
        self._snapshot_version, self._snapshot_at = head.snapshot_version, head.snapshot_at
        if codec.lifecycle.keyed:
            self.keys = held_keys(aggregate, head.since, head.fired_timers)

    def advance(
        self,
        apply: Callable[[A, Event, str, Stamp | None], None],
        event: Event,
        state: str,
        at: int,
        stamp: Stamp | None,
        snapshot_choice: bool | None,
        starts_timers: bool,
    ) -> str | None:
        """Apply an event, and return the reason for a snapshot if it gets one.

        If the application's code raises, the head and the keys stay those of the event before.
        """
        lifecycle, stays = self._lifecycle, state == self._state
        apply(self.aggregate, event, state, stamp)
        if lifecycle.keyed:
            self.keys, self._fired_timers = next_keys(
                self.aggregate,
                since=self._since if stays else at,
                fired=self._fired_timers if stays else NONE_FIRED,
                before=self.keys,
                event=event.__stored_name__,
                at=at,
                starts_timers=starts_timers,
            )
        if not self.version:
            self._created_at, self._snapshot_version, self._snapshot_at = at, 0, at
        if not stays:
            self._state, self._since = state, at
        self.version += 1
        self._at = at
        return lifecycle.snapshots.reason(
            snapshot_choice,
            state in lifecycle.terminal,
            self.version - self._snapshot_version,
            at - self._snapshot_at,
        )

    def stored(self) -> tuple[str, A]:
        """The state's JSON, and a copy read back from it. It raises if they would differ."""
        data, copy = self._codec.stored(self.aggregate)
        if len(data) > _LARGE:
            self._classes_when_large = tuple(map(type, vars(self.aggregate).values()))
        return data, copy

    def may_wait_for_json(self) -> bool:
        """Whether a state that nobody stores can go without `stored`, which is most of its cost."""
        codec, fields = self._codec, self.aggregate.__dict__
        if codec.checks_values or codec.cls.__indexed__:
            return False
        classes = tuple(map(type, fields.values()))
        return classes == self._classes_when_large or codec.is_surely_storable(fields, classes)

    def note_snapshot(self, size: int) -> None:
        """Count towards the next snapshot from this one, which has so many characters."""
        self._snapshot_version = self.version + self._lifecycle.snapshots.respite(size)
        self._snapshot_at = self._at

    def head(self, data: str) -> Head:
        """The record as it now stands, with this as its JSON."""
        return Head(
            self.version,
            self._state,
            self.workspace,
            self._at,
            self._since,
            self._created_at,
            self._snapshot_version,
            self._snapshot_at,
            self._fired_timers,
            data,
        )


class Replay(Fold[A]):
    """A fold of stored events. The snapshots and look-ups that it derives go to any `out`."""

    def __init__(
        self,
        codec: Codec[A],
        record: Key,
        workspace: str,
        start: Loaded[A] | None,
        out: Derived | None,
        generation: int = 0,
    ) -> None:
        if start is None:
            super().__init__(
                codec, codec.blank(record.tenant, record.id, workspace), None, workspace
            )
        else:
            codec.resume(start.aggregate, start.head.data)
            super().__init__(codec, start.aggregate, start.head, workspace)
        self._record = record
        self._out, self._generation = out, generation

    def feed(self, events: Iterable[FoldedEvent]) -> None:
        """Apply the next events. If one cannot be, it raises `UnreadableEvent`."""
        codec, id = self._codec, self._record.id
        apply, aliases = codec.apply, self._lifecycle.aliases
        with deriving("apply"):
            for row in events:
                event = codec.decode(id, row.version, row.event, row.data, row.extra)
                extra = orjson.loads(row.extra) if row.extra else _NO_EXTRA
                state = aliases.get(row.target, row.target)
                stamp = stamp_of(row.at, row.actor, row.extra) if codec.takes_stamp else None
                keys_before, starts_timers = self.keys, extra.get("timers") is not False
                try:
                    reason = self.advance(
                        apply, event, state, row.at, stamp, extra.get("snapshot"), starts_timers
                    )
                except Exception as error:
                    raise failed_replay(self.aggregate, row.event, error) from error
                if self.keys is not keys_before:
                    self._move(keys_before, self._claimed(keys_before, extra), row)
                if reason:
                    self._take_snapshot(reason)

    def _claimed(self, before: Keys, extra: dict[str, Any]) -> Keys:
        """Its keys, less new ones that come of an erasure's replacements, which many can have."""
        if not extra:
            return self.keys
        noted = frozenset(map(tuple, extra.get("unclaimed", ())))
        if extra.get("erased"):
            noted |= self._codec.claims_on_replacements(self.keys)
        return self.keys - (noted - before)

    def _move(self, before: Keys, after: Keys, row: FoldedEvent) -> None:
        if self._out is not None:
            self._out.move(self._generation, self._record, before, after, row.position, row.at)

    def _take_snapshot(self, reason: str) -> None:
        """Even where it is not kept, its size says when the next one is due."""
        try:
            data, _ = self.stored()
        except (InvalidInput, DefinitionError):
            data = ""  # It would not read back, so readers go on to an earlier one.
        self.note_snapshot(len(data))
        if self._out is not None:
            row = snapshot_row(self._generation, self._record, self.head(data), reason)
            self._out.add_snapshot(row)

    def give_up(self, events: Iterable[FoldedEvent]) -> Head | None:
        """After `feed` has raised, the record's head at its last good event, if it had any.

        It keeps its claims and indexes, and loses its timers, which this code could not fire.
        """
        if not self.version:
            return None
        failed = next(row for row in events if row.version > self.version)
        kept = frozenset((name, key) for name, key in self.keys if not name.startswith(MARK))
        self._move(self.keys, kept, failed)
        return self.head("")
