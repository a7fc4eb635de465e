"""How a call gets the derived rows that it needs: it helps to build them, or waits for them."""

import time
from collections.abc import Callable
from contextlib import suppress

from erstwhile.domain.errors import (
    LogRewound,
    ProjectionFailed,
    RebuildRequired,
    StoreBusy,
    StoreError,
)
from erstwhile.infrastructure.forks import after_fork
from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.database import NotPermitted
from erstwhile.infrastructure.store.rows import STATE_KIND, Generation
from erstwhile.projections.rebuild.builder import Builder, Step, events_built

NEAR = 2000
"""A generation that lacks no more events than this is caught up at once, even inside a commit."""

# A writer that does not need the rows spends one part in five of its time on them.
_REST_FACTOR = 4
_POLL, _POLL_WHEN_READ_ONLY = 0.005, 0.05
_HOUR = 3_600_000_000


class CatchingUp:
    """One engine's use of one derivation."""

    def __init__(
        self, builder: Builder, clock: Callable[[], int], timeout: float, ways: int = 1
    ) -> None:
        self.builder, self._store = builder, builder.store
        self._clock, self._timeout, self._ways = clock, timeout, ways
        self._rest_until = 0.0
        self._used_at: int | None = None
        self._forget_threads()
        after_fork(self._forget_threads)

    def _forget_threads(self) -> None:
        self._threads_at_work: set[object] = set()

    def generation(self) -> Generation:
        """This code's generation, which is started if there is none."""
        try:
            return self.builder.own() or self.builder.start(ways=self._ways)
        except NotPermitted as error:
            raise NotPermitted(
                f"{self.builder.derivation.name} has no rows for this code yet, and this user may "
                f"not make them: run `erstwhile rebuild` as the store's owner ({error})"
            ) from error

    def is_near(self, generation: Generation, upto: int) -> bool:
        """Whether little work would bring a generation up to a position."""
        types = self.builder.derivation.types
        return generation.plan is None and not log.has_more_than(
            self._store, NEAR, types, generation.reached, upto
        )

    def reach(self, upto: int) -> Generation:
        """The generation, once it has come up to a position, or `RebuildRequired` in time."""
        deadline = time.monotonic() + self._timeout
        if self._store.is_joined():
            # What the host has not committed can only be reached inside its transaction.
            with self._store.apart_if_possible():
                self._reach(min(upto, log.position(self._store)), deadline)
        return self._reach(upto, deadline)

    def _reach(self, upto: int, deadline: float) -> Generation:
        while (generation := self.generation()).reached < upto:
            if time.monotonic() >= deadline and not self.is_near(generation, upto):
                raise self._not_ready(generation, upto)
            # A thread that holds a lock cannot wait for another, which may be waiting for the lock.
            may_wait = not self._store.in_transaction()
            if may_wait and self._threads_at_work:
                time.sleep(_POLL)
                continue
            began = time.monotonic()
            try:
                stored = self._step(generation, upto).stored
            except LogRewound as rewound:
                upto = rewound.position
                continue
            except StoreBusy:
                if not may_wait or time.monotonic() >= deadline:
                    raise
                continue
            except NotPermitted:
                # A process that may only read waits for one that may write.
                if not may_wait:
                    raise
                if time.monotonic() >= deadline:
                    raise self._not_ready(generation, upto) from None
                time.sleep(_POLL_WHEN_READ_ONLY)
                continue
            if may_wait and not stored:
                self._watch(generation, upto, time.monotonic() - began, deadline)
        return generation

    def _step(self, generation: Generation, upto: int) -> Step:
        self._threads_at_work.add(token := object())
        try:
            return self.builder.step(generation, upto)
        finally:
            self._threads_at_work.discard(token)

    def _watch(self, generation: Generation, upto: int, step_time: float, deadline: float) -> None:
        """Another process is at it. Wait for as long as it gets on, and do not repeat its work."""
        seen, stalled_at = None, 0.0
        while time.monotonic() < deadline:
            now = generations.reread(self._store, generation)
            if now is None or self.is_near(now, upto):
                return
            if seen != (seen := (now.reached, events_built(self._store, now))):
                stalled_at = time.monotonic() + 3 * step_time
            elif time.monotonic() > stalled_at:
                return
            time.sleep(max(_POLL, min(step_time / 2, deadline - time.monotonic())))

    def help(self) -> Generation:
        """Do a little of the work, so that it ends even where no worker runs and nobody reads."""
        with self._store.apart_if_possible():
            generation, upto = self.generation(), log.position(self._store)
            began, events = time.monotonic(), 0
            if began < self._rest_until or self._threads_at_work or not self._timeout:
                return generation
            with suppress(LogRewound, ProjectionFailed, StoreBusy), self._store.briefly():
                while generation.reached < upto and events < NEAR:
                    step = self._step(generation, upto)
                    events += step.events if step.stored else NEAR
                    generation = self.generation()
            if generation.reached < upto:
                self._rest_until = time.monotonic() + _REST_FACTOR * (time.monotonic() - began)
        return generation

    def note_use(self, now: int) -> None:
        """Keep the generation from being dropped. It writes once an hour, and never waits long."""
        if (
            self._used_at is not None and abs(now - self._used_at) < _HOUR
        ) or self._store.in_snapshot():
            return
        self._used_at = now
        # A role that may only read cannot say that it is there.
        with suppress(StoreError), self._store.apart_if_possible(), self._store.briefly():
            generation = self.builder.own()
            if generation is not None and now - generation.used_at >= _HOUR:
                with self._store.locked(self.builder.lock):
                    generations.update(self._store, generation, used_at=now)

    def _not_ready(self, generation: Generation, upto: int) -> RebuildRequired:
        name, types = generation.name, self.builder.derivation.types
        what = f"the state of {name}" if generation.kind == STATE_KIND else f"projection {name}"
        if generation.plan is None:
            how_far = f"has reached position {generation.reached:,} of {upto:,}"
        else:
            done, total = events_built(self._store, generation), log.count(self._store, types, 0)
            how_far = f"has {min(done, total):,} of {total:,} events"
        target = "state" if generation.kind == STATE_KIND else name
        return RebuildRequired(
            f"{what} is still being built for this code after {self._timeout:g} s, and {how_far}: "
            f"try again soon, or run `erstwhile rebuild {target}` before the code starts"
        )
