"""Commits a transaction, together with the derived rows of this code."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from erstwhile.domain.errors import Conflict, DefinitionError, OutcomeUnknown, StoreUnavailable
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.hosts.host import Host
from erstwhile.infrastructure.store import budget, receipts
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import Batch, Behind, Claim, new_token
from erstwhile.infrastructure.store.log import LogMarker
from erstwhile.infrastructure.store.rows import Key, Row, make_row, snapshot_row, snapshot_size
from erstwhile.infrastructure.store.schema import SNAPSHOTS
from erstwhile.infrastructure.store.staging import Staged
from erstwhile.infrastructure.store.state_tables import StateRows
from erstwhile.projections.read_models.running import RunningProjection
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.runtime.call_context import CallContext, Frame
from erstwhile.runtime.unit_of_work import PendingEvent, PendingStates, UnitOfWork
from erstwhile.writing.listeners import Listeners

_CONTESTED_FOR = 60


class Committer:
    """The only place where an engine commits.

    Mostly this code's generations have every earlier event, and a commit is one append. If other
    code has written since, the commit first folds that in, under the log's lock.
    """

    def __init__(
        self,
        store: Store,
        call_context: CallContext,
        states: StateGenerations,
        inline: Sequence[RunningProjection[Any]],
        listeners: Listeners,
    ) -> None:
        self._store, self._call_context, self._states = store, call_context, states
        self._inline = sorted(inline, key=lambda running: running.projection.name)
        self._listeners = listeners
        self._overtaken_at = -math.inf

    def commit(self, unit: UnitOfWork) -> None:
        """Store a transaction, or raise and store nothing."""
        codecs, now = unit.codecs_written(), self._call_context.now()
        if self._store.is_joined():
            return self._commit_in_host(unit, codecs, now)
        self._prepare(unit, codecs, now)
        known = unit.cache.marker
        batch, first = self._append(unit, codecs)
        if first <= known.position:
            unit.cache.clear()
        self._committed(unit, batch, first)

    def _batch(self, unit: UnitOfWork, generations: dict[str, int]) -> Batch:
        batch = _batch_of(unit, generations)
        batch.clock, batch.clock_ticks = self._call_context.now, self._call_context.clock_ticks
        return batch

    def _send(self, unit: UnitOfWork, batch: Batch) -> int:
        with self._call_context.observer.committing(len(batch.events)):
            return self._store.commit(batch, self._inside_commit(unit, batch))

    def _append(self, unit: UnitOfWork, codecs: set[Codec[Any]]) -> tuple[Batch, int]:
        generations = self._states.guess(codecs)
        while True:
            try:
                if generations is None:
                    return self._catch_up_and_append(unit, codecs)
                batch = self._batch(unit, generations)
                return batch, self._send(unit, batch)
            except Behind:
                generations = None
                self._overtaken_at = time.monotonic()
            except Conflict as conflict:
                if conflict.actual <= conflict.expected:
                    unit.cache.clear()  # The log has gone back.
                raise

    def _commit_in_host(self, unit: UnitOfWork, codecs: set[Codec[Any]], now: int) -> None:
        store = self._store
        with store.about():
            self._prepare(unit, codecs, now)
            batch, first = self._stage(unit, codecs), 0
            if batch is None:
                if unit.events:
                    store.staging.place()
                with store.savepoint():  # Its failure is not to take the host's transaction along.
                    batch, first = self._append(unit, codecs)
        with store.about():  # Now that there may be something to show.
            self._committed(unit, batch, first)

    def _stage(self, unit: UnitOfWork, codecs: set[Codec[Any]]) -> Batch | None:
        """Leave a transaction's batch for the host's commit, or return None if that cannot be."""
        store = self._store

        def append(host: Host) -> None:
            with store.lent(host):
                self._append(unit, codecs)

        if not unit.events or not store.staging.is_open(needs_python=False):
            return None
        generations = self._states.guess(codecs)
        while True:
            is_current = generations is None
            if (generations := generations or self._current_apart(unit, codecs)) is None:
                return None
            batch = self._batch(unit, generations)
            # While other code writes too, only Python can catch up in time to check a claim.
            is_contested = batch.claims and time.monotonic() < self._overtaken_at + _CONTESTED_FOR
            needs_python = bool(is_contested or self._inside_commit(unit, batch))
            if needs_python and not store.staging.is_open(needs_python=True):
                return None
            try:
                staged = _staged_of(unit, append)
                store.staging.add(batch, staged, needs_python=needs_python, is_current=is_current)
                return batch
            except Behind:
                generations = None
                self._overtaken_at = time.monotonic()

    def _current_apart(self, unit: UnitOfWork, codecs: set[Codec[Any]]) -> dict[str, int] | None:
        """Catch up beside the host's transaction, which would hold the lock until its end."""
        with self._store.apart_if_possible():
            if self._store.is_joined():
                return None
            near = self._worth_catching_up(unit, codecs)
            with self._store.locked():
                return self._make_current(codecs, near)

    def commit_holding_the_lock(self, unit: UnitOfWork, fill: Callable[[], None]) -> None:
        """Fill a transaction under the log's lock, so that it cannot lose a race, and commit it."""

        def make_batch() -> Batch:
            fill()
            codecs, now = unit.codecs_written(), self._call_context.now()
            self._prepare(unit, codecs, now)
            near = self._worth_catching_up(unit, codecs)
            return self._batch(unit, self._make_current(codecs, near))

        try:
            batch, first = self._append_locked(unit, make_batch)
        except Behind:
            self.commit(unit)  # The connection broke, and took the catching up with it.
        else:
            self._committed(unit, batch, first)

    def _prepare(self, unit: UnitOfWork, codecs: set[Codec[Any]], now: int) -> None:
        self._states.declare_guarded()
        for codec in codecs:
            self._states.note_use(codec, now)
            self._states.declare(codec)
        if self._inline:
            for running in self._inline_for({codec.name for codec in codecs}):
                running.before_commit(now)
        if self._listeners.all and unit.joined:
            self._listeners.defer(unit)

    def _catch_up_and_append(self, unit: UnitOfWork, codecs: set[Codec[Any]]) -> tuple[Batch, int]:
        near = self._worth_catching_up(unit, codecs)

        def make_batch() -> Batch:
            return self._batch(unit, self._make_current(codecs, near))

        if near:
            return self._append_locked(unit, make_batch)
        batch = make_batch()
        return batch, self._send(unit, batch)

    def _worth_catching_up(self, unit: UnitOfWork, codecs: set[Codec[Any]]) -> list[Codec[Any]]:
        claiming = _types_claiming(unit)
        in_order = sorted(codecs, key=lambda codec: codec.name)
        return [
            each for each in in_order if self._states.prepare(each, required=each.name in claiming)
        ]

    def _make_current(self, codecs: set[Codec[Any]], near: list[Codec[Any]]) -> dict[str, int]:
        generations = {codec.name: 0 for codec in codecs}
        return generations | {codec.name: self._states.make_current(codec) for codec in near}

    def _append_locked(
        self, unit: UnitOfWork, make_batch: Callable[[], Batch]
    ) -> tuple[Batch, int]:
        batch = None
        try:
            with self._store.locked():
                batch = make_batch()
                first = self._send(unit, batch)
        except (StoreUnavailable, OutcomeUnknown):
            if batch is None or self._store.in_transaction():
                raise
            first = self._store.settle(batch, self._inside_commit(unit, batch))
        return batch, first

    def _inline_for(self, types: set[str]) -> list[RunningProjection[Any]]:
        return [each for each in self._inline if not types.isdisjoint(each.derivation.types)]

    def _inside_commit(self, unit: UnitOfWork, batch: Batch) -> Callable[[int], None] | None:
        """What else goes in the commit, if anything: large snapshots, hooks, inline projections."""
        if not (self._inline or unit.commit_hooks or batch.late_snapshots):
            return None
        due = self._inline_for(set(batch.generations))

        def write(first: int) -> None:
            snapshots = (make() for make in batch.late_snapshots)
            for rows in budget.portions(snapshots, snapshot_size):
                self._store.insert(SNAPSHOTS, rows)
            for hook in unit.commit_hooks:
                hook.call()
            for running in due:
                running.in_commit(first, first + len(batch.events) - 1)

        return write if due or unit.commit_hooks or batch.late_snapshots else None

    def _committed(self, unit: UnitOfWork, batch: Batch, first: int) -> None:
        unit.position = first
        receipts.hand_out(self._store, batch, first)
        last = before = make_row(LogMarker, (first - 1, batch.follows))
        if batch.events:
            last = make_row(LogMarker, (first + len(batch.events) - 1, batch.token))
        unit.cache.keep(unit.seen(batch.token), before, last)
        for type in batch.generations:
            self._states.refresh(type, batch.now)
        if self._listeners.all or unit.after_commit_hooks:
            host = self._store.host()
            if host is None:
                self._announce(unit, batch.now)
            elif host.after_commit is not None and unit.events:
                frame = self._call_context.frame()._replace(
                    scope=self._call_context.scope(), unit=None
                )
                host.after_commit(partial(self._announce_later, unit, batch, frame))

    def _announce(self, unit: UnitOfWork, recorded_at: int) -> None:
        if self._listeners.all:
            self._listeners.tell(unit, recorded_at)
        for hook in unit.after_commit_hooks:
            hook.call()

    def _announce_later(self, unit: UnitOfWork, batch: Batch, frame: Frame) -> None:
        unit.position = self._store.position_of(batch)
        if not unit.position:
            return  # A savepoint that the host made by hand has undone it.
        with self._call_context.using(**frame._asdict()):
            self._announce(unit, batch.now)


