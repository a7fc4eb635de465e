"""Drops the generations that nothing uses any more."""

import logging
from collections.abc import Callable
from datetime import timedelta

from erstwhile.domain.errors import OutcomeUnknown, StoreBusy, StoreError, StoreUnavailable
from erstwhile.domain.model.times import MICROSECOND
from erstwhile.infrastructure.store import generations, outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.generations import exclusively, lock_of, readers_lock, retire
from erstwhile.infrastructure.store.rows import LIVE, RETIRED, STATE_KIND, Generation
from erstwhile.infrastructure.store.schema import DERIVED, GENERATIONS, public_table
from erstwhile.projections.rebuild.builder import Builder

logger = logging.getLogger("erstwhile")

KEPT_UNUSED = timedelta(days=7)
_ROWS_AT_ONCE = 5000


class Cleanup:
    """Dropping one that is still wanted loses nothing: its code builds it again."""

    def __init__(self, store: Store, clock: Callable[[], int], builders: list[Builder]) -> None:
        self._store, self._clock, self._builders = store, clock, builders

    def step(self, upto: int) -> bool:
        """The worker's job: retire what is unused, and delete one batch of what is retired."""
        found = generations.every(self._store)
        ours = {builder.own(found) for builder in self._builders}
        for generation in found:
            if generation not in ours and self._is_unused(generation, found):
                self._retire(generation)
        return self.delete_some()

    def _is_unused(self, generation: Generation, found: list[Generation]) -> bool:
        is_recent = self._clock() - generation.used_at < KEPT_UNUSED // MICROSECOND
        if generation.stage == RETIRED or is_recent:
            return False
        if generation.kind != STATE_KIND:
            return generation.table != public_table(generation.name)
        if generation.table:
            return False  # The type's view shows it.
        # A type's last one stays, since the code that has the type may only run now and then.
        return any(
            (other.kind, other.name, other.stage) == (STATE_KIND, generation.name, LIVE)
            and (other.used_at, other.id) > (generation.used_at, generation.id)
            for other in found
        )

    def _retire(self, generation: Generation) -> None:
        # Under the log's lock, so that no commit is halfway through writing its rows.
        with self._store.locked(), exclusively(self._store, generation):
            if generations.reread(self._store, generation) == generation:
                retire(self._store, generation)
                if generation.kind == STATE_KIND:
                    outbox.forget_passed_timers(self._store, generation.name)

    def delete_some(self) -> bool:
        """Delete one batch of a retired generation's rows, and say whether there was any."""
        self._store.admin.settle_views()
        for generation in generations.every(self._store):
            if generation.stage != RETIRED:
                continue
            try:
                self._delete_batch(generation)
                return True
            except StoreBusy:
                continue  # Somebody is still reading it.
            except (StoreUnavailable, OutcomeUnknown):
                raise
            except StoreError as error:
                if generation.error != str(error):
                    logger.warning("an unused table cannot be dropped: %s", error)
                    with self._store.locked(lock_of(generation.kind, generation.name)):
                        generations.update(self._store, generation, error=str(error))
        return False

    def _delete_batch(self, generation: Generation) -> None:
        store = self._store
        with store.briefly(), store.locked(readers_lock(generation.kind, generation.name)):
            if generation.kind == STATE_KIND:
                if store.admin.drop_state_tables(generation.id):
                    return
            elif generation.table and store.admin.drop_gradually(generation.table):
                return
        with store.locked(f"dropping {generation.id}"):
            for table in DERIVED:
                if store.delete_some(table, _ROWS_AT_ONCE, generation=generation.id):
                    return
            store.delete(GENERATIONS, [(generation.kind, generation.name, generation.id)])
