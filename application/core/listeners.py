"""Functions that this process calls after its own commits."""

import logging
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from typing import Any

from erstwhile.core.ambient import Ambient
from erstwhile.core.deliveries import Delivery
from erstwhile.core.unit import Step, Unit
from erstwhile.domain.events import Record
from erstwhile.domain.scope import Scope
from erstwhile.domain.transition import call_now, functions
from erstwhile.infrastructure import log

logger = logging.getLogger("erstwhile")
HANDLER = "listeners"
Listener = Callable[[Any, Record], object]


class Listeners:
    """A listener's error is logged, and fails nothing."""

    def __init__(self, ambient: Ambient) -> None:
        self._ambient = ambient
        self.all: dict[object, tuple[Listener, Collection[str]]] = {}
        self._queue: ContextVar[deque[Callable[[], None]] | None]
        self._queue = ContextVar("erstwhile.listening", default=None)

    def add(self, listener: Listener, types: Collection[str]) -> Callable[[], None]:
        """Listen to some types. Returns the function that stops it."""
        functions("listeners", [listener])
        self.all[token := object()] = listener, types

        def stop() -> None:
            self.all.pop(token, None)

        return stop

    def _wanted(self, unit: Unit) -> list[tuple[int, Step, Scope]]:
        types = {type for _, types in list(self.all.values()) for type in types}
        ours = self._ambient.scope()
        return [
            (offset, step, Scope(step.key[1], step.after.workspace) if step.codec.scoped else ours)
            for offset, step in enumerate(unit.steps)
            if step.key[0] in types and not log.is_imported(step.row[-1])
        ]

    def _hearing(self, type: str) -> list[Listener]:
        return [listener for listener, types in list(self.all.values()) if type in types]

    def defer(self, unit: Unit) -> None:
        """Leave a transaction's events to the worker's listeners, since a host commits it."""
        for offset, _, scope in self._wanted(unit):
            unit.defer(HANDLER, scope, offset=offset)

    def deliver(self, _: str, delivery: Delivery) -> None:
        """Call the listeners for an event that was left to the worker."""
        for listener in self._hearing(delivery.entry.type):
            with _logged(delivery.record):
                call_now(listener, *deepcopy((delivery.aggregate, delivery.record)))

    def tell(self, unit: Unit, recorded_at: int) -> None:
        """Call the listeners for a commit's events. What they fire is told afterwards."""
        if not (wanted := self._wanted(unit)):
            return

        def call() -> None:
            for offset, step, scope in wanted:
                for listener in self._hearing(step.key[0]):
                    record = unit.record(offset, recorded_at)
                    with _logged(record), self._ambient.following(record, scope, depth + 1):
                        call_now(listener, step.codec.load(step.after.data), record)

        depth, queue = self._ambient.frame().depth, self._queue.get()
        if queue:
            return queue.append(call)
        token = self._queue.set(queue := deque([call]))
        try:
            while queue:
                queue[0]()
                queue.popleft()
        finally:
            self._queue.reset(token)


@contextmanager
def _logged(record: Record) -> Iterator[None]:
    try:
        yield
    except Exception:
        logger.exception("a listener failed at position %s", record.position)
