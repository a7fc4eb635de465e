"""Functions that this process calls after its own commits."""

import logging
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from typing import Any, NamedTuple

from erstwhile.domain.model.events import Record
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.transition import call_now, functions
from erstwhile.infrastructure.codec.records import is_imported
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.delivery import Delivery
from erstwhile.runtime.staged import StagedEvent
from erstwhile.runtime.unit_of_work import UnitOfWork

logger = logging.getLogger("erstwhile")
HANDLER = "listeners"
Listener = Callable[[Any, Record], object]


class _Heard(NamedTuple):
    offset: int
    staged: StagedEvent
    scope: Scope  # in which its listeners run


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

    def _wanted(self, unit: UnitOfWork) -> list[_Heard]:
        types = {type for _, types in list(self.all.values()) for type in types}
        callers, wanted = self._ambient.scope(), []
        for offset, staged in enumerate(unit.events):
            if staged.record.type in types and not is_imported(staged.row.extra):
                own = Scope(staged.record.tenant, staged.after.workspace)
                wanted.append(_Heard(offset, staged, own if staged.codec.scoped else callers))
        return wanted

    def _hearing(self, type: str) -> list[Listener]:
        return [listener for listener, types in list(self.all.values()) if type in types]

    def defer(self, unit: UnitOfWork) -> None:
        """Leave a transaction's events to the worker's listeners, since a host commits it."""
        if any(entry.handler == HANDLER for entry in unit.outbox):
            return  # This is a second try at its commit.
        for offset, _, scope in self._wanted(unit):
            unit.defer(HANDLER, scope, offset=offset)

    def deliver(self, _: str, delivery: Delivery) -> None:
        """Call the listeners for an event that was left to the worker."""
        for listener in self._hearing(delivery.entry.type):
            with _logged(delivery.record):
                call_now(listener, *deepcopy((delivery.aggregate, delivery.record)))

    def tell(self, unit: UnitOfWork, recorded_at: int) -> None:
        """Call the listeners for a commit's events. What they fire is told afterwards."""
        if not (wanted := self._wanted(unit)):
            return

        def call() -> None:
            states = unit.states()
            for offset, staged, scope in wanted:
                data = states.after(staged).data
                for listener in self._hearing(staged.record.type):
                    record = unit.record(offset, recorded_at)
                    with _logged(record), self._ambient.following(record, scope, depth + 1):
                        call_now(listener, staged.codec.load(data), record)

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
