"""Delivers one entry of the outbox, and says what is to become of it."""

import logging
from asyncio.exceptions import CancelledError
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import orjson

from erstwhile.domain.erasure.erasures import TOMBSTONE
from erstwhile.domain.errors import RebuildRequired, UnreadableEvent, described
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.model.lifecycle import call_now
from erstwhile.domain.model.retries import Retries
from erstwhile.infrastructure.codec.codec import to_record
from erstwhile.infrastructure.codec.fingerprint import digest
from erstwhile.infrastructure.store import budget, log, outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.log import EventLink, Version
from erstwhile.infrastructure.store.outbox import Startable
from erstwhile.infrastructure.store.receipts import Receipts
from erstwhile.infrastructure.store.rows import AT_ONCE, DEAD, RESTING, Entry, EventRow, Key
from erstwhile.projections.state import loading
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.delivery import Delivery, Handler, NotForThisCode, NotYet
from erstwhile.runtime.registry import Registry

logger = logging.getLogger("erstwhile")

_MARKS_KEPT = 16


class Result(NamedTuple):
    """The entry after an attempt, or None if it is done, and what its handler wants stored.

    It is done only as long as the log has the commits that it has `receipts` for.
    """

    entry: Entry | None
    writes: Sequence[Callable[[], None]] = ()
    receipts: Receipts | None = None


@dataclass(eq=False, slots=True)
class Task:
    """A leased entry, with its event and, if that could be read ahead, its aggregate."""

    entry: Entry
    event: EventRow
    aggregate: Any
    lane: str
    receipts: Receipts


def delivery_id(entry: Entry, event: EventRow | EventLink) -> str:
    """The same at every attempt, and after a restore."""
    identity = (event.type, event.tenant, event.id, event.version)
    return f"msg_{entry.position}_{digest(entry.handler, event.recorded_at, identity)}"


def lane_of(entry: Entry) -> str:
    """An entry that has no lane is in one of its own."""
    return entry.lane or str(entry.key)


def _run_effect(name: str, delivery: Delivery) -> None:
    effect = delivery.aggregate.lifecycle.deferred[name]
    call_now(effect, delivery.aggregate, delivery.record)


