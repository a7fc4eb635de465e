"""One batch of an erasure, with every copy of what it changes, in one transaction."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from erstwhile.domain.erasure.erasures import TOMBSTONE, ErasureRequest
from erstwhile.domain.errors import InvalidInput, ProjectionFailed
from erstwhile.domain.webhooks import Webhook
from erstwhile.infrastructure.store import generations, outbox, rewriting, seals
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import (
    LEFTOVER_KIND,
    LIVE,
    PROJECTION_KIND,
    RETIRED,
    STATE_KIND,
    EventRow,
    Generation,
)
from erstwhile.operations.erasing import recording
from erstwhile.operations.erasing.edits import Edit
from erstwhile.projections.read_models import mending
from erstwhile.projections.read_models.live import Live
from erstwhile.projections.read_models.mending import Mending
from erstwhile.projections.rebuild.builder import exclusively, readers_lock
from erstwhile.projections.state.forgetting import withdraw
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.runtime.registry import Registry
from erstwhile.worker.jobs import Failures


@dataclass
class Applier:
    """This code's derived rows are made again at once. Other code's are deleted, for it to make."""

    _store: Store
    _types: Registry
    _states: StateGenerations
    _projections: Mapping[str, Live[Any]]
    _failures: Failures

    @contextmanager
    def locked(self) -> Iterator[None]:
        """A transaction during which nobody writes the log, or anything that comes of it."""
        store = self._store
        with ExitStack() as locks:
            locks.enter_context(store.locked())
            for generation in generations.every(store):
                locks.enter_context(exclusively(store, generation))
                if generation.stage == RETIRED:  # Its tables could be dropped at any moment.
                    store.lock_shared(readers_lock(generation.kind, generation.name))
            for name in (seals.LOCK, outbox.LOCK, rewriting.LOCK):
                locks.enter_context(store.locked(name))
            store.admin.prepare_erasure()
            yield

    def apply(
        self,
        requests: Mapping[str, ErasureRequest],
        edits: Sequence[Edit],
        signed: EventRow,
        *,
        finished: Collection[str],
        may_refuse: bool,
    ) -> None:
        """Inside `locked`. Once a part of the erasure is stored, no projection may refuse it."""
        store, found = self._store, generations.every(self._store)
        types = {edit.before[0].type for edit in edits}
        affected = [g for g in found if g.kind == PROJECTION_KIND and mending.reads(g, types)]
        whole = [tenant for tenant, request in requests.items() if request.kind == "tenant"]
        mendings = {} if whole else dict(self._mendings(affected, edits))
        recording.record(store, requests, edits, signed, finished=finished)
        self._forget_state(found, edits)
        for type in sorted(types & self._types.by_name.keys()):
            self._states.make_current_if_near(self._types.by_name[type])
        for generation in affected:
            for tenant in whole:
                mending.without_tenant(store, generation, tenant)
            if not whole and not self._mended(mendings.get(generation), may_refuse):
                mending.empty(store, generation)
        self._forget_the_rest(found, edits)

    def _mendings(
        self, affected: list[Generation], edits: Sequence[Edit]
    ) -> Iterator[tuple[Generation, Mending]]:
        for live in self._projections.values():
            own = live.builder.own(affected, LIVE)
            if own is not None and own.plan is None:
                events = (event for edit in edits for event in self._seen_anew(live, edit))
                yield own, Mending(live, own, events)

    def _seen_anew(self, live: Live[Any], edit: Edit) -> list[EventRow]:
        """The events that a projection would now get otherwise."""
        changes, codec = edit.changes(), self._types.by_name.get(edit.before[0].type)
        has_new_state = any(old.data != new.data for old, new in changes) or (
            codec is not None and codec.takes_stamp
        )
        if live.projection.needs_state and has_new_state:
            return edit.before[changes[0][0].version - 1 :]
        return [old for old, _ in changes]

    def _mended(self, begun: Mending | None, may_refuse: bool) -> bool:
        try:
            with self._store.savepoint():
                return begun is not None and begun.end()
        except ProjectionFailed as failure:
            if may_refuse:
                raise InvalidInput(
                    f"nothing is erased, since a replacement does not do: {failure}"
                ) from failure
            return False

    def _forget_state(self, found: list[Generation], edits: Sequence[Edit]) -> None:
        for generation in (each for each in found if each.kind == STATE_KIND):
            if ours := [edit.before for edit in edits if edit.before[0].type == generation.name]:
                records = [events[0].record for events in ours]
                positions = [event.position for events in ours for event in events]
                withdraw(self._store, generation, records, positions)

    def _forget_the_rest(self, found: list[Generation], edits: Sequence[Edit]) -> None:
        store = self._store
        events = [event for edit in edits for event in edit.after]
        gone = [event for event in events if event.event == TOMBSTONE]
        rewriting.forget_deliveries(
            store,
            rewritten=[event.position for event in events if event.event != TOMBSTONE],
            gone=[event.position for event in gone],
        )
        if hooks := {event.id for event in gone if event.type == Webhook.__stored_name__}:
            rewriting.forget_webhooks(store, sorted(hooks))
        # What still fails says so again at its next try.
        self._failures.forget_texts(rewriting.ERASED_TEXT)
        for generation in filter(lambda each: each.error, generations.every(store)):
            generations.update(store, generation, error=rewriting.ERASED_TEXT)
        for leftover in (each for each in found if each.kind == LEFTOVER_KIND):
            mending.empty(store, leftover)
