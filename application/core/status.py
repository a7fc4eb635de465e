"""How a store stands."""

from dataclasses import dataclass

from erstwhile.core.parts import Parts
from erstwhile.infrastructure import log
from erstwhile.projections import queries
from erstwhile.projections.live import ProjectionStatus


@dataclass(frozen=True)
class Status:
    """`stale` names the types whose stored state other code wrote. `rebuild state` mends them."""

    position: int
    stale: list[str]
    projections: list[ProjectionStatus]


def status(parts: Parts) -> Status:
    """The status of the whole store, whatever the scope."""
    return Status(
        position=log.position(parts.store),
        stale=[
            name
            for name, codec in parts.registry.by_name.items()
            if queries.has_stale_state(parts.store, codec) or not parts.lookups.are_current(codec)
        ],
        projections=[live.status() for live in parts.projections.values()],
    )
