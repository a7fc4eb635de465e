"""How a store stands."""

from dataclasses import dataclass
from datetime import datetime

from erstwhile.core.parts import Parts
from erstwhile.domain.times import from_micros
from erstwhile.infrastructure import log, outbox
from erstwhile.projections import queries
from erstwhile.projections.live import ProjectionStatus


@dataclass(frozen=True)
class OutboxStatus:
    """`oldest` is when the event of the oldest waiting entry was recorded."""

    depth: int
    oldest: datetime | None
    dead_letters: int


@dataclass(frozen=True)
class Status:
    """`stale` names the types whose stored state other code wrote. `rebuild state` mends them."""

    position: int
    stale: list[str]
    projections: list[ProjectionStatus]
    outbox: OutboxStatus


def status(parts: Parts) -> Status:
    """The status of the whole store, whatever the scope."""
    depth, oldest, dead = outbox.summary(parts.store)
    return Status(
        outbox=OutboxStatus(depth, None if oldest is None else from_micros(oldest), dead),
        position=log.position(parts.store),
        stale=[
            name
            for name, codec in parts.registry.by_name.items()
            if queries.has_stale_state(parts.store, codec) or not parts.lookups.are_current(codec)
        ],
        projections=[live.status() for live in parts.projections.values()],
    )
