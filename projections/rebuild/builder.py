"""Creates generations, and moves them along the log one batch at a time.

A batch is computed outside any lock. It is then written together with its cursor, and only if that
cursor has not moved meanwhile. So any number of processes can share the work, and one that is
killed loses a batch at most.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import orjson

from erstwhile.domain.errors import TRANSIENT, StoreError, described
from erstwhile.infrastructure.store import generations, log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import NotPermitted, packed
from erstwhile.infrastructure.store.rows import LIVE, RETIRED, Generation
from erstwhile.infrastructure.store.schema import GENERATIONS
from erstwhile.projections.rebuild.derivation import Derivation, Stride

# After a build of so many events, the planner's idea of the tables is worth correcting.
_WORTH_ANALYZING = 5000


class Plan(NamedTuple):
    """A generation's first build, which covers the log up to a position."""

    upto: int
    extents: list[Any]

    @classmethod
    def of(cls, generation: Generation) -> "Plan":
        """A generation's plan, which has no parts left once it is built."""
        return cls(*orjson.loads(generation.plan)) if generation.plan else cls(0, [])


class Step(NamedTuple):
    """What came of one batch. If it was not `stored`, someone else had got there first."""

    stored: bool
    events: int = 0


class _Cursor(NamedTuple):
    at: Any  # None once the part is built
    events: int


class Builder:
    """The generations of one derivation."""

    def __init__(self, store: Store, derivation: Derivation, clock: Callable[[], int]) -> None:
        self.store, self.derivation, self._clock = store, derivation, clock

    @property
    def lock(self) -> str:
        """The name of the lock under which its generations change."""
        return lock_of(self.derivation.kind, self.derivation.name)

    def all(self) -> list[Generation]:
        """Those of every version of the code."""
        return generations.of(self.store, self.derivation.kind, self.derivation.name)

    def own(self, among: list[Generation] | None = None, stage: str = LIVE) -> Generation | None:
        """This code's, if it has one."""
        wanted = (self.derivation.name, self.derivation.kind, self.derivation.fingerprint, stage)
        for each in self.all() if among is None else among:
            if (each.name, each.kind, each.fingerprint, each.stage) == wanted:
                return each
        return None

    def start(self, stage: str = LIVE, ways: int = 1) -> Generation:
        """This code's generation, which is created if it is new.

        It gets a plan in `ways` parts. With none it follows the log from the start, in order.
        """
        store, derivation = self.store, self.derivation
        store.staging.place()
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
                    store.set_setting(_cursor(new, index), packed(_Cursor(part.first_cursor, 0)))
            elif ways:
                new = new._replace(checkpoint=upto)  # The log holds nothing for it.
            new = derivation.prepare(new, others)
            store.insert(GENERATIONS, [new])
        return new

    def step(self, generation: Generation, upto: int) -> Step:
        """Do the next batch: of its plan if it has one, or else of the log up to a position.

        It raises `LogRewound` if the log no longer reaches that position.
        """
        self.store.staging.place()  # Until then, a staged event's position can change.
        if generation.plan is None:
            return self._follow(generation, upto)
        for index in range(len(Plan.of(generation).extents)):
            if step := self.build_part(generation, index):
                return step
        return self._end_plan(generation)

    def build_part(self, generation: Generation, index: int) -> Step | None:
        """Do the next batch of one part, or return None if it has no more."""
        store, plan, name = self.store, Plan.of(generation), _cursor(generation, index)
        note = store.setting(name)
        cursor = _Cursor(*orjson.loads(note)) if note else _Cursor(None, 0)
        if cursor.at is None:
            return None

        def is_unmoved() -> bool:
            return store.setting(name) == note and self._is_unchanged(generation) and is_unerased()

        is_unerased = self._watch_for_erasure()
        try:
            stride = self.derivation.advance(generation, plan.extents[index], cursor.at, plan.upto)
        except Exception:
            if is_unmoved():
                raise
            return Step(stored=False)  # The rows that it read may have been later ones.
        with self._noting_refusal(generation), store.locked(name):
            if not is_unmoved():
                return Step(stored=False)
            stride.write()
            store.set_setting(name, packed(_Cursor(stride.cursor, cursor.events + stride.events)))
            if stride.failure:
                generations.update(store, generation, error=str(stride.failure))
        return _ended(stride)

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
            stride = self.derivation.follow(generation, generation.reached, upto)
        except Exception:
            if self._is_unchanged(generation) and is_unerased():
                raise
            return Step(stored=False)
        with self._noting_refusal(generation), self.store.locked(self.lock):
            if not self._is_unchanged(generation) or not is_unerased():
                return Step(stored=False)
            if read is not None and not log.still_has(self.store, read):
                return Step(stored=False)
            stride.write()
            error = str(stride.failure) if stride.failure else None
            generations.update(self.store, generation, checkpoint=stride.cursor, error=error)
        return _ended(stride)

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


def events_built(store: Store, generation: Generation) -> int:
    """How many events of a generation's plan have been handled."""
    parts = range(len(Plan.of(generation).extents))
    notes = (store.setting(_cursor(generation, index)) for index in parts)
    return sum(_Cursor(*orjson.loads(note)).events for note in notes if note)


def lock_of(kind: str, name: str) -> str:
    """The lock under which the generations of one type or projection change."""
    return f"{kind} {name}"


def readers_lock(kind: str, name: str) -> str:
    """The lock that readers share if they have no snapshot, so that their rows stay put."""
    return f"readers of {kind} {name}"


@contextmanager
def exclusively(store: Store, generation: Generation) -> Iterator[None]:
    """A transaction during which no batch of a generation is written."""
    with ExitStack() as locks:
        locks.enter_context(store.locked(lock_of(generation.kind, generation.name)))
        for index in range(len(Plan.of(generation).extents)):
            locks.enter_context(store.locked(_cursor(generation, index)))
        yield


def retire(store: Store, generation: Generation) -> None:
    """Take a generation out of use. Its rows are deleted afterwards, a batch at a time."""
    with exclusively(store, generation):
        generations.update(store, generation, stage=RETIRED, plan=None, checkpoint=0)
        forget_cursors(store, generation)


def _ended(stride: Stride) -> Step:
    if stride.failure:
        raise stride.failure
    return Step(stored=True, events=stride.events)


def _cursor(generation: Generation, index: int) -> str:
    return f"cursor {generation.id} {index}"


def forget_cursors(store: Store, generation: Generation) -> None:
    """Delete the notes on how far a generation's first build has come."""
    for index in range(len(Plan.of(generation).extents)):
        store.set_setting(_cursor(generation, index), None)
