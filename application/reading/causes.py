"""Follows a chain of causes, both ways."""

from collections.abc import Iterable

from erstwhile.domain.errors import NotFound
from erstwhile.domain.model.events import Record, shown_to
from erstwhile.domain.model.scope import SHARED
from erstwhile.domain.model.text import count
from erstwhile.infrastructure.codec.records import to_record
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import EventRow
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.registry import Registry


class Causes:
    """Events that the current scope does not see are left out."""

    def __init__(self, store: Store, registry: Registry, ambient: Ambient) -> None:
        self._store, self._registry, self._ambient = store, registry, ambient

    def causes(self, event: Record | int) -> list[Record]:
        """As `Engine.causes`."""
        chain: list[EventRow] = []
        row = self._row(event)
        while row.cause and (cause := log.at_positions(self._store, [row.cause]).get(row.cause)):
            chain.append(cause)
            row = cause
        return self._seen(reversed(chain))

    def consequences(self, event: Record | int) -> list[Record]:
        """As `Engine.consequences`."""
        found: list[EventRow] = []
        frontier = [self._row(event)]
        while frontier := log.caused_by(self._store, [row.position for row in frontier]):
            found += frontier
        return self._seen(sorted(found))

    def event_at(self, position: int) -> Record:
        """The event at a position, which the current scope must see."""
        [record] = self._seen([self._row(position)])
        return record

    def _row(self, event: Record | int) -> EventRow:
        position = event.position if isinstance(event, Record) else count("a position", event)
        row = log.at_positions(self._store, [position]).get(position)
        if row is None or not self._seen([row]):
            raise NotFound(f"there is no event at position {position} in this scope")
        return row

    def _seen(self, rows: Iterable[EventRow]) -> list[Record]:
        scope, audience, found = self._ambient.scope(), self._ambient.audience(), []
        for row in rows:
            codec = self._registry.stored(row.type)
            if (scope if codec.scoped else SHARED).reaches(row.tenant, row.workspace):
                found.append(shown_to(audience, to_record(codec, row)))
        return found
