"""Functions that this process calls after its own commits."""

import inspect
import logging
import sys
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from erstwhile.domain.model.events import Record
from erstwhile.domain.model.identity import Scope, checked
from erstwhile.domain.model.lifecycle import call_now, functions
from erstwhile.infrastructure.codec.codec import is_imported
from erstwhile.infrastructure.codec.fingerprint import digest
from erstwhile.infrastructure.store.outbox import lane
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.delivery import Delivery, NotForThisCode
from erstwhile.runtime.unit_of_work import PendingEvent, UnitOfWork

logger = logging.getLogger("erstwhile")
HANDLER = "listener"
HANDLER_OF_FORMAT_2 = "listeners"
Listener = Callable[[Any, Record], object]


class _Added(NamedTuple):
    listener: Listener
    types: Collection[str]
    name: str


class _Heard(NamedTuple):
    offset: int
    pending: PendingEvent
    scope: Scope  # in which its listeners run


class Listeners:
    """A listener's error is logged, and fails nothing."""

    def __init__(self, call_context: CallContext) -> None:
        self._call_context = call_context
        self.all: dict[object, _Added] = {}
        self._queue: ContextVar[deque[Callable[[], None]] | None]
        self._queue = ContextVar("erstwhile.listening", default=None)

    def add(
        self, listener: Listener, types: Collection[str], name: str | None = None
    ) -> Callable[[], None]:
        """Listen to some types. Returns the function that stops it."""
        functions("listeners", [listener])
        name = _name_of(listener) if name is None else checked("a listener's name", name, 255)
        self.all[token := object()] = _Added(listener, types, name)

        def stop() -> None:
            self.all.pop(token, None)

        return stop

    def _wanted(self, unit: UnitOfWork) -> list[_Heard]:
        types = {type for added in list(self.all.values()) for type in added.types}
        callers, wanted = self._call_context.scope(), []
        for offset, pending in enumerate(unit.events):
            if pending.record.type in types and not is_imported(pending.row.extra):
                own = Scope(pending.record.tenant, pending.after.workspace)
                wanted.append(_Heard(offset, pending, own if pending.codec.scoped else callers))
        return wanted

    def _hearing(self, type: str) -> dict[str, Listener]:
        """A type's listeners by name. Those that share a name are numbered."""
        found, seen = {}, Counter[str]()
        for listener, types, name in list(self.all.values()):
            if type in types:
                seen[name] += 1
                found[name if seen[name] == 1 else f"{name} #{seen[name]}"] = listener
        return found

    def names(self) -> list[str]:
        """What an entry of the outbox may need, and this process has."""
        types = {type for added in list(self.all.values()) for type in added.types}
        return [_need(name, type) for type in types for name in self._hearing(type)]

    def defer(self, unit: UnitOfWork) -> None:
        """Leave a transaction's events to the worker's listeners, since a host commits it.

        Each listener has a lane of its own, so that one which no worker has holds up nothing else.
        """
        if any(entry.handler.startswith(f"{HANDLER} ") for entry in unit.outbox):
            return  # This is a second try at its commit.
        for offset, pending, scope in self._wanted(unit):
            for name in self._hearing(pending.record.type):
                needs, own = [_need(name, pending.record.type)], lane(*pending.record, name)
                unit.defer(f"{HANDLER} {name}", scope, needs=needs, offset=offset, own_lane=own)

    def deliver(self, name: str, delivery: Delivery) -> None:
        """Call a listener for an event that was left to the worker. Format 2 named none."""
        hearing = self._hearing(delivery.entry.type)
        listeners = [listener for known, listener in hearing.items() if name in (known, "")]
        if not listeners:
            delivery.holds_up = False
            raise NotForThisCode(f"a worker lacked the listeners of {delivery.entry.type}")
        for listener in listeners:
            with _logged(delivery.record):
                call_now(listener, *deepcopy((delivery.aggregate, delivery.record)))

    def tell(self, unit: UnitOfWork, recorded_at: int) -> None:
        """Call the listeners for a commit's events. What they fire is told afterwards."""
        if not (wanted := self._wanted(unit)):
            return

        def call() -> None:
            states = unit.states()
            for offset, pending, scope in wanted:
                data = states.after(pending).data
                for listener in self._hearing(pending.record.type).values():
                    record = unit.record(offset, recorded_at)
                    with _logged(record), self._call_context.following(record, scope, depth + 1):
                        call_now(listener, pending.codec.load(data), record)

        depth, queue = self._call_context.frame().depth, self._queue.get()
        if queue:
            return queue.append(call)
        token = self._queue.set(queue := deque([call]))
        try:
            while queue:
                queue[0]()
                queue.popleft()
        finally:
            self._queue.reset(token)


def _need(name: str, type: str) -> str:
    return f"{name} of {type}"


def _name_of(listener: Any) -> str:
    """The same in every process that has the same code."""
    function = inspect.unwrap(listener)
    if isinstance(function, partial):
        return _name_of(function.func)
    named = function if hasattr(function, "__qualname__") else type(function)
    module = getattr(named, "__module__", None)
    if module == "__main__":  # A worker imports the script under its own name.
        main = sys.modules[module]
        module = main.__spec__.name if main.__spec__ else Path(sys.argv[0]).stem
    if not named.__qualname__.endswith("<lambda>"):
        return f"{module}.{named.__qualname__}"
    code = named.__code__
    literals = [each for each in code.co_consts if isinstance(each, str)]
    return f"{module}.{named.__qualname__} {digest(code.co_names, code.co_freevars, literals)}"


@contextmanager
def _logged(record: Record) -> Iterator[None]:
    try:
        yield
    except Exception:
        logger.exception("a listener failed at position %s", record.position)
