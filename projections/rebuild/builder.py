"""Creates generations, and moves them along the log one batch at a time.

A batch is computed outside any lock. It is then written together with its cursor, and only if that
cursor has not moved meanwhile. So any number of processes can share the work, and one that is
killed loses a batch at most.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import orjson

from erstwhile.domain.errors import (
    TRANSIENT,
    LogRewound,
    ProjectionFailed,
    RebuildRequired,
    StoreBusy,
    StoreError,
    described,
)
from erstwhile.infrastructure.forks import after_fork
from erstwhile.infrastructure.store import generations, log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import NotPermitted, packed
from erstwhile.infrastructure.store.generations import (
    PartCursor,
    Plan,
    cursor_name,
    events_built,
    exclusively,
    forget_cursors,
    lock_of,
)
from erstwhile.infrastructure.store.rows import LIVE, RETIRED, STATE_KIND, Generation
from erstwhile.infrastructure.store.schema import GENERATIONS
from erstwhile.projections.rebuild.derivation import BuildBatch, Derivation, own_generation
from erstwhile.projections.rebuild.publishing import Publisher

NEAR = 2000
"""A generation that lacks no more events than this is caught up at once, even inside a commit."""

# A writer that does not need the rows spends one part in five of its time on them.
_REST_FACTOR = 4
_POLL, _POLL_WHEN_READ_ONLY = 0.005, 0.05
_HOUR = 3_600_000_000
# After a build of so many events, the planner's idea of the tables is worth correcting.
_WORTH_ANALYZING = 5000


class Step(NamedTuple):
    """What came of one batch. If it was not `stored`, someone else had got there first."""

    stored: bool
    events: int = 0


class Builder:
    """One engine's work on the generations of one derivation.

    A call waits `timeout` seconds for its rows. `ways` is as for `start`.
    """

    def __init__(
        self,
        store: Store,
        derivation: Derivation,
        clock: Callable[[], int],
        timeout: float,
        ways: int = 1,
    ) -> None:
        self.store, self.derivation = store, derivation
        self.publisher = Publisher(store, derivation, clock)
        self._clock, self._timeout, self._ways = clock, timeout, ways
        self._rest_until = 0.0
        self._used_at: int | None = None
        self._forget_threads()
        after_fork(self._forget_threads)

    def _forget_threads(self) -> None:
        self._threads_at_work: set[object] = set()

    @property
    def lock(self) -> str:
        """The name of the lock under which its generations change."""
        return lock_of(self.derivation.kind, self.derivation.name)

    def all(self) -> list[Generation]:
        """Those of every version of the code."""
        return generations.of(self.store, self.derivation.kind, self.derivation.name)

    def own(self, among: list[Generation] | None = None, stage: str = LIVE) -> Generation | None:
        """This code's, if it has one."""
        return own_generation(self.derivation, self.all() if among is None else among, stage)

    def generation(self) -> Generation:
        """This code's generation, which is started if there is none."""
        try:
            return self.own() or self.start(ways=self._ways)
        except NotPermitted as error:
            raise NotPermitted(
                f"{self.derivation.name} has no rows for this code yet, and this user may "
                f"not make them: run `erstwhile rebuild` as the store's owner ({error})"
            ) from error

    def start(self, stage: str = LIVE, ways: int = 1) -> Generation:
        """This code's generation, which is created if it is new.

        It gets a plan in `ways` parts. With none it follows the log from the start, in order.
        """
        store, derivation = self.store, self.derivation
        log.flush(store)
        with store.locked(self.lock):
            others = self.all()
            if found := self.own(others, stage):
                return found
            now, upto = self._clock(), log.position(store)
            new = Generation(
                kind=derivation.kind,
                name=derivation.name,
                id=generations.new_id(store),
                fingerprint=derivation.fingerprint,
                stage=stage,
                created_at=now,
                used_at=now,
            )
            parts = derivation.split(upto, ways) if ways else []
            if parts:
                new = new._replace(plan=packed(Plan(upto, [part.extent for part in parts])))
                for index, part in enumerate(parts):
                    cursor = PartCursor(part.first_cursor, events=0)
                    store.set_setting(cursor_name(new, index), packed(cursor))
            elif ways:
                new = new._replace(checkpoint=upto)  # The log holds nothing for it.
            new = derivation.prepare(new, others)
            store.insert(GENERATIONS, [new])
        return new

    # One batch

    def step(self, generation: Generation, upto: int) -> Step:
        """Do the next batch: of its plan if it has one, or else of the log up to a position.

        It raises `LogRewound` if the log no longer reaches that position.
        """
        log.flush(self.store)  # Until then, the position of a host's event can change.
        if generation.plan is None:
            return self._follow(generation, upto)
        for index in range(len(Plan.of(generation).extents)):
            if step := self.build_part(generation, index):
                return step
        return self._end_plan(generation)

    def build_part(self, generation: Generation, index: int) -> Step | None:
        """Do the next batch of one part, or return None if it has no more."""
        store, plan, name = self.store, Plan.of(generation), cursor_name(generation, index)
        note = store.setting(name)
        cursor = PartCursor(*orjson.loads(note)) if note else PartCursor(None, 0)
        if cursor.at is None:
            return None

        def is_unmoved() -> bool:
            return store.setting(name) == note and self._is_unchanged(generation) and is_unerased()

        is_unerased = self._watch_for_erasure()
        try:
            batch = self.derivation.advance(generation, plan.extents[index], cursor.at, plan.upto)
        except Exception:
            if is_unmoved():
                raise
            return Step(stored=False)  # The rows that it read may have been later ones.
        with self._noting_refusal(generation), store.locked(name):
            if not is_unmoved():
                return Step(stored=False)
            batch.write()
            store.set_setting(name, packed(PartCursor(batch.cursor, cursor.events + batch.events)))
            if batch.failure:
                generations.update(store, generation, error=str(batch.failure))
        return _ended(batch)

    def _end_plan(self, generation: Generation) -> Step:
        events = events_built(self.store, generation)
        with exclusively(self.store, generation):
            if not self._is_unchanged(generation):
                return Step(stored=False)
            upto = Plan.of(generation).upto
            generations.update(self.store, generation, plan=None, checkpoint=upto, error=None)
            forget_cursors(self.store, generation)
        if events >= _WORTH_ANALYZING and not self.store.in_transaction():
            for table in self.derivation.tables(generation):
                self.store.admin.analyze(table)
        return Step(stored=True)

    def _follow(self, generation: Generation, upto: int) -> Step:
        # Events that are read just before a fail-over must not be written just after it.
        read = None if self.store.in_transaction() else log.marker_at(self.store, upto)
        is_unerased = self._watch_for_erasure()
        try:
            batch = self.derivation.follow(generation, generation.reached, upto)
        except Exception:
            if self._is_unchanged(generation) and is_unerased():
                raise
            return Step(stored=False)
        with self._noting_refusal(generation), self.store.locked(self.lock):
            if not self._is_unchanged(generation) or not is_unerased():
                return Step(stored=False)
            if read is not None and not log.still_has(self.store, read):
                return Step(stored=False)
            batch.write()
            if batch.cursor is not None:
                error = str(batch.failure) if batch.failure else None
                generations.update(self.store, generation, checkpoint=batch.cursor, error=error)
        return _ended(batch)

    def _watch_for_erasure(self) -> Callable[[], bool]:
        """What is derived from events that are erased meanwhile must not be written."""
        store = self.store
        if store.in_transaction() and not store.is_joined():
            return lambda: True  # The caller holds a lock that an erasure needs.
        last = rewriting.last_erasure(store)

        def is_unerased() -> bool:
            store.lock_shared(rewriting.LOCK)
            return rewriting.last_erasure(store) == last

        return is_unerased

    @contextmanager
    def _noting_refusal(self, generation: Generation) -> Iterator[None]:
        """If the database will not take a batch, `status` is to say so."""
        try:
            yield
        except (*TRANSIENT, NotPermitted):
            raise
        except StoreError as error:
            with suppress(StoreError), self.store.briefly(), self.store.locked(self.lock):
                generations.update(self.store, generation, error=described(error))
            raise

    def _is_unchanged(self, generation: Generation) -> bool:
        now = generations.reread(self.store, generation)
        if now is None or now.stage == RETIRED:
            return False
        return (now.reached, now.renames) == (generation.reached, generation.renames)

    # A call that needs the rows helps to build them, or waits for them

    def is_near(self, generation: Generation, upto: int) -> bool:
        """Whether little work would bring a generation up to a position."""
        types = self.derivation.types
        return generation.plan is None and not log.has_more_than(
            self.store, NEAR, types, generation.reached, upto
        )

    def reach(self, upto: int) -> Generation:
        """The generation, once it has come up to a position, or `RebuildRequired` in time."""
        deadline = time.monotonic() + self._timeout
        if self.store.is_joined():
            # What the host has not committed can only be reached inside its transaction.
            with self.store.apart_if_possible():
                self._reach(min(upto, log.position(self.store)), deadline)
        return self._reach(upto, deadline)

    def _reach(self, upto: int, deadline: float) -> Generation:
        while (generation := self.generation()).reached < upto:
            if time.monotonic() >= deadline and not self.is_near(generation, upto):
                raise self._not_ready(generation, upto)
            # A thread that holds a lock cannot wait for another, which may be waiting for the lock.
            may_wait = not self.store.in_transaction()
            if may_wait and self._threads_at_work:
                time.sleep(_POLL)
                continue
            began = time.monotonic()
            try:
                stored = self._counted_step(generation, upto).stored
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
                self._wait_for_other(generation, upto, time.monotonic() - began, deadline)
        return generation

    def _counted_step(self, generation: Generation, upto: int) -> Step:
        self._threads_at_work.add(token := object())
        try:
            return self.step(generation, upto)
        finally:
            self._threads_at_work.discard(token)

    def _wait_for_other(
        self, generation: Generation, upto: int, step_time: float, deadline: float
    ) -> None:
        """Another process is at it. Wait for as long as it gets on, and do not repeat its work."""
        seen, stalled_at = None, 0.0
        while time.monotonic() < deadline:
            now = generations.reread(self.store, generation)
            if now is None or self.is_near(now, upto):
                return
            if seen != (seen := (now.reached, events_built(self.store, now))):
                stalled_at = time.monotonic() + 3 * step_time
            elif time.monotonic() > stalled_at:
                return
            time.sleep(max(_POLL, min(step_time / 2, deadline - time.monotonic())))

    def help_a_little(self) -> Generation:
        """Do a little of the work, so that it ends even where no worker runs and nobody reads."""
        with self.store.apart_if_possible():
            generation, upto = self.generation(), log.position(self.store)
            began, events = time.monotonic(), 0
            if began < self._rest_until or self._threads_at_work or not self._timeout:
                return generation
            with suppress(LogRewound, ProjectionFailed, StoreBusy), self.store.briefly():
                while generation.reached < upto and events < NEAR:
                    step = self._counted_step(generation, upto)
                    events += step.events if step.stored else NEAR
                    generation = self.generation()
            if generation.reached < upto:
                self._rest_until = time.monotonic() + _REST_FACTOR * (time.monotonic() - began)
        return generation

    def note_use(self, now: int) -> None:
        """Keep the generation from being dropped. It writes once an hour, and never waits long."""
        if (
            self._used_at is not None and abs(now - self._used_at) < _HOUR
        ) or self.store.in_snapshot():
            return
        self._used_at = now
        # A role that may only read cannot say that it is there.
        with suppress(StoreError), self.store.apart_if_possible(), self.store.briefly():
            generation = self.own()
            if generation is not None and now - generation.used_at >= _HOUR:
                with self.store.locked(self.lock):
                    generations.update(self.store, generation, used_at=now)

    def _not_ready(self, generation: Generation, upto: int) -> RebuildRequired:
        name, types = generation.name, self.derivation.types
        what = f"the state of {name}" if generation.kind == STATE_KIND else f"projection {name}"
        if generation.plan is None:
            how_far = f"has reached position {generation.reached:,} of {upto:,}"
        else:
            done, total = events_built(self.store, generation), log.count(self.store, types, 0)
            how_far = f"has {min(done, total):,} of {total:,} events"
        target = "state" if generation.kind == STATE_KIND else name
        return RebuildRequired(
            f"{what} is still being built for this code after {self._timeout:g} s, and {how_far}: "
            f"try again soon, or run `erstwhile rebuild {target}` before the code starts"
        )


def _ended(batch: BuildBatch) -> Step:
    if batch.failure:
        raise batch.failure
    return Step(stored=True, events=batch.events)
