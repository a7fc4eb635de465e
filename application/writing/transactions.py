"""Opens transactions, and retries the ones that may be retried."""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from erstwhile.domain.errors import (
    ClaimTaken,
    Conflict,
    DefinitionError,
    StoreBusy,
)
from erstwhile.infrastructure.hosts.host import Host
from erstwhile.infrastructure.store.base import Store
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.cache import Cache
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing.committing import Committer, checks_of

T = TypeVar("T")
OPTIMISTIC_ATTEMPTS = 6
# Its own generator, so that a retry does not disturb an application's seeded one.
_jitter = random.SystemRandom()


class _Savepoints:
    """Drops the events that were fired since a savepoint to which the host goes back."""

    def __init__(self, unit: UnitOfWork) -> None:
        self._unit = unit
        self._lengths: dict[object, int] = {}

    def made(self, name: object) -> None:
        self._lengths[name] = len(self._unit.events)

    def rolled_back(self, name: object) -> None:
        if name in self._lengths and self._unit.open:
            self._unit.truncate(self._lengths[name])


class Transactions:
    """Each ends in the committer's hands."""

    def __init__(
        self, store: Store, call_context: CallContext, lookups: Lookups, committer: Committer
    ) -> None:
        self._store, self._call_context, self._lookups = store, call_context, lookups
        self._committer = committer
        self._cache = Cache()

    def unit(self, *, guessing: bool = False, writes: bool = False) -> UnitOfWork:
        """A new transaction."""
        if not self._store.is_joined():
            return UnitOfWork(self._store, self._lookups, self._cache, guessing)
        if writes:
            self._store.expect_writes()
        # What a host's transaction reads and writes may never be committed.
        return UnitOfWork(self._store, self._lookups, Cache(), guessing)

    def forget(self) -> None:
        """Drop what is cached, since the store is no longer the one that it came from."""
        self._cache.clear()

    @contextmanager
    def joining(self, host: Host) -> Iterator[UnitOfWork]:
        """As `block`, within the transaction of a host's connection."""
        outer = self._store.host()
        if self._call_context.unit() is not None and (
            outer is None or outer.driver is not host.driver
        ):
            raise DefinitionError("give the connection to the outermost engine.transaction()")
        with self._store.joined(host) as require_open, self.block() as unit:
            yield unit
            require_open()

    @contextmanager
    def block(self) -> Iterator[UnitOfWork]:
        """A transaction for a `with` block, or inside one, a part that can fail alone."""
        unit = self._call_context.unit()
        if unit is not None:
            length, block = len(unit.events), object()
            unit.open_blocks.add(block)
            try:
                with self._call_context.using(blocks=(*self._call_context.frame().blocks, block)):
                    yield unit
            except BaseException:
                unit.rewind(length, block)
                raise
            finally:
                unit.open_blocks.discard(block)
            unit.require_whole()
            return
        unit = self.unit(writes=True)
        try:
            with self._entered(unit):
                yield unit
        finally:
            with unit.lock:
                was_open, unit.open = unit.open, False  # A fork closes it in the child.
                unit.abandoned = was_open and bool(unit.open_blocks)
        unit.require_whole()
        if was_open and unit.heads:
            self._committer.commit(unit)

    @contextmanager
    def _entered(self, unit: UnitOfWork) -> Iterator[None]:
        cause, host = self._call_context.frame().cause, self._store.host()
        with (
            # A negative cause is an offset into another transaction, which has ended.
            self._call_context.using(unit=unit, cause=cause if cause and cause > 0 else None),
            host.telling(_Savepoints(unit)) if host else nullcontext(),
        ):
            yield

    def atomically(self, work: Callable[[UnitOfWork], T]) -> T:
        """Run `work` as a part of the open transaction, or else in its own, with retries."""
        if self._call_context.unit() is not None:
            with self.block() as unit, unit.lock:
                return work(unit)

        def inside(unit: UnitOfWork) -> T:
            with self._entered(unit):
                return work(unit)

        return self.retrying(inside)

    def transact(self, block: Callable[[], T]) -> T:
        """As `atomically`, for the application's own code, which may read and may start tasks."""
        if self._call_context.unit() is not None:
            with self.block():
                return block()

        def inside(unit: UnitOfWork) -> T:
            unit.guessed = True  # So all that it has read is checked, whatever comes of it.
            try:
                with self._entered(unit):
                    result = block()
            finally:
                with unit.lock:
                    unit.open, unit.abandoned = False, bool(unit.open_blocks)
            unit.require_whole()
            return result

        return self.retrying(inside)

    def retrying(self, work: Callable[[UnitOfWork], T], *, guessing: bool = False) -> T:
        """Run `work` in a transaction of its own, and again whenever it loses a race."""
        lost: Exception | None = None
        for attempt in range(OPTIMISTIC_ATTEMPTS):
            unit = self.unit(guessing=guessing and not attempt, writes=True)
            try:
                result = work(unit)
            except Exception:
                # A refusal that rests on a wrong guess is no refusal.
                if unit.guessed and self._is_stale(unit):
                    continue
                raise
            finally:
                unit.open = False
            try:
                if unit.heads:
                    self._committer.commit(unit)
                return result
            except (Conflict, ClaimTaken) as error:
                lost = error
                unit.cache.forget(unit.heads)
            if attempt:
                time.sleep(_jitter.uniform(0, 0.001 * 2**attempt))
        try:
            return self._holding_the_lock(work)
        except StoreBusy as busy:
            if lost is None:
                raise
            raise lost from busy

    def _holding_the_lock(self, work: Callable[[UnitOfWork], T]) -> T:
        """The last attempt cannot lose, so a busy record starves no writer."""
        unit = self.unit()
        results: list[T] = []

        def fill() -> None:
            try:
                results.append(work(unit))
            finally:
                unit.open = False

        self._committer.commit_holding_the_lock(unit, fill)
        return results.pop()

    def _is_stale(self, unit: UnitOfWork) -> bool:
        try:
            self._store.commit(checks_of(unit))
        except Conflict:
            unit.cache.forget(unit.heads)
            return True
        return False
