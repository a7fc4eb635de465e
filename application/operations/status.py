"""How a store stands."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from erstwhile.domain.model.times import from_micros
from erstwhile.infrastructure.store import log, outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.projections.queries import records
from erstwhile.projections.read_models.live import Live, ProjectionStatus
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.registry import Registry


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


def status(
    store: Store, registry: Registry, lookups: Lookups, projections: Iterable[Live[Any]]
) -> Status:
    """The status of the whole store, whatever the scope."""
    depth, oldest, dead = outbox.backlog(store)
    return Status(
        outbox=OutboxStatus(depth, None if oldest is None else from_micros(oldest), dead),
        position=log.position(store),
        stale=[
            name
            for name, codec in registry.by_name.items()
            if records.has_stale_state(store, codec) or not lookups.are_current(codec)
        ],
        projections=[live.status() for live in projections],
    )
