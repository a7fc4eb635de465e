"""Fires the timers that are due."""

from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any
from weakref import WeakSet

from erstwhile.domain.errors import ErstwhileError, GuardFailed, Refused, StoreError
from erstwhile.domain.model import timers
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.identity import SYSTEM
from erstwhile.domain.model.times import from_micros
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import generations, outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import CURRENT, Entry, Head, Key
from erstwhile.projections.state import lookups
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.projections.state.lookups import DueTimer, Lookups, Timer
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.delivery import Delivery, NotForThisCode, NotYet
from erstwhile.runtime.registry import SERVICE, Registry
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import Writer

_OVERDUE = 60_000_000


@dataclass(eq=False)
class CatchingUp:
    """Counts the timers that move their record on towards a time. There can be only so many."""

    towards: int
    steps: int = 0


class Timers:
    """A timer that is due goes through the outbox, for its leases, retries and dead letters."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        call_context: CallContext,
        states: StateGenerations,
        keys: Lookups,
        transactions: Transactions,
        writer: Writer,
    ) -> None:
        self._store, self._registry, self._call_context = store, registry, call_context
        self._transactions, self._writer = transactions, writer
        self._states, self._keys = states, keys
        self._timed = [codec for codec in registry.by_name.values() if codec.lifecycle.timed]
        self._recur = any(each.every for codec in self._timed for each in codec.lifecycle.timed)
        self._tenants_served: set[str] = set()
        self._catching_up: WeakSet[CatchingUp] = WeakSet()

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
        then = timers.time_key(self._call_context.now() - _OVERDUE)
        counts = {
            each: lookups.count_due(self._store, each, then) for each in self._timers(CURRENT)
        }
        return {timer: count for timer, count in counts.items() if count}

    def catching_up(self) -> CatchingUp:
        """A count from now on."""
        self._catching_up.add(count := CatchingUp(towards=self._call_context.now()))
        return count

    def step(self, upto: int) -> bool:
        """Queue some of the timers that are due, and say whether there were any."""
        ours, now = self._timers(upto), self._call_context.now()
        have_woken = self._recur and outbox.wake_resting(self._store, now)
        if not ours or not lookups.due(self._store, ours, timers.time_key(now)):
            return have_woken
        with self._store.locked(outbox.LOCK):
            entries = [
                Entry(**timer._asdict(), rank=0, lane=outbox.lane(timer.position, timer.handler))
                for timer in self._due_by_turns(ours, timers.time_key(now))
            ]
            outbox.save(self._store, entries)
        return True

    def _due_by_turns(self, ours: list[Timer], now: str) -> list[DueTimer]:
        """While there is a backlog, the tenants that were served last wait for the others."""
        found = lookups.due(self._store, ours, now, not_of=self._tenants_served)
        if self._tenants_served and not found:
            self._tenants_served = set()
            found = lookups.due(self._store, ours, now)
        if self._tenants_served or len(found) == lookups.DUE_AT_ONCE:
            self._tenants_served = self._tenants_served | {timer.tenant for timer in found}
        return found

    def deliver(self, timer: str, delivery: Delivery) -> None:
        """The outbox's handler. The commit's version check is what makes it happen once."""
        name, due = timer.split()
        event = delivery.record
        record = Key(event.type, event.tenant or "", event.id)
        outcome = self._transactions.atomically(partial(self._fire_due, record, name, due))
        if isinstance(outcome, NotYet):
            raise outcome
        if not outcome and self.is_stored(timer, record):
            # Dropping the entry would only have it queued again.
            raise ErstwhileError("the stored timer differs from a replay: run `erstwhile rebuild`")

    def is_stored(self, timer: str, record: Key) -> bool:
        """Whether a timer is stored as running. Raises `NotForThisCode` if it never was."""
        name, due = timer.split()
        is_held = self._keys.is_held(self._registry.by_name[record.type], record, name, due)
        if is_held is None:
            raise NotForThisCode("a worker had no such timer, or another deadline for it")
        return is_held

    def _fire_due(self, record: Key, name: str, due: str, unit: UnitOfWork) -> bool | NotYet:
        """Fire a timer if it is still running, and say whether it was.

        When several are overdue, the earliest goes first, whichever was queued first.
        """
        codec, now = self._registry.by_name[record.type], self._call_context.now()
        refused: set[str] = set()
        while True:
            head = unit.head(codec, record)
            assert head is not None
            aggregate = unit.copy(codec, record, head)
            deadlines = _deadlines(aggregate, head)
            if deadlines.get(name) != timers.time_of(due):
                return False
            open_ones = {timer: at for timer, at in deadlines.items() if timer not in refused}
            first, *_ = timers.in_order(aggregate, open_ones, max(now, deadlines[name]))
            try:
                self._fire(codec, record, head, first)
            except Refused as refusal:
                refused.add(first.name)
                if first.name == name:
                    return _until_next_turn(aggregate, name, deadlines[name], now, refusal)
            except Exception as error:
                # A broken reminder has its own entry, and must not keep the state from ending.
                if (
                    first.name == name
                    or isinstance(error, StoreError)
                    or not _every(aggregate, first.name)
                ):
                    raise
                refused.add(first.name)
            else:
                if first.name == name:
                    return True
                if first.at <= head.at:
                    refused.add(first.name)  # It takes no time, so it could go on for ever.

    def _fire(self, codec: Codec[Any], record: Key, head: Head, firing: timers.Firing) -> None:
        event = codec.lifecycle.event(firing.name.removeprefix(timers.MARK))
        at = from_micros(max(firing.at, head.at))
        with self._call_context.using(context=None):
            self._writer.fire(codec.cls, record.id, event(), SYSTEM, at, by=SERVICE)
        for count in list(self._catching_up):
            count.steps += head.at < firing.at <= count.towards


def _deadlines(aggregate: Aggregate, head: Head) -> dict[str, int]:
    held = timers.held_keys(aggregate, head.since, head.fired_timers)
    return {name: timers.time_of(due) for name, due in held if name.startswith(timers.MARK)}


def _until_next_turn(
    aggregate: Aggregate, name: str, due: int, now: int, refusal: Refused
) -> NotYet:
    """A guard may turn down one turn of a recurring timer. Any other refusal is a failure."""
    every = _every(aggregate, name)
    if every is None or not isinstance(refusal, GuardFailed):
        raise refusal
    return NotYet(timers.next_turn(due, every, after=now), rests=True)


def _every(aggregate: Aggregate, name: str) -> timedelta | None:
    lifecycle = aggregate.lifecycle
    timed = lifecycle.transition(lifecycle.event(name.removeprefix(timers.MARK)), aggregate.state)
    return timed.every if timed else None
