"""Runs the outbox: at least once, in order within a lane, under fenced leases."""

import logging
import time
from asyncio.exceptions import CancelledError
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from erstwhile.core.ambient import Ambient
from erstwhile.core.registry import Registry
from erstwhile.domain.errors import DefinitionError, described
from erstwhile.domain.events import Record
from erstwhile.domain.retries import Retries
from erstwhile.domain.scope import Scope
from erstwhile.domain.times import MICROSECOND
from erstwhile.domain.transition import call_now
from erstwhile.infrastructure import log, outbox
from erstwhile.infrastructure.batch import Row
from erstwhile.infrastructure.fingerprint import digest
from erstwhile.infrastructure.outbox import DEAD, DISCARDED, Entry
from erstwhile.infrastructure.store import Store
from erstwhile.projections import states

logger = logging.getLogger("erstwhile")

_MOST = 200
# Results are recorded at least this often, in seconds, which bounds what a crash repeats.
_SLICE = 0.5
_PAUSE = 30_000_000


@dataclass
class Delivery:
    """What a handler gets. It may leave `notes`, which are written with its result."""

    entry: Entry
    record: Record
    aggregate: Any
    notes: list[Callable[[], None]] = field(default_factory=list)
    keep: bool = False  # as discarded, so that it is not queued again
    holds_up: bool = True  # the rest of its lane, while it is being retried


Handler = Callable[[str, Delivery], None]


def delivery_id(entry: Entry, event: Row) -> str:
    """The same at every attempt, and after a restore."""
    return f"msg_{entry.position}_{digest(entry.handler, event[2], event[4:8])}"


def _run_effect(name: str, delivery: Delivery) -> None:
    effect = delivery.aggregate.lifecycle.deferred.get(name)
    if effect is None:
        raise DefinitionError(f"{delivery.record.type} has no deferred effect named {name!r}")
    call_now(effect, delivery.aggregate, delivery.record)


class Deliveries:
    """An entry's handler is `kind name`, and `handlers` has a function for each kind."""

    def __init__(self, store: Store, registry: Registry, ambient: Ambient, retries: Retries):
        self._store, self._registry, self._ambient = store, registry, ambient
        self._retries, self._most = retries, _MOST
        self.handlers: dict[str, Handler] = {"effect": _run_effect}

    def step(self, upto: int) -> bool:
        """Deliver one batch, and say whether there was any."""
        store, now, began = self._store, self._ambient.now(), time.monotonic()
        lease = self._retries.lease
        types = list(self._registry.by_name)
        entries = outbox.claim(store, types, upto, now, now + lease // MICROSECOND, self._most)
        if not entries:
            return False
        events = log.at_positions(store, [entry.position for entry in entries])
        prepared = self._aggregates(list(events.values()))
        results: dict[Entry, tuple[Entry | None, list[Callable[[], None]]]] = {}
        blocked, slow = set(), []
        for entry in entries:
            if results and time.monotonic() - began > min(_SLICE, lease.total_seconds() / 4):
                break
            if entry.lane not in blocked:
                after, _ = results[entry] = self._deliver(entry, events[entry.position], prepared)
                if after is not None and after.status == outbox.WAITING:
                    blocked.add(after.lane)
                    slow += [after] * after.error.startswith("TimeoutError")
        self._most = min(_MOST, 2 * len(results) + 8)
        self._record(entries, results, slow)
        return True

    def _record(
        self,
        entries: Sequence[Entry],
        results: dict[Entry, tuple[Entry | None, list[Callable[[], None]]]],
        slow: Sequence[Entry],
    ) -> None:
        store, done, kept = self._store, [], []
        with store.locked(outbox.LOCK):
            held = outbox.still_held(store, entries)
            for entry in (entry for entry in entries if entry[:2] in held):
                after, notes = results.get(entry, (entry._replace(due=outbox.AT_ONCE), []))
                if after is None:
                    done.append(entry)
                else:
                    kept.append(after._replace(lease=0))
                for note in notes:
                    note()
            outbox.remove(store, done)
            outbox.save(store, kept)
            # A subscriber that times out would otherwise take that long for each of its entries.
            for entry in slow:
                if entry[:2] in held and entry.handler.startswith("webhook "):
                    outbox.postpone(store, entry.handler, self._ambient.now() + _PAUSE)

    def _aggregates(self, events: list[Row]) -> dict[int, Any]:
        """Each event's aggregate, read together. If that fails, each delivery reads its own."""
        found: dict[int, Any] = {}
        try:
            for type in {event[4] for event in events}:
                ours = [event for event in events if event[4] == type]
                wanted = [(event[4:7], event[7], event[8]) for event in ours]
                past = states.past(self._store, self._registry.by_name[type], wanted)
                found |= zip((event[0] for event in ours), past, strict=True)
        except Exception:
            logger.debug("a batch of deliveries could not be read together", exc_info=True)
        return found

    def _deliver(
        self, entry: Entry, event: Row, prepared: dict[int, Any]
    ) -> tuple[Entry | None, list[Callable[[], None]]]:
        """The entry afterwards, or None if it is done, and the handler's notes."""
        if entry.attempts >= self._retries.attempts:
            return entry._replace(status=DEAD, error="its worker died or outran the lease"), []
        kind, _, name = entry.handler.partition(" ")
        notes: list[Callable[[], None]] = []
        delivery = None
        try:
            codec = self._registry.by_name[entry.type]
            record = replace(log.record(codec, event), delivery_id=delivery_id(entry, event))
            aggregate = prepared.pop(entry.position, None)
            if aggregate is None:
                [aggregate] = states.past(self._store, codec, [(event[4:7], event[7], event[8])])
            delivery = Delivery(entry, record, aggregate, notes)
            with self._ambient.following(record, Scope(entry.tenant, entry.workspace)):
                self.handlers[kind](name, delivery)
        except (Exception, SystemExit, CancelledError) as error:
            failed = entry._replace(attempts=entry.attempts + 1, error=described(error))
            if delivery and not delivery.holds_up:
                failed = failed._replace(lane=outbox.lane(*entry[:2]))
            logger.warning(
                "%s failed for position %s, attempt %s: %s",
                *(entry.handler, entry.position, failed.attempts, failed.error),
            )
            if failed.attempts >= self._retries.attempts:
                return failed._replace(status=DEAD), notes
            return failed._replace(
                due=self._ambient.now() + self._retries.wait(failed.attempts)
            ), notes
        return entry._replace(status=DISCARDED) if delivery.keep else None, notes
