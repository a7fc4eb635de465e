"""Decides which generation outside readers get, under a projection's or a type's public name.

It is the newest version that is running and has caught up. The code that has the name notes a
heartbeat now and then. When that stops, as after a rollback, any running version takes over.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

from erstwhile.domain.errors import TRANSIENT, StoreBusy, StoreError
from erstwhile.infrastructure.store import generations
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.generations import exclusively, lock_of
from erstwhile.infrastructure.store.rows import Generation
from erstwhile.projections.rebuild.derivation import Derivation, own_generation

logger = logging.getLogger("erstwhile")

HEARTBEAT_EVERY = 20_000_000
_HEARTBEAT_HOLDS = 3 * HEARTBEAT_EVERY


class _ReaderInTheWay(StoreBusy):
    """An open transaction has read what has the public name, so that cannot be changed."""


class Publisher:
    """One engine's part in that, for one derivation. The column `tended_at` holds the heartbeat."""

    def __init__(self, store: Store, derivation: Derivation, clock: Callable[[], int]) -> None:
        self._store, self._derivation, self._clock = store, derivation, clock
        self._tried_at: int | None = None
        self._has_heartbeat = False

    @property
    def _public(self) -> str:
        return self._derivation.public_name  # A restore may give a type a former name.

    @property
    def _lock(self) -> str:
        return lock_of(self._derivation.kind, self._derivation.name)

    def _all(self) -> list[Generation]:
        return generations.of(self._store, self._derivation.kind, self._derivation.name)

    def refresh(self, found: list[Generation], *, may_take_long: bool = False) -> None:
        """Note a heartbeat of this code's generation, or give it the public name if that is due.

        It never fails or holds up the caller, whose own rows are there under either name.
        """
        own, now = own_generation(self._derivation, found), self._clock()
        if own is None or self._store.in_snapshot():
            return
        is_public = own.table == self._public
        if is_public and abs(now - own.tended_at) < HEARTBEAT_EVERY:
            return
        if not is_public and not self._is_due(own, found, is_running=True):
            return
        if self._tried_at is not None and abs(now - self._tried_at) < HEARTBEAT_EVERY:
            return
        try:
            with self._store.apart_if_possible(), self._store.briefly():
                if is_public:
                    self._heartbeat(own, now)
                elif self._derivation.ready_to_publish(own, may_take_long=may_take_long):
                    self._publish_if_due(is_running=True)
        except _ReaderInTheWay:
            self._note(
                own, f"it gets the name {self._public} once a transaction that reads it ends"
            )
        except TRANSIENT:
            pass
        except StoreError as error:
            self._tried_at = now
            if not is_public:
                self._report(own, error)

    def _heartbeat(self, own: Generation, now: int) -> None:
        with self._store.locked(self._lock):
            generations.update(self._store, own, tended_at=now)
        self._has_heartbeat = True

    def _report(self, own: Generation, error: StoreError) -> None:
        problem = f"its table cannot take the name {self._public}: {error}"
        logger.error("%s %s: %s", own.kind, own.name, problem)
        self._note(own, problem)

    def _note(self, own: Generation, problem: str) -> None:
        with suppress(StoreError), self._store.apart_if_possible(), self._store.briefly():
            self._store.set_setting(_note_name(own), problem)

    def _is_due(self, own: Generation, found: list[Generation], *, is_running: bool) -> bool:
        holder = self._holder(found)
        if own.reached < max(own.goal, holder.reached if holder else 0):
            return False
        if holder is None or self._clock() - holder.tended_at > _HEARTBEAT_HOLDS:
            return True
        # A rebuild ahead of a deploy leaves the name with the code that is running.
        return is_running and _age(own) > _age(holder)

    def _holder(self, found: list[Generation]) -> Generation | None:
        return next((each for each in found if each.table == self._public), None)

    def _publish_if_due(self, *, is_running: bool) -> None:
        """Give this code's generation the public name, if it is its turn."""
        with self._store.locked(self._lock):
            found = self._all()
            own = own_generation(self._derivation, found)
            if (
                own
                and own.table != self._public
                and self._is_due(own, found, is_running=is_running)
            ):
                self._publish(own, self._holder(found))
                if is_running:
                    self._heartbeat(own, self._clock())

    def publish_if_free(self) -> None:
        """Take the public name if no running code has it. It never fails or holds up the caller."""
        found = self._all()
        own = own_generation(self._derivation, found)
        if own and own.table != self._public and self._is_due(own, found, is_running=False):
            with suppress(StoreError), self._store.apart_if_possible(), self._store.briefly():
                self._publish_if_due(is_running=False)

    def rebuilt(self, old: Generation | None, new: Generation) -> None:
        """Within a rebuild's switch, hand on the public name."""
        if old is not None and old.table == self._public:
            self._publish(new, old)
            generations.update(self._store, new, tended_at=old.tended_at)
        else:
            self._publish_if_due(is_running=False)

    def _publish(self, own: Generation, holder: Generation | None) -> None:
        """Move the public name from its holder to `own`."""
        store = self._store
        with exclusively(store, holder or own), store.briefly():
            try:
                self._derivation.publish(own, holder)
            except StoreBusy as busy:
                raise _ReaderInTheWay(str(busy)) from busy
            store.set_setting(_note_name(own), None)

    def close(self) -> None:
        """End the heartbeat, so that another version need not wait to take over."""
        if self._has_heartbeat:
            self._has_heartbeat = False
            with suppress(StoreError), self._store.briefly():
                if own := own_generation(self._derivation, self._all()):
                    with self._store.locked(self._lock):
                        generations.update(self._store, own, tended_at=0)


def _age(generation: Generation) -> tuple[int, int, int]:
    return generation.version, generation.created_at, generation.id


def problem_publishing(store: Store, generation: Generation) -> str | None:
    """Why outside readers still get another version, if something is in the way."""
    return store.setting(_note_name(generation))


def _note_name(generation: Generation) -> str:
    return f"publishing {generation.kind} {generation.name} {generation.fingerprint}"
