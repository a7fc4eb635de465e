"""The engine: a thin front over the parts in `core`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, contextmanager
from datetime import datetime, timedelta
from functools import partial
from itertools import islice
from os import PathLike
from typing import IO, Any, Self

from erstwhile.core import rebuilding
from erstwhile.core.ambient import ActorResolver, Ambient, Clock, ScopeResolver
from erstwhile.core.apps import open_app
from erstwhile.core.listeners import Listener
from erstwhile.core.parts import Parts
from erstwhile.core.projected import Projected
from erstwhile.core.registry import RESERVED, Declared, Registry
from erstwhile.core.status import Status, status
from erstwhile.core.worker import WorkerThread
from erstwhile.domain.actors import Actor
from erstwhile.domain.aggregate import A, Aggregate
from erstwhile.domain.built_in import BUILT_IN
from erstwhile.domain.changes import Change
from erstwhile.domain.checks import Explanation
from erstwhile.domain.errors import DefinitionError, unknown
from erstwhile.domain.events import Event, Record
from erstwhile.domain.filters import Where
from erstwhile.domain.retries import Retries
from erstwhile.domain.running import Transaction
from erstwhile.domain.scope import EVERYTHING, Scope
from erstwhile.domain.snapshots import Snapshots
from erstwhile.domain.times import Moment
from erstwhile.infrastructure import log
from erstwhile.infrastructure.blobs import BlobStore
from erstwhile.infrastructure.opening import open_store
from erstwhile.infrastructure.watching import Subscription
from erstwhile.projections.projection import Projection, R
from erstwhile.projections.verify import Difference, verify
from erstwhile.services import backups, checking
from erstwhile.services.cards.cards import Cards
from erstwhile.services.memberships import Memberships
from erstwhile.services.outbox import Outbox
from erstwhile.services.runs import rebuilds
from erstwhile.services.runs.runs import Runs
from erstwhile.services.values.definitions import Definitions
from erstwhile.services.values.fields import Fields
from erstwhile.services.values.querying import Querying
from erstwhile.services.values.values import Values
from erstwhile.services.values.writing import ValueWriter
from erstwhile.services.webhooks import Webhooks


class Engine:
    """Opens or creates a store: a file path, ":memory:", or a libpq URL.

    `types` lists the application's aggregates, projections and field types. The resolvers supply
    the scope (a tenant, or a tenant and a workspace) and the actor where no block sets them.
    `lock_timeout` is the longest wait, in seconds, for a lock or for one of the `pool_size`
    connections. An engine is safe across threads and after a fork.
    """

    def __init__(
        self,
        url: str | PathLike[str],
        types: Iterable[Declared] = (),
        *,
        clock: Clock | None = None,
        scope_resolver: ScopeResolver | None = None,
        actor_resolver: ActorResolver | None = None,
        lock_timeout: float = 10.0,
        pool_size: int = 10,
        retries: Retries | None = None,
        webhook_networks: Sequence[str] = (),
        blobs: BlobStore | None = None,
    ) -> None:
        registry = Registry(types, BUILT_IN)
        store = open_store(url, lock_timeout=lock_timeout, pool_size=pool_size)
        try:
            ambient = Ambient(clock, scope_resolver, actor_resolver)
            self._parts = parts = Parts(store, registry, ambient, retries or Retries())
            self.memberships = Memberships(parts)
            self._definitions = definitions = Definitions(parts)
            self._value_writer = writer = ValueWriter(parts, definitions, blobs)
            self._querying = Querying(parts, definitions)
            self.fields = Fields(parts, definitions, writer)
            self.values = Values(parts, definitions, writer, self._querying)
            self.cards = Cards(parts)
            self.runs = Runs(parts)
            rebuilds.cover(self.runs)
            self.outbox = Outbox(parts)
            self.webhooks = Webhooks(parts, webhook_networks)
        except BaseException:
            store.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Engine({self._parts.store.label!r})"

    def close(self) -> None:
        """Stop any worker threads, and close the store's connections."""
        for thread in self._parts.worker.threads:
            thread.stop()
        self._parts.store.close()

    def fire(
        self,
        cls: type[A],
        id: str,
        event: Event,
        *,
        actor: Actor | None = None,
        at: datetime | None = None,
        metadata: Mapping[str, Any] | None = None,
        key: str | None = None,
        expected_version: int | None = None,
        snapshot: bool | None = None,
        observations: Mapping[str, Any] | None = None,
    ) -> A:
        """Check `event` against the lifecycle, append it, and return the new state."""
        return self._parts.writer.fire(
            cls, id, event, actor, at, metadata, key, expected_version, snapshot, observations
        )

    def get(
        self,
        cls: type[A],
        id: str,
        *,
        version: int | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> A:
        """A record now, or as it was. The bounds are inclusive, and they combine."""
        return self._parts.reader.get(cls, id, Moment.of(version, at, position, known_at))

    def history(
        self, cls: type[Aggregate], id: str, *, after: int = 0, limit: int | None = None
    ) -> list[Record]:
        """A record's events, oldest first, from past version `after`."""
        return self._parts.reader.history(cls, id, after, limit)

    def find(
        self,
        cls: type[A],
        *,
        state: str | Sequence[str] | None = None,
        at: datetime | None = None,
        position: int | None = None,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
        after: str | Aggregate | None = None,
        limit: int | None = None,
        offset: int = 0,
    ) -> list[A]:
        """Records by `order_by`, then by id. In id order, page with the last record as `after`."""
        finder = self._parts.finder
        chosen = finder.selection(cls, Moment.of(None, at, position), state, after, limit, offset)
        if where is None and not order_by:
            return finder.find(cls, chosen)
        return self._querying.find(cls, chosen, where, order_by)

    def counts(
        self, cls: type[Aggregate], *, at: datetime | None = None, position: int | None = None
    ) -> dict[str, int]:
        """The number of records in each state that has any, largest first."""
        return self._parts.finder.counts(cls, Moment.of(None, at, position))

    def lookup(
        self,
        cls: type[A],
        name: str,
        key: str,
        *,
        at: datetime | None = None,
        position: int | None = None,
    ) -> list[A]:
        """The records that hold `key` under one of the lifecycle's claims or indexes."""
        return self._parts.finder.lookup(cls, name, key, Moment.of(None, at, position))

    def stuck(
        self,
        cls: type[A],
        longer_than: timedelta,
        *,
        state: str | Sequence[str] | None = None,
        limit: int | None = None,
    ) -> list[tuple[A, datetime]]:
        """Records that are not terminal and have kept their state this long, and since when."""
        return self._parts.finder.stuck(cls, longer_than, state, limit)

    def diff(
        self,
        cls: type[Aggregate],
        id: str,
        before: int | datetime,
        after: int | datetime | None = None,
    ) -> dict[str, Change]:
        """The fields that differ between two versions or times. `after` is now by default."""
        return self._parts.reader.diff(cls, id, before, after)

    def blame(
        self,
        cls: type[Aggregate],
        id: str,
        *,
        version: int | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> dict[str, Record]:
        """For each field, the event that last changed it, or else the one that created it."""
        return self._parts.reader.blame(cls, id, Moment.of(version, at, position, known_at))

    def snapshots(self, cls: type[Aggregate], id: str) -> Snapshots:
        """A record's snapshots, oldest first, with `.last` and `.events_since`."""
        return self._parts.reader.snapshots(cls, id)

    def can(
        self, cls: type[Aggregate], id: str, event: Event, *, actor: Actor | None = None
    ) -> bool:
        """Whether `fire` would accept `event` now."""
        explanation = self.explain(cls, id, event, actor=actor)
        return explanation.allowed and not explanation.undecided

    def explain(
        self,
        cls: type[Aggregate],
        id: str,
        event: Event | type[Event],
        *,
        actor: Actor | None = None,
    ) -> Explanation:
        """Why `event` may or may not fire. Given a class, guards that need data are undecided."""
        return self._parts.explainer.explain(cls, id, event, actor)

    def available(
        self, cls: type[Aggregate], id: str, *, actor: Actor | None = None
    ) -> list[Explanation]:
        """The events that may fire now. One whose guard needs event data is `undecided`."""
        return [found for found in self._parts.explainer.every(cls, id, actor) if found.allowed]

    def position(self) -> int:
        """The position of the newest event, or 0."""
        return log.position(self._parts.store)

    @contextmanager
    def transaction(self, *, connection: object = None) -> Iterator[Transaction]:
        """Every `fire` inside commits together or not at all. An inner block can fail alone.

        Given a psycopg or sqlite3 `connection`, the events are written in its transaction when
        the block ends, and commit when it does.
        """
        transactions = self._parts.transactions
        block = transactions.block() if connection is None else transactions.joining(connection)
        with block, self._parts.ambient.running() as running:
            yield running

    def context(
        self, /, *, actor: Actor | None = None, **data: Any
    ) -> AbstractContextManager[Mapping[str, Any]]:
        """Merge `data` into the metadata of each event fired inside, and set the default actor."""
        return self._parts.ambient.context(actor, data)

    def scope(self, tenant: str, workspace: str | None = None) -> AbstractContextManager[None]:
        """Confine the block to one tenant, or one of its workspaces."""
        return self._parts.ambient.using(scope=Scope.of(tenant, workspace))

    def unscoped(self) -> AbstractContextManager[None]:
        """Let queries span every tenant. Scoped types allow nothing else here."""
        return self._parts.ambient.using(scope=EVERYTHING)

    def importing(self, *, timers: bool = False) -> AbstractContextManager[None]:
        """Mark the events fired inside as imported history, which sets nothing off."""
        return self._parts.ambient.using(importing=True, timers=bool(timers))

    def causes(self, event: Record | int) -> list[Record]:
        """The chain of events that led to this one, or to the one at a position, first first."""
        return self._parts.causes.causes(event)

    def consequences(self, event: Record | int) -> list[Record]:
        """Every event that this one led to, however indirectly, in log order."""
        return self._parts.causes.consequences(event)

    def listen(self, listener: Listener, *types: type[Aggregate]) -> Callable[[], None]:
        """Call `listener(aggregate, record)` after this engine's commits. Returns what stops it."""
        registry = self._parts.registry
        own = {name for name in registry.by_name if not name.startswith(RESERVED)}
        names = {registry[cls].name for cls in types} or own
        return self._parts.transactions.listeners.add(listener, names)

    def projection(self, projection: Projection[R] | type[Projection[R]]) -> Projected[R]:
        """The rows of one of this engine's projections."""
        name = getattr(projection, "name", projection)
        if name not in self._parts.projections:
            raise unknown("projection", name, self._parts.projections)
        return Projected(self._parts.projections[name], self._parts.ambient)

    def subscribe(self, *types: type[Aggregate], after: int = 0) -> Subscription[Record]:
        """The events of `types`, or of all, past a position and as they come, in this scope."""
        return self._parts.reader.subscribe(types, after)

    def work(self) -> list[Exception]:
        """Do whatever a worker would do now. Returns the errors that stopped a job."""
        return self._parts.worker.drain()

    def start_worker(self) -> WorkerThread:
        """Run the worker on a thread, until its `stop` or this engine's `close`."""
        return WorkerThread(self._parts.worker, self._parts.store.watch())

    def rebuild(
        self,
        *names: str,
        workers: int = 1,
        executor: Executor | None = None,
        app: str | None = None,
        progress: Callable[[str, int, int], None] | None = None,
    ) -> list[str]:
        """Rebuild projections by name, or `state`, or with no name everything derived.

        The work is cut into `workers` parts, which run on `executor` or else in local processes.
        Those import the engine's classes, or the `module:attribute` in `app`. `progress` is
        called with a name, the events done and the total. Returns the names.
        """
        parts = self._parts
        url, declared = parts.store.url, parts.registry.declared
        opener = partial(open_app, Engine, app or declared, url)
        chosen = rebuilding.checked_targets(parts, names, workers, executor)
        names = tuple(target.name for target in chosen)
        with rebuilds.recorded(parts, self.runs, names, progress) as report:
            rebuilding.rebuild(parts, chosen, workers, executor, opener, report)
        return list(names)

    def export(self, file: IO[bytes], *, secrets: bool = False) -> None:
        """Write the store, or inside a scope its tenant, as of one moment."""
        backups.export(self._parts, self._value_writer.blobs, file, secrets)

    def restore(self, file: IO[bytes]) -> backups.Restored:
        """Fill this empty store from a seekable export, whole or not at all."""
        return backups.restore(self._parts, self._value_writer.blobs, file)

    def status(self) -> Status:
        """The log's position, what is due for a rebuild, and how each projection stands."""
        return status(self._parts)

    def check(self) -> checking.Check:
        """Whether this code can read every stored event, and what is due for a rebuild."""
        return checking.check(self._parts, self._definitions)

    def verify(self, *, limit: int | None = None) -> list[Difference]:
        """Replay the whole log, and return what is stored otherwise. Empty means all is well."""
        parts = self._parts
        found = verify(parts.store, parts.registry.by_name, list(parts.projections.values()))
        with closing(found):
            return list(islice(found, limit))


def parts_of(engine: Engine) -> Parts:
    """The parts of an engine that was given to the console, the tools or the telemetry."""
    if not isinstance(engine, Engine):
        raise DefinitionError(f"this takes an Engine, or an AsyncEngine's .sync, not {engine!r}")
    return engine._parts
