"""Follows a chain of causes, both ways."""

from erstwhile.core.ambient import Ambient
from erstwhile.core.registry import Registry
from erstwhile.domain.errors import NotFound
from erstwhile.domain.events import Record
from erstwhile.domain.scope import SHARED
from erstwhile.domain.text import count
from erstwhile.infrastructure import log
from erstwhile.infrastructure.batch import Row
from erstwhile.infrastructure.store import Store


class Causes:
    """Events that the current scope does not see are left out."""

    def __init__(self, store: Store, registry: Registry, ambient: Ambient) -> None:
        self._store, self._registry, self._ambient = store, registry, ambient

    def causes(self, event: Record | int) -> list[Record]:
        """As `Engine.causes`."""
        chain = [self.row(event)]
        while chain[-1][17] and (found := log.at_positions(self._store, [chain[-1][17]])):
            chain += found.values()
        return self.records(chain[:0:-1])

    def consequences(self, event: Record | int) -> list[Record]:
        """As `Engine.consequences`."""
        found, frontier = list[Row](), [self.row(event)]
        while frontier := log.caused_by(self._store, [row[0] for row in frontier]):
            found += frontier
        return self.records(sorted(found))

    def row(self, event: Record | int) -> Row:
        """The stored row of an event that the current scope sees."""
        position = event.position if isinstance(event, Record) else count("a position", event)
        row = log.at_positions(self._store, [position]).get(position)
        if row is None or not self.records([row]):
            raise NotFound(f"there is no event at position {position} in this scope")
        return row

    def records(self, rows: list[Row]) -> list[Record]:
        """Those of `rows` that the current scope sees, decoded."""
        scope, found = self._ambient.scope(), []
        for row in rows:
            codec = self._registry.stored(row[4])
            if (scope if codec.scoped else SHARED).reaches(row[5], row[8]):
                found.append(log.record(codec, row))
        return found
