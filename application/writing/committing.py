"""Commits a transaction, together with the derived rows of this code."""

from collections.abc import Callable, Sequence
from typing import Any

from erstwhile.domain.errors import Conflict, StoreUnavailable
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import budget
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import Batch, Behind
from erstwhile.infrastructure.store.landmarks import Landmark
from erstwhile.infrastructure.store.rows import make_row, snapshot_size
from erstwhile.infrastructure.store.schema import SNAPSHOTS
from erstwhile.projections.read_models.live import Live
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing import batching
from erstwhile.writing.listeners import Listeners


class Committer:
    """The only place where an engine commits.

    Mostly this code's generations have every earlier event, and a commit is one append. If other
    code has written since, the commit first folds that in, under the log's lock.
    """

    def __init__(
        self,
        store: Store,
        ambient: Ambient,
        states: StateGenerations,
        inline: Sequence[Live[Any]],
        listeners: Listeners,
    ) -> None:
        self._store, self._ambient, self._states = store, ambient, states
        self._inline = sorted(inline, key=lambda live: live.projection.name)
        self._listeners = listeners

    def commit(self, unit: UnitOfWork) -> None:
        """Store a transaction, or raise and store nothing."""
        codecs, now = unit.codecs_written(), self._ambient.now()
        self._prepare(unit, codecs, now)
        generations, known = self._states.guess(codecs), unit.cache.landmark
        while True:
            try:
                if generations is None:
                    batch, first = self._catch_up_and_append(unit, codecs, now)
                else:
                    batch = batching.batch_of(unit, generations, now)
                    first = self._store.commit(batch, self._inside_commit(unit, batch))
            except Behind:
                generations = None
            except Conflict as conflict:
                if conflict.actual <= conflict.expected:
                    unit.cache.clear()  # The log has gone back.
                raise
            else:
                if first <= known.position:
                    unit.cache.clear()
                return self._committed(unit, batch, first)

    def commit_holding_the_lock(self, unit: UnitOfWork, fill: Callable[[], None]) -> None:
        """Fill a transaction under the log's lock, so that it cannot lose a race, and commit it."""

        def make_batch() -> Batch:
            fill()
            codecs, now = unit.codecs_written(), self._ambient.now()
            self._prepare(unit, codecs, now)
            near = self._worth_catching_up(unit, codecs)
            return batching.batch_of(unit, self._make_current(codecs, near), now)

        try:
            batch, first = self._append_locked(unit, make_batch)
        except Behind:
            self.commit(unit)  # The connection broke, and took the catching up with it.
        else:
            self._committed(unit, batch, first)

    def _prepare(self, unit: UnitOfWork, codecs: set[Codec[Any]], now: int) -> None:
        for codec in codecs:
            self._states.note_use(codec, now)
        if self._inline:
            for live in self._inline_for({codec.name for codec in codecs}):
                live.before_commit(now)
        if self._listeners.all and self._store.is_joined():
            self._listeners.defer(unit)

    def _catch_up_and_append(
        self, unit: UnitOfWork, codecs: set[Codec[Any]], now: int
    ) -> tuple[Batch, int]:
        near = self._worth_catching_up(unit, codecs)

        def make_batch() -> Batch:
            return batching.batch_of(unit, self._make_current(codecs, near), now)

        if near:
            return self._append_locked(unit, make_batch)
        batch = make_batch()
        return batch, self._store.commit(batch, self._inside_commit(unit, batch))

    def _worth_catching_up(self, unit: UnitOfWork, codecs: set[Codec[Any]]) -> list[Codec[Any]]:
        claiming = batching.types_claiming(unit)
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
                first = self._store.commit(batch, self._inside_commit(unit, batch))
        except StoreUnavailable:
            if batch is None or self._store.in_transaction():
                raise
            first = self._store.settle(batch, self._inside_commit(unit, batch))
        return batch, first

    def _inline_for(self, types: set[str]) -> list[Live[Any]]:
        return [live for live in self._inline if not types.isdisjoint(live.derivation.types)]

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
            for live in due:
                live.in_commit(first, first + len(batch.events) - 1)

        return write if due or unit.commit_hooks or batch.late_snapshots else None

    def _committed(self, unit: UnitOfWork, batch: Batch, first: int) -> None:
        unit.position = first
        last = before = make_row(Landmark, (first - 1, batch.follows))
        if batch.events:
            last = make_row(Landmark, (first + len(batch.events) - 1, batch.token))
        unit.cache.keep(unit.seen(batch.token), before, last)
        for type in batch.generations:
            self._states.tend(type, batch.now)
        if self._listeners.all and not self._store.is_joined():
            self._listeners.tell(unit, batch.now)
        for hook in unit.after_commit_hooks:
            hook.call()