def checks_of(unit: UnitOfWork) -> Batch:
    """A batch that writes nothing, and fails if anything that was read has changed."""
    batch = Batch(now=0, token=0)
    batch.versions = unit.versions_read
    return batch


def _batch_of(unit: UnitOfWork, generations: dict[str, int]) -> Batch:
    """Everything that the commit checks and writes. A type with generation 0 gets events alone."""
    if unit.entangled:
        raise DefinitionError(
            "an inner block failed while another task was firing in the same transaction, so "
            "nothing is stored; give concurrent tasks their own transactions"
        )
    batch = checks_of(unit)
    batch.token = unit.token = unit.token or new_token()
    batch.generations = generations
    batch.events = [pending.row for pending in unit.events]
    batch.outbox = unit.outbox
    shed: PendingStates | None = None
    latest: dict[Key, int] = {}
    states: dict[str, StateRows] = {}
    for offset, pending in enumerate(unit.events):
        record, after = pending.record, pending.after
        if not (generation := generations[record.type]):
            continue
        latest[record] = offset
        if record.type not in states:
            states[record.type] = StateRows(pending.codec.tables(generation))
        if (rows := states[record.type]).tables.has_past and unit.heads[record] is not after:
            head = after if after.data else (shed := shed or unit.states()).after(pending)
            rows.add(
                record, offset, head, pending.codec.columns.values(pending.codec.load(head.data))
            )
        if reason := pending.snapshot_reason:
            if after.data:
                batch.snapshots.append(snapshot_row(generation, record, after, reason))
            else:
                shed = shed or unit.states()
                batch.late_snapshots.append(partial(_snapshot, shed, pending, generation, reason))
        if pending.keys_before is not pending.keys_after:
            batch.move(
                generation, record, pending.keys_before, pending.keys_after, offset, after.at
            )
    for record, offset in latest.items():
        pending = unit.events[offset]
        fields = pending.codec.columns.values(unit.copy(pending.codec, record, pending.after))
        states[record.type].add(record, offset, pending.after, fields)
    batch.states = list(states.values())
    if batch.acquired:
        codecs = {generations[codec.name]: codec for codec in unit.codecs_written()}
        batch.claims = _claims(batch, codecs)
    return batch


