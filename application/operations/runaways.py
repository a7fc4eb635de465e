"""Finds chains of deferred effects that keep setting off more."""

from collections import defaultdict
from dataclasses import dataclass

from erstwhile.domain.model.actors import SYSTEM
from erstwhile.infrastructure.store import log, outbox
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.log import Link
from erstwhile.runtime.registry import Registry

_LONG = 50
# One that branches fills the outbox long before it is that long.
_DEEP, _WIDE = 8, 200
_SAMPLE, _MOST_NAMED = 500, 10


@dataclass(frozen=True)
class Runaway:
    """A chain that is still going, and at least `length` events long.

    `position` is its newest event that has a delivery waiting, and `events` are those in it.
    """

    position: int
    handler: str
    length: int
    events: list[str]


def find(db: Database, registry: Registry) -> list[Runaway]:
    """It starts from the newest waiting deliveries, and follows their causes back."""
    handlers = outbox.newest_waiting(db, _SAMPLE)
    links: dict[int, Link] = {}
    frontier = set(handlers)
    for _ in range(_LONG):
        found = log.links(db, frontier)
        links |= {link.position: link for link in found}
        causes = {link.cause for link in found if link.cause and not _is_timer(link, registry)}
        if not (frontier := causes - links.keys()):
            break
    by_start: dict[int, list[list[Link]]] = defaultdict(list)
    for position in sorted(handlers.keys() & links.keys(), reverse=True):
        chain = [links[position]]
        while chain[-1].cause in links and not _is_timer(chain[-1], registry):
            chain.append(links[chain[-1].cause])
        by_start[chain[-1].position].append(chain)
    runaways = []
    for chains in by_start.values():
        longest = max(chains, key=len)
        if len(longest) >= _LONG or (len(longest) >= _DEEP and len(chains) >= _WIDE):
            newest, *_ = longest
            events = sorted({f"{link.type}.{link.event}" for link in longest})
            runaways.append(
                Runaway(newest.position, handlers[newest.position], len(longest), events)
            )
    return runaways[:_MOST_NAMED]


def _is_timer(link: Link, registry: Registry) -> bool:
    """A timer waits for its time, so it starts a chain afresh."""
    if link.actor != str(SYSTEM):
        return False
    if (codec := registry.by_name.get(link.type)) is None:
        return link.at < link.recorded_at
    return any(timed.topic == link.event for timed in codec.lifecycle.timed)
