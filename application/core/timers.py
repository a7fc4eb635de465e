"""Fires the timers that are due."""

from contextlib import suppress

from erstwhile.core.ambient import Ambient
from erstwhile.core.deliveries import Delivery
from erstwhile.core.registry import Registry
from erstwhile.core.transactions import Transactions
from erstwhile.core.unit import Unit
from erstwhile.core.writer import Writer
from erstwhile.domain import timers
from erstwhile.domain.actors import SYSTEM
from erstwhile.domain.errors import Refused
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
            def running() -> dict[str, str]:
                head = unit.head(codec, address)
                assert head is not None
                held = timers.held_keys(unit.copy(codec, address, head), head.since, head.spent)
                return {timer: due for timer, due in held if timer.startswith(timers.MARK)}

            def fire(timer: str) -> None:
                with self._ambient.using(context=None):
                    event = codec.lifecycle.event(timer.removeprefix(timers.MARK))
                    self._writer.fire(codec.cls, record.id, event(), SYSTEM)

            # When several are overdue, the earliest goes first, whichever was queued first.
            for due, earlier in sorted((due, timer) for timer, due in running().items()):
                if due < key and earlier != name and running().get(earlier) == due:
                    with suppress(Refused):
                        fire(earlier)
            ours = running().get(name)
            if ours is None or ours > max(timers.time_key(self._ambient.now()), key):
                return False
            fire(name)
            return ours == key

        # A row that other code wrote stays open until a rebuild, and must not be queued again.
        if not self._transactions.atomically(work):
            delivery.keep = lookups.is_open(self._store, address, name, key)