def _staged_of(unit: UnitOfWork, append: Callable[[Host], None]) -> Staged:
    """What the reads in a host's transaction need to know of one that waits for its commit."""
    keys: set[tuple[str, str]] = set()
    for pending in unit.events:
        keys |= pending.keys_before ^ pending.keys_after
    return Staged(
        token=unit.token,
        heads={pending.record: pending.after for pending in unit.events},
        fingerprints={codec.name: codec.fingerprint for codec in unit.codecs_written()},
        keys=keys,
        append=append,
    )


def _snapshot(states: PendingStates, pending: PendingEvent, generation: int, reason: str) -> Row:
    return snapshot_row(generation, pending.record, states.after(pending), reason)


def _types_claiming(unit: UnitOfWork) -> set[str]:
    """The types of which a record takes a new key of a claim."""
    return {
        pending.record.type
        for pending in unit.events
        for name, _ in pending.keys_after - pending.keys_before
        if name in pending.codec.lifecycle.claims
    }


def _claims(batch: Batch, codecs: Mapping[int, Codec[Any]]) -> list[Claim]:
    leaving = Counter((r.generation, r.name, r.key, r.tenant) for r in batch.released)
    claims = []
    for row in batch.acquired:
        if not row.closed and row.name in codecs[row.generation].lifecycle.claims:
            claimed = (row.generation, row.name, row.key, row.tenant)
            claims.append(Claim(*claimed, leaving=leaving[claimed]))
    return claims
