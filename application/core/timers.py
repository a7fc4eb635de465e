"""Fires the timers that are due."""

from erstwhile.core.ambient import Ambient
from erstwhile.core.deliveries import Delivery
from erstwhile.core.registry import Registry
from erstwhile.core.transactions import Transactions
from erstwhile.core.unit import Unit
from erstwhile.core.writer import Writer
from erstwhile.domain import timers
from erstwhile.domain.actors import SYSTEM
from erstwhile.infrastructure import outbox
from erstwhile.infrastructure.outbox import Entry
from erstwhile.infrastructure.store import Store
from erstwhile.projections import lookups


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
                Entry(position, handler, 0, outbox.lane(position, handler), *rest)
                for position, handler, *rest in lookups.due(self._store, self._names, now)
            ]
            outbox.save(self._store, entries)
        return True

    def fire(self, timer: str, delivery: Delivery) -> None:
        """The outbox's handler. The commit's version check is what makes it happen once."""
        record, (name, key) = delivery.record, timer.split()
        codec, address = (
            self._registry.by_name[record.type],
            (record.type, record.tenant or "", record.id),
        )

        def work(unit: Unit) -> bool:
            head = unit.head(codec, address)
            assert head is not None
            aggregate, now = unit.copy(codec, address, head), timers.time_key(self._ambient.now())
            due = dict(timers.held_keys(aggregate, head.since, head.spent)).get(name)
            if due is None or due > max(now, key):
                return False
            timed = next(t for t in codec.lifecycle.timed if timers.MARK + t.name == name)
            with self._ambient.using(context=None):
                self._writer.fire(codec.cls, record.id, timed.event(), SYSTEM)
            return due == key

        # A row that other code wrote stays open until a rebuild, and must not be queued again.
        if not self._transactions.atomically(work):
            delivery.keep = lookups.is_open(self._store, address, name, key)
