"""How a store stands."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from erstwhile.domain.model.identity import SYSTEM
from erstwhile.domain.model.times import from_micros
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import generations, log, outbox, seals
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import Database, NoSuchTable
from erstwhile.infrastructure.store.log import EventLink
from erstwhile.infrastructure.store.rows import (
    LIVE,
    PROJECTION_KIND,
    REBUILDING,
    RETIRED,
    Generation,
)
from erstwhile.operations.erasing.running import SAMPLED, UNCOMPACTED, unfinished
from erstwhile.projections.queries import by_state
from erstwhile.projections.read_models.running import ProjectionStatus, RunningProjection
from erstwhile.projections.rebuild.publishing import problem_publishing
from erstwhile.projections.state import lookups
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.projections.state.lookups import DuplicateClaim
from erstwhile.runtime.registry import Registry
from erstwhile.worker.jobs import Failures, JobFailure
from erstwhile.worker.timers import Timers

_MOST_NAMED = 100


@dataclass(frozen=True)
class Runaway:
    """A chain that is still going, and at least `length` events long.

    `position` is its newest event that has a delivery waiting, and `events` are those in it.
    """

    position: int
    handler: str
    length: int
    events: list[str]


@dataclass(frozen=True)
class Untaken:
    """Work that waits for a worker with the code for it."""

    type: str
    handler: str
    count: int
    reason: str


@dataclass(frozen=True)
class OutboxStatus:
    """`oldest` is when the event of the oldest waiting entry was recorded."""

    depth: int
    oldest: datetime | None
    dead_letters: int
    untaken: list[Untaken] = field(default_factory=list)
    runaways: list[Runaway] = field(default_factory=list)


@dataclass(frozen=True)
class GenerationStatus:
    """One version's derived rows for a type or a projection. It is `ours` if this code uses it.

    `stage` is building, ready or dropping. While it is building, `events_built` grows. Afterwards
    its rows reflect the log up to `position`. `unreadable` counts the records that it leaves out.
    """

    kind: str
    name: str
    fingerprint: str
    ours: bool
    stage: str
    position: int
    events_built: int | None
    last_used: datetime
    unreadable: int
    version: int | None
    table: str | None
    error: str | None


@dataclass(frozen=True)
class Status:
    """`stale` names the types whose state has yet to be built for this code.

    `duplicate_claims` and `unreadable` name the first hundred of each kind. `sealed` is the
    position that the tree has reached.
    """

    position: int
    stale: list[str]
    projections: list[ProjectionStatus]
    outbox: OutboxStatus
    generations: list[GenerationStatus] = field(default_factory=list)
    duplicate_claims: list[DuplicateClaim] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)
    failing_jobs: list[JobFailure] = field(default_factory=list)
    sealed: int = 0
    unfinished_erasures: list[str] = field(default_factory=list)
    needs_compacting: bool = False
    needs_resampling: bool = False


@dataclass
class Reporter:
    """Reports on the whole store, whatever the scope."""

    _store: Store
    _registry: Registry
    _states: StateGenerations
    _projections: Mapping[str, RunningProjection[Any]]
    _timers: Timers
    _failures: Failures

    def status(self) -> Status:
        """As `Engine.status`."""
        for codec in self._states.own():
            self._states.catch_up_if_near(codec)
        built = {
            codec: generation
            for codec, generation in self._states.own().items()
            if generation is not None and generation.plan is None
        }
        failing = self._failing_jobs()
        errors = {each.job: each.error for each in failing}
        projections = [running.status() for running in self._projections.values()]
        return Status(
            position=log.position(self._store),
            stale=self._states.stale(),
            projections=[
                replace(each, error=each.error or errors.get(f"projection {each.name}"))
                for each in projections
            ],
            outbox=self._outbox(),
            generations=self.generations(),
            duplicate_claims=self._duplicate_claims(built),
            unreadable=self._unreadable(built),
            failing_jobs=failing,
            sealed=seals.sealed(self._store).position,
            unfinished_erasures=[job.request.erasure for job in unfinished(self._store)],
            needs_compacting=bool(self._store.setting(UNCOMPACTED)),
            needs_resampling=bool(self._store.settings(SAMPLED)),
        )

    def _failing_jobs(self) -> list[JobFailure]:
        """Without those of a projection that no code has any more."""
        names = {each.name for each in generations.every(self._store)} | set(self._projections)
        return [
            failure
            for failure in self._failures.all()
            if not failure.job.startswith("projection ")
            or failure.job.removeprefix("projection ") in names
        ]

    def _outbox(self) -> OutboxStatus:
        backlog = outbox.backlog(self._store)
        untaken = [
            Untaken(each.type, each.handler, each.entries, each.reason or outbox.UNKNOWN_TYPE)
            for each in outbox.untaken_groups(self._store, list(self._registry.by_name))
        ]
        untaken += [
            Untaken(timer.type, f"timer {timer.name}", count, "no worker with this code has run")
            for timer, count in self._timers.overdue().items()
        ]
        oldest = None if backlog.oldest is None else from_micros(backlog.oldest)
        chains = _runaways(self._store, self._registry)
        return OutboxStatus(backlog.waiting, oldest, backlog.dead, untaken, chains)

    def generations(self) -> list[GenerationStatus]:
        """Those of every version of the code."""
        found, newest = generations.every(self._store), log.position(self._store)
        ours = [self._states.builder(codec) for codec in self._registry.by_name.values()]
        ours += [running.builder for running in self._projections.values()]
        own = {each.own(found, stage) for each in ours for stage in (LIVE, REBUILDING)}
        return [self._described(each, each in own, newest) for each in found]

    def _described(self, generation: Generation, ours: bool, newest: int) -> GenerationStatus:
        is_built = generation.stage == LIVE and generation.reached >= generation.goal
        stage = "ready" if is_built else "building"
        built = generations.events_built(self._store, generation) if generation.plan else None
        return GenerationStatus(
            kind=generation.kind,
            name=generation.name,
            fingerprint=generation.fingerprint,
            ours=ours,
            stage="dropping" if generation.stage == RETIRED else stage,
            position=max(0, min(generation.reached, newest)),
            events_built=built,
            last_used=from_micros(generation.used_at),
            unreadable=generations.count_unreadable(self._store, generation.id),
            version=generation.version if generation.kind == PROJECTION_KIND else None,
            table=generation.table or None,
            error=generation.error or problem_publishing(self._store, generation),
        )

    def _duplicate_claims(self, built: Mapping[Codec[Any], Generation]) -> list[DuplicateClaim]:
        return [
            claim
            for codec, generation in built.items()
            for claim in lookups.duplicate_claims(self._store, codec, generation.id, _MOST_NAMED)
        ]

    def _unreadable(self, built: Mapping[Codec[Any], Generation]) -> list[str]:
        own = [*built.values(), *(running.builder.own() for running in self._projections.values())]
        found = [
            each.problem
            for generation in filter(None, own)
            for each in generations.unreadable(self._store, generation.id, _MOST_NAMED)
        ]
        for codec, generation in built.items():
            with suppress(NoSuchTable):  # A rebuild has just replaced it.
                stranded = by_state.in_unknown_states(
                    self._store, codec, generation.id, _MOST_NAMED
                )
                found += (problem for _, problem in stranded)
        return list(dict.fromkeys(found))


_LONG = 50
# One that branches fills the outbox long before it is that long.
_DEEP, _WIDE = 8, 200
_SAMPLE, _MOST_CHAINS = 500, 10


def _runaways(db: Database, registry: Registry) -> list[Runaway]:
    """It starts from the newest waiting deliveries, and follows their causes back."""
    handlers = outbox.newest_waiting(db, _SAMPLE)
    links: dict[int, EventLink] = {}
    frontier = set(handlers)
    for _ in range(_LONG):
        found = log.links(db, frontier)
        links |= {link.position: link for link in found}
        causes = {link.cause for link in found if link.cause and not _is_timer(link, registry)}
        if not (frontier := causes - links.keys()):
            break
    by_start: dict[int, list[list[EventLink]]] = defaultdict(list)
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
    return runaways[:_MOST_CHAINS]


def _is_timer(link: EventLink, registry: Registry) -> bool:
    """A timer waits for its time, so it starts a chain afresh."""
    if link.actor != str(SYSTEM):
        return False
    if (codec := registry.by_name.get(link.type)) is None:
        return link.at < link.recorded_at
    return any(timed.topic == link.event for timed in codec.lifecycle.timed)
