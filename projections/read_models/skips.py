"""The events that operators have told a projection to pass over. They are read from the log."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from erstwhile.domain.model.identity import ActorKind
from erstwhile.domain.model.times import from_micros
from erstwhile.domain.skips import EventSkipped, Skip
from erstwhile.infrastructure.codec.codec import kind_in
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.schema import EVENTS, IS_TOMBSTONE
from erstwhile.projections.read_models.projection import Projection


@dataclass(frozen=True)
class Skipped:
    """An event that a projection passes over: the `error` that it had raised, and who said so."""

    position: int
    reason: str
    error: str
    actor: str | None
    at: datetime
    actor_kind: ActorKind = None


def skip_id(projection: Projection[Any], position: int | str = "") -> str:
    """The id of a skip, or what those of one version of a projection start with."""
    return f"{projection.name}/{projection.version}/{position}"


def of(db: Database, projection: Projection[Any]) -> list[Skipped]:
    """In the order of their events."""
    rows = db.read(
        f"SELECT data, actor, at, extra FROM {EVENTS} WHERE type = :type "
        f"AND {db.sql.locator}(id, :start) = 1 AND NOT {IS_TOMBSTONE}",
        {"type": Skip.__stored_name__, "start": skip_id(projection)},
    )
    found = []
    for data, actor, at, extra in rows:
        event = EventSkipped.model_validate_json(data)
        found.append(
            Skipped(
                event.position, event.reason, event.error, actor, from_micros(at), kind_in(extra)
            )
        )
    return sorted(found, key=lambda each: each.position)
