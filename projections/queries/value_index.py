"""The index of custom values, as the work on a changed field walks it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from erstwhile.domain.values import matching
from erstwhile.domain.values.values import INDEX, ValuesRecord
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import named
from erstwhile.infrastructure.store.schema import LOOKUPS
from erstwhile.projections.state.generations import StateGenerations


class Holding(NamedTuple):
    """A key of the values' index, and the values that hold it."""

    key: str
    tenant: str
    id: str


class ValueIndex:
    """It reads this code's generation of the values."""

    def __init__(
        self, db: Database, generations: StateGenerations, codecs: Mapping[str, Codec[Any]]
    ) -> None:
        self._db, self._generations = db, generations
        self._values = codecs[ValuesRecord.__stored_name__]

    def holders(self, slot: str, after: Holding | None, limit: int) -> list[Holding]:
        """A page of what is held in a slot, by every tenant."""
        after = after or Holding(f"{slot}!", "", "")
        high = matching.starting(f"{slot}/").high
        with self._generations.reading(self._values) as ready:
            rows = self._db.walk(
                f"SELECT l.key, l.tenant, l.id FROM {LOOKUPS} l WHERE l.generation = :values "
                f"AND l.name = '{INDEX}' AND l.closed = 0 "
                "AND (l.key, l.tenant, l.id) > (:key, :tenant, :id) AND l.key < :high "
                f"ORDER BY l.key, l.tenant, l.id LIMIT {limit}",
                after._asdict() | {"high": high, "values": ready[self._values.name].id},
            )
        return named(Holding, rows)
