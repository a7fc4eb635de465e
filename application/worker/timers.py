"""Fires the timers that are due."""

from contextlib import suppress
from functools import partial
from typing import Any

from erstwhile.domain.errors import Refused
from erstwhile.domain.model import timers
from erstwhile.domain.model.actors import SYSTEM
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import Entry, Key
from erstwhile.projections.state import lookups
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.delivery import Delivery
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import Writer


class Timers:
    """A timer that is due goes through the outbox, for its leases, retries and dead letters."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        ambient: Ambient,
        transactions: Transactions,
        writer: Writer,
    ) -> None:
        self._store, self._registry, self._ambient = store, registry, ambient
        self._transactions, self._writer = transactions, writer
        self._names = sorted(
            {
                (codec.name, timers.MARK + timed.name)
                for codec in registry.by_name.values()
                for timed in codec.lifecycle.timed
            }
        )

    def step(self, upto: int) -> bool:
        """Queue some of the timers that are due, and say whether there were any."""
        now = timers.time_key(self._ambient.now())
        if not self._names or not lookups.due(self._store, self._names, now):
            return False
        with self._store.locked(outbox.LOCK):
            entries = [
                Entry(**timer._asdict(), rank=0, lane=outbox.lane(timer.position, timer.handler))
                for timer in lookups.due(self._store, self._names, now)
            ]
            outbox.save(self._store, entries)
        return True

    def deliver(self, timer: str, delivery: Delivery) -> None:
        """The outbox's handler. The commit's version check is what makes it happen once."""
        name, due = timer.split()
        event = delivery.record
        record = Key(event.type, event.tenant or "", event.id)
        # A row that other code wrote stays open until a rebuild, and must not be queued again.
        if not self._transactions.atomically(partial(self._fire_due, record, name, due)):
            delivery.keep = lookups.is_open(self._store, record, name, due)

    def _fire_due(self, record: Key, name: str, due: str, unit: UnitOfWork) -> bool:
        """Fire a timer if it is still running, and say whether it was the one that was queued."""
        codec = self._registry.by_name[record.type]
        running = partial(_running, unit, codec, record)
        # When several are overdue, the earliest goes first, whichever was queued first.
        for other_due, other in sorted((time, timer) for timer, time in running().items()):
            if other_due < due and other != name and running().get(other) == other_due:
                with suppress(Refused):
                    self._fire(codec, record, other)
        deadline = running().get(name)
        if deadline is None or deadline > max(timers.time_key(self._ambient.now()), due):
            return False
        self._fire(codec, record, name)
        return deadline == due

    def _fire(self, codec: Codec[Any], record: Key, timer: str) -> None:
        event = codec.lifecycle.event(timer.removeprefix(timers.MARK))
        with self._ambient.using(context=None):
            self._writer.fire(codec.cls, record.id, event(), SYSTEM)


def _running(unit: UnitOfWork, codec: Codec[Any], record: Key) -> dict[str, str]:
    """A record's timers, each with its deadline as a key."""
    head = unit.head(codec, record)
    assert head is not None
    held = timers.held_keys(unit.copy(codec, record, head), head.since, head.fired_timers)
    return {name: due for name, due in held if name.startswith(timers.MARK)}
