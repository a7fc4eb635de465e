"""Functions that this process calls after its own commits."""

import logging
from collections import deque
from collections.abc import Callable, Collection
from contextvars import ContextVar
from typing import Any

from erstwhile.core.ambient import Ambient
from erstwhile.core.unit import Unit
from erstwhile.domain.events import Record
from erstwhile.domain.scope import Scope
from erstwhile.domain.transition import call_now, functions
from erstwhile.infrastructure import log

logger = logging.getLogger("erstwhile")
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

    def tell(self, unit: Unit, recorded_at: int) -> None:
        """Call the listeners for a commit's events. What they fire is told afterwards."""
        listeners = list(self.all.values())
        wanted = [
            (offset, step, heard)
            for offset, step in enumerate(unit.steps)
            if (heard := [fn for fn, types in listeners if step.key[0] in types])
            and not log.is_imported(step.row[-1])
        ]
        if not wanted:
            return

        def call() -> None:
            for offset, step, heard in wanted:
                for listener in heard:
                    record = unit.record(offset, recorded_at)
                    try:
                        scope = (
                            Scope(step.key[1], step.after.workspace) if step.codec.scoped else ours
                        )
                        with self._ambient.following(record, scope, depth + 1):
                            call_now(listener, step.codec.load(step.after.data), record)
                    except Exception:
                        logger.exception("a listener failed at position %s", record.position)

        ours = self._ambient.scope()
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
