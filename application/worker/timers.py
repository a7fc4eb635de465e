"""Fires the timers that are due."""

from contextlib import suppress
from functools import partial
from typing import Any

from erstwhile.domain.errors import ErstwhileError, Refused
from erstwhile.domain.model import timers
from erstwhile.domain.model.actors import SYSTEM
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import generations, outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import CURRENT, Entry, Key
from erstwhile.projections.state import lookups
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.projections.state.lookups import Lookups, Timer
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.delivery import Delivery, NotForThisCode
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import Writer

_OVERDUE = 60_000_000


class Timers:
    """A timer that is due goes through the outbox, for its leases, retries and dead letters."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        ambient: Ambient,
        states: StateGenerations,
        keys: Lookups,
        transactions: Transactions,
        writer: Writer,
    ) -> None:
        self._store, self._registry, self._ambient = store, registry, ambient
        self._transactions, self._writer = transactions, writer
        self._states, self._keys = states, keys
        self._timed = [codec for codec in registry.by_name.values() if codec.lifecycle.timed]

    def _timers(self, upto: int) -> list[Timer]:
        """This code's, of the types whose rows have come up to a position."""
        found = generations.every(self._store) if self._timed else []
        return [
            Timer(generation.id, codec.name, timers.MARK + name)
            for codec in self._timed
            if (generation := self._states.builder(codec).own(found)) and generation.reached >= upto
            for name in sorted({timed.name for timed in codec.lifecycle.timed})
        ]

    def overdue(self) -> dict[Timer, int]:
        """How many timers a worker with this code would have queued by now."""
        then = timers.time_key(self._ambient.now() - _OVERDUE)
        counts = {
            each: lookups.count_due(self._store, each, then) for each in self._timers(CURRENT)
        }
        return {timer: count for timer, count in counts.items() if count}

    def step(self, upto: int) -> bool:
        """Queue some of the timers that are due, and say whether there were any."""
        ours, now = self._timers(upto), timers.time_key(self._ambient.now())
        if not ours or not lookups.due(self._store, ours, now):
            return False
        with self._store.locked(outbox.LOCK):
            entries = [
                Entry(**timer._asdict(), rank=0, lane=outbox.lane(timer.position, timer.handler))
                for timer in lookups.due(self._store, ours, now)
            ]
            outbox.save(self._store, entries)
        return True

    def deliver(self, timer: str, delivery: Delivery) -> None:
        """The outbox's handler. The commit's version check is what makes it happen once."""
        name, due = timer.split()
        event = delivery.record
        record = Key(event.type, event.tenant or "", event.id)
        if self._transactions.atomically(partial(self._fire_due, record, name, due)):
            return
        if self.is_stored(timer, record):
            # Dropping the entry would only have it queued again.
            raise ErstwhileError("the stored timer differs from a replay: run `erstwhile rebuild`")

    def is_stored(self, timer: str, record: Key) -> bool:
        """Whether a timer is stored as running. Raises `NotForThisCode` if it never was."""
        name, due = timer.split()
        is_held = self._keys.is_held(self._registry.by_name[record.type], record, name, due)
        if is_held is None:
            raise NotForThisCode("a worker had no such timer, or another deadline for it")
        return is_held

    def _fire_due(self, record: Key, name: str, due: str, unit: UnitOfWork) -> bool:
        """Fire a timer if it is still running, and say whether it was."""
        codec = self._registry.by_name[record.type]
        running = partial(_running, unit, codec, record)
        if running().get(name) != due:
            return False
        # When several are overdue, the earliest goes first, whichever was queued first.
        for other_due, other in sorted((time, timer) for timer, time in running().items()):
            if other_due < due and running().get(other) == other_due:
                with suppress(Refused):
                    self._fire(codec, record, other)
        if running().get(name) != due:
            return False
        self._fire(codec, record, name)
        return True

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