class Deliveries:
    """An entry's handler is `kind name`, and `handlers` has a function for each kind.

    Work that this code does not know is passed over: it stays, with no attempt counted, for a
    worker that has other code.
    """

    def __init__(
        self, store: Store, registry: Registry, call_context: CallContext, retries: Retries
    ):
        self._store, self._registry, self._call_context = store, registry, call_context
        self._retries, self.lease = retries, retries.lease
        self.retries_by_kind: dict[str, Retries] = {}
        self.handlers: dict[str, Handler] = {"effect": _run_effect}
        self.around_each: Callable[[], AbstractContextManager[object]] = nullcontext
        # Each raises `NotForThisCode` for work that is not this code's to give up.
        self.checks: dict[str, Callable[[str, Key], object]] = {}
        self._functions: dict[str, Callable[[], Collection[str]]] = {}

    def add(
        self, kind: str, handler: Handler, functions: Callable[[], Collection[str]] = tuple
    ) -> None:
        """Say what delivers a kind of entry, and which of the application's functions it has."""
        self.handlers[kind], self._functions[kind] = handler, functions

    def lacks(self, entry: Entry) -> str | None:
        """What this code would need for an entry of one of its types, and does not have."""
        kind, _, name = entry.handler.partition(" ")
        codec = self._registry.by_name.get(entry.type)
        if codec is None:
            return None
        if kind not in self.handlers:
            return f"a handler of the kind {kind}"
        if kind == "effect" and name not in codec.lifecycle.deferred:
            return f"the deferred effect {name} of {entry.type}"
        if entry.needs and (
            missing := set(orjson.loads(entry.needs)) - set(self._functions[kind]())
        ):
            return f"the {kind} handler {min(missing)}"
        return None

    def _mark(self) -> str:
        """Stands for what this code can deliver, so that it looks at an entry only once."""
        functions = [(kind, sorted(names())) for kind, names in sorted(self._functions.items())]
        return digest(self._types_mark, functions)

    @cached_property
    def _types_mark(self) -> str:
        return digest(
            [
                (name, codec.fingerprint, codec.lifecycle.states, sorted(codec.lifecycle.deferred))
                for name, codec in sorted(self._registry.by_name.items())
            ]
        )

    def startable(self, are_timers: bool, upto: int, now: int) -> Startable:
        """What this code could start."""
        types = list(self._registry.by_name)
        return Startable(self._store, self._mark(), types, are_timers, upto, now)

    def fitting(self, entries: list[Entry]) -> list[Entry]:
        """The first entries, as far as their events and aggregates fit in one batch."""
        if len(entries) <= 1:
            return entries
        events = log.sizes(self._store, (entry.position for entry in entries))
        states: dict[Key, int] = {}
        for type in {entry.type for entry in entries}:
            records = (record for record, _ in events.values() if record.type == type)
            states |= loading.sizes(self._store, self._registry.by_name[type], records)
        sizes = {position: size + states[record] for position, (record, size) in events.items()}
        return next(budget.portions(entries, lambda entry: sizes.get(entry.position, 0)))

    def tasks(self, entries: Sequence[Entry]) -> list[Task]:
        """Entries with what they need, but for any whose event the log has lost."""
        if not entries:
            return []
        events = log.at_positions(self._store, [entry.position for entry in entries])
        aggregates = self._aggregates(list(events.values()))
        return [
            Task(
                entry=entry,
                event=event,
                aggregate=aggregates.pop(entry.position, None),
                lane=lane_of(entry),
                receipts=Receipts(self._store, of_any_thread=True),
            )
            for entry in entries
            if (event := events.get(entry.position))
        ]

    def _aggregates(self, events: list[EventRow]) -> dict[int, Any]:
        """Each event's aggregate, read together. If that fails, each delivery reads its own."""
        found: dict[int, Any] = {}
        try:
            for type in {event.type for event in events}:
                ours = [event for event in events if event.type == type]
                past = self._after(type, ours)
                found |= zip((event.position for event in ours), past, strict=True)
        except Exception:
            logger.debug("a batch of deliveries could not be read together", exc_info=True)
        return found

    def _after(self, type: str, events: list[EventRow]) -> list[Any]:
        wanted = [Version(event.record, event.version, event.workspace) for event in events]
        return loading.past(self._store, self._registry.by_name[type], wanted)

    def deliver(self, task: Task) -> Result:
        """One attempt."""
        entry, event, aggregate = task.entry, task.event, task.aggregate
        if event.event == TOMBSTONE:
            return Result(None)
        kind, _, name = entry.handler.partition(" ")
        delivery = None
        try:
            if missing := self.lacks(entry):
                raise NotForThisCode(f"a worker lacked {missing}")
            if entry.attempts >= self._retries_for(entry).attempts:
                if kind in self.checks:
                    self.checks[kind](name, event.record)
                died = "its worker died, or could not renew the lease"
                return Result(entry._replace(status=DEAD, error=died))
            record = to_record(self._registry.by_name[entry.type], event, delivery_id(entry, event))
            if aggregate is None:
                [aggregate] = self._after(entry.type, [event])
            delivery = Delivery(entry, record, aggregate)
            scope = Scope(entry.tenant, entry.workspace)
            with (
                self.around_each(),
                self._call_context.following(record, scope),
                task.receipts,
                self._call_context.observer.delivering(entry),
            ):
                self.handlers[kind](name, delivery)
        except (NotForThisCode, UnreadableEvent) as error:
            return self._passed_over(_stepping_aside(entry, delivery), described(str(error)))
        except NotYet as wait:
            return Result(
                entry._replace(due=wait.until, status=RESTING if wait.rests else entry.status)
            )
        except RebuildRequired:
            # The rows that it needs are on their way, so this is no failure of its own.
            return Result(entry._replace(due=self._call_context.now() + self._retries.wait(1)))
        except (Exception, SystemExit, CancelledError) as error:
            failed = self.failed(_stepping_aside(entry, delivery), error)
            return Result(failed, delivery.writes if delivery else ())
        return Result(None, delivery.writes, task.receipts)

    def _retries_for(self, entry: Entry) -> Retries:
        kind, _, _ = entry.handler.partition(" ")
        return self.retries_by_kind.get(kind, self._retries)

    def _passed_over(self, entry: Entry, reason: str) -> Result:
        marks = [*entry.passed_over_by.split(), self._mark()][-_MARKS_KEPT:]
        return Result(entry._replace(due=AT_ONCE, error=reason, passed_over_by=" ".join(marks)))

    def failed(self, entry: Entry, error: BaseException | str) -> Entry:
        """An entry with one more attempt counted. It waits for the next, or is a dead letter."""
        retries = self._retries_for(entry)
        failed = entry._replace(attempts=entry.attempts + 1, error=described(error))
        logger.warning(
            "%s failed for position %s, attempt %s: %s",
            *(entry.handler, entry.position, failed.attempts, failed.error),
        )
        if failed.attempts >= retries.attempts:
            return failed._replace(status=DEAD)
        return failed._replace(due=self._call_context.now() + retries.wait(failed.attempts))


def _stepping_aside(entry: Entry, delivery: Delivery | None) -> Entry:
    """An entry that is not to hold up its lane moves to one of its own."""
    if delivery is None or delivery.holds_up:
        return entry
    return entry._replace(lane=outbox.lane(*entry.key))
