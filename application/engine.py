"""The engine: every public call, each a thin front over the part that does the work."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, contextmanager
from datetime import datetime, timedelta
from functools import partial
from inspect import iscoroutine, isgenerator
from itertools import islice
from os import PathLike
from typing import Any, Self, TypeVar

from erstwhile.domain.built_in import BUILT_IN
from erstwhile.domain.erasure.erasures import ErasureRequest
from erstwhile.domain.errors import DefinitionError, InvalidInput, Miswired, unknown
from erstwhile.domain.model.aggregate import A, Aggregate, Change
from erstwhile.domain.model.checks import Explanation
from erstwhile.domain.model.events import Event, Record
from erstwhile.domain.model.filters import By, Totals, Where
from erstwhile.domain.model.identity import EVERYTHING, AnyActor, Id, Scope, count
from erstwhile.domain.model.retries import Retries
from erstwhile.domain.model.running import Transaction
from erstwhile.domain.model.snapshots import Snapshots
from erstwhile.domain.model.times import Moment
from erstwhile.domain.sealing.proofs import Proof
from erstwhile.infrastructure.hosts.choosing import host_of
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.blobs import BlobStore, DatabaseBlobs
from erstwhile.infrastructure.store.opening import unopened_store
from erstwhile.infrastructure.store.watching import Subscription
from erstwhile.operations.apps import open_app
from erstwhile.operations.backups import File, Restored
from erstwhile.operations.checking import Check
from erstwhile.operations.erasing.edits import ErasureReport, PastErasure
from erstwhile.operations.status import Status
from erstwhile.projections.queries.summaries import Summary
from erstwhile.projections.read_models.projection import Projection, R
from erstwhile.projections.rebuild.verify import Difference, verify
from erstwhile.reading.projected import Projected
from erstwhile.runtime.call_context import ActorResolver, CallContext, Clock, ScopeResolver
from erstwhile.runtime.registry import RESERVED, Declared, Registry
from erstwhile.webhooks.sending import RETRIES as WEBHOOK_RETRIES
from erstwhile.wiring import Internals
from erstwhile.worker.worker import WorkerThread
from erstwhile.writing.listeners import Listener
from erstwhile.writing.running import called
from erstwhile.writing.writer import Item

T = TypeVar("T")


class Engine:
    """Opens or creates a store: a file path, ":memory:", or a libpq URL.

    `types` lists the application's aggregates, projections and field types. The resolvers supply
    the scope (a tenant, or a tenant and a workspace) and the actor where no block sets them.
    `lock_timeout` is the longest wait, in seconds, for a lock or for one of the `pool_size`
    connections. `catch_up_timeout` is the longest that a call helps to build the derived rows
    that it needs, as after a deploy. An engine is safe across threads and after a fork.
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
        catch_up_timeout: float = 30.0,
        webhook_retries: Retries | None = None,
    ) -> None:
        if (
            isinstance(catch_up_timeout, bool)
            or not isinstance(catch_up_timeout, int | float)
            or not catch_up_timeout >= 0
        ):
            raise InvalidInput(f"catch_up_timeout is a number of seconds, not {catch_up_timeout!r}")
        for name, given in (("retries", retries), ("webhook_retries", webhook_retries)):
            if not isinstance(given, Retries | None):
                raise Miswired(
                    f"{name} takes a Retries, such as Retries(attempts=3), not {given!r}"
                )
        registry, call_context = (
            Registry(types, BUILT_IN),
            CallContext(clock, scope_resolver, actor_resolver),
        )
        store = unopened_store(url, create=True, lock_timeout=lock_timeout, pool_size=pool_size)
        try:
            self.internals = internals = Internals(
                store,
                registry,
                call_context,
                retries=retries or Retries(),
                webhook_retries=webhook_retries or WEBHOOK_RETRIES,
                webhook_networks=webhook_networks,
                blobs=DatabaseBlobs(store) if blobs is None else blobs,
                catch_up_timeout=catch_up_timeout,
            )
            self._start()
        except BaseException:
            store.close()
            raise
        self.fields, self.values = internals.fields, internals.values
        self.memberships, self.cards = internals.memberships, internals.cards
        self.runs, self.outbox, self.webhooks = internals.runs, internals.outbox, internals.webhooks

    def _start(self) -> None:
        self.internals.open(create=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Engine({self.internals.store.label!r})"

    def close(self) -> None:
        """Stop any worker threads, and close the store's connections."""
        self.internals.close()

    def fire(
        self,
        cls: type[A],
        id: Id,
        event: Event,
        *,
        actor: AnyActor | None = None,
        at: datetime | None = None,
        metadata: Mapping[str, Any] | None = None,
        key: Id | None = None,
        expected_version: int | None = None,
        snapshot: bool | None = None,
        observations: Mapping[str, Any] | None = None,
    ) -> A:
        """Check `event` against the lifecycle, append it, and return the new state."""
        return self.internals.writer.fire(
            cls, id, event, actor, at, metadata, key, expected_version, snapshot, observations
        )

    def fire_many(
        self,
        cls: type[Aggregate],
        events: Iterable[Item],
        *,
        actor: AnyActor | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        """Fire each `(id, event)` in order, in one commit. If one is refused, none is stored."""
        self.internals.writer.fire_many(cls, events, actor, metadata)

    def adopt(
        self,
        cls: type[A],
        id: Id,
        *,
        state: str,
        fields: Mapping[str, Any] | None = None,
        at: datetime | None = None,
        actor: AnyActor | None = None,
        metadata: Mapping[str, Any] | None = None,
        key: Id | None = None,
        timers: bool = False,
    ) -> A:
        """Record a row from another system as it stands, with no effects, and return the record."""
        row = {"id": id, "state": state, "fields": fields}
        options = {"at": at, "actor": actor, "metadata": metadata, "key": key}

        def adopt_and_read() -> A:
            self.internals.adopter.adopt_many(cls, [row | options], timers)
            return self.get(cls, id)

        return self.internals.transactions.transact(adopt_and_read)

    def adopt_many(
        self, cls: type[Aggregate], rows: Iterable[Mapping[str, Any]], *, timers: bool = False
    ) -> int:
        """Adopt rows, each a mapping of `adopt`'s arguments, in one commit. Counts the new ones."""
        return self.internals.adopter.adopt_many(cls, rows, timers)

    def get(
        self,
        cls: type[A],
        id: Id,
        *,
        version: int | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> A:
        """A record now, or as it was. The bounds are inclusive, and they combine."""
        return self.internals.reader.get(cls, id, Moment.of(version, at, position, known_at))

    def history(
        self, cls: type[Aggregate], id: Id, *, after: int = 0, limit: int | None = None
    ) -> list[Record]:
        """A record's events, oldest first, from past version `after`."""
        return self.internals.history.of_record(cls, id, after, limit)

    def find(
        self,
        cls: type[A],
        *,
        state: str | Sequence[str] | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
        after: Id | Aggregate | None = None,
        limit: int | None = None,
        offset: int = 0,
    ) -> list[A]:
        """Records by `order_by`, then by id. For the next page, give the last one as `after`."""
        chosen = self.internals.finder.selection(
            cls, Moment.of(None, at, position, known_at), state
        )
        return self.internals.finder.find(cls, chosen, where, order_by, after, limit, offset)

    def iterate(
        self,
        cls: type[A],
        *,
        state: str | Sequence[str] | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
    ) -> Iterator[A]:
        """What `find` would return at this call, one record at a time and in flat memory."""
        chosen = self.internals.finder.selection(
            cls, Moment.of(None, at, position, known_at), state
        )
        return self.internals.finder.iterate(cls, chosen, where, order_by)

    def count(
        self,
        cls: type[Aggregate],
        *,
        state: str | Sequence[str] | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
        where: Where | None = None,
    ) -> int:
        """The number of records that `find` would return."""
        chosen = self.internals.finder.selection(
            cls, Moment.of(None, at, position, known_at), state
        )
        return self.internals.finder.count(cls, chosen, where)

    def counts(
        self,
        cls: type[Aggregate],
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
        where: Where | None = None,
    ) -> dict[str, int]:
        """The number of records in each state that has any, largest first."""
        chosen = self.internals.finder.selection(cls, Moment.of(None, at, position, known_at))
        return self.internals.finder.counts(cls, chosen, where)

    def summarize(
        self,
        cls: type[Aggregate],
        totals: Totals | None = None,
        *,
        by: By | None = None,
        state: str | Sequence[str] | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
        limit: int | None = None,
    ) -> list[dict[str, Any]]:
        """A dict for each group, in the order of `by`: its values, its "count" and its `totals`."""
        chosen = self.internals.finder.selection(
            cls, Moment.of(None, at, position, known_at), state
        )
        return self.internals.finder.summarize(
            cls, chosen, where, Summary.of(totals, by, order_by, limit)
        )

    def lookup(
        self,
        cls: type[A],
        name: str,
        key: Id,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> list[A]:
        """The records that hold `key` under one of the lifecycle's claims or indexes."""
        return self.internals.finder.lookup(cls, name, key, Moment.of(None, at, position, known_at))

    def stuck(
        self,
        cls: type[A],
        longer_than: timedelta,
        *,
        state: str | Sequence[str] | None = None,
        limit: int | None = None,
    ) -> list[tuple[A, datetime]]:
        """Records that are not terminal and have kept their state this long, and since when."""
        return self.internals.finder.stuck(cls, longer_than, state, limit)

    def diff(
        self,
        cls: type[Aggregate],
        id: Id,
        before: int | datetime,
        after: int | datetime | None = None,
    ) -> dict[str, Change]:
        """The fields that differ between two versions or times. `after` is now by default."""
        return self.internals.history.diff(cls, id, before, after)

    def blame(
        self,
        cls: type[Aggregate],
        id: Id,
        *,
        version: int | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> dict[str, Record]:
        """For each field, the event that last changed it, or else the one that created it."""
        return self.internals.history.blame(cls, id, Moment.of(version, at, position, known_at))

    def snapshots(self, cls: type[Aggregate], id: Id) -> Snapshots:
        """A record's snapshots, oldest first, with `.last` and `.events_since`."""
        return self.internals.history.snapshots(cls, id)

    def can(
        self, cls: type[Aggregate], id: Id, event: Event, *, actor: AnyActor | None = None
    ) -> bool:
        """Whether `fire` would accept `event` now."""
        explanation = self.explain(cls, id, event, actor=actor)
        return explanation.allowed and not explanation.undecided

    def explain(
        self,
        cls: type[Aggregate],
        id: Id,
        event: Event | type[Event],
        *,
        actor: AnyActor | None = None,
    ) -> Explanation:
        """Why `event` may or may not fire. Given a class, guards that need data are undecided."""
        return self.internals.explainer.explain(cls, id, event, actor)

    def available(
        self, cls: type[Aggregate], id: Id, *, actor: AnyActor | None = None
    ) -> list[Explanation]:
        """The events that may fire now. One whose guard needs event data is `undecided`."""
        return [found for found in self.internals.explainer.every(cls, id, actor) if found.allowed]

    def position(self) -> int:
        """The position of the newest event, or 0."""
        return log.position(self.internals.store)

    @contextmanager
    def transaction(
        self, *, connection: object = None, session: object = None
    ) -> Iterator[Transaction]:
        """Every `fire` inside commits together or not at all. An inner block can fail alone.

        Given a psycopg or sqlite3 `connection`, or a SQLAlchemy `session`, the events commit or
        roll back with its transaction.
        """
        if connection is None and session is None:
            block = self.internals.transactions.block()
        else:
            block = self.internals.transactions.joining(host_of(connection, session))
        with block, self.internals.call_context.running() as running:
            yield running

    def transact(self, block: Callable[[], T] | Callable[[Transaction], T]) -> T:
        """Run a function in a transaction, and again whenever that conflicts. Returns its result.

        The last attempt holds the log's lock, so it cannot lose.
        """

        def run() -> T:
            with self.internals.call_context.running() as running:
                result: T = called(block, running)
            if iscoroutine(result) or isgenerator(result):
                result.close()
                raise DefinitionError(f"{block!r} returned {result!r}, which nothing would run")
            return result

        return self.internals.transactions.transact(run)

    def context(
        self, /, *, actor: AnyActor | None = None, **data: Any
    ) -> AbstractContextManager[Mapping[str, Any]]:
        """Merge `data` into the metadata of each event fired inside, and set the default actor."""
        return self.internals.call_context.context(actor, data)

    def scope(self, tenant: Id, workspace: Id | None = None) -> AbstractContextManager[None]:
        """Confine the block to one tenant, or one of its workspaces."""
        return self.internals.call_context.using(scope=Scope.of(tenant, workspace))

    def unscoped(self) -> AbstractContextManager[None]:
        """Let queries span every tenant. Scoped types allow nothing else here."""
        return self.internals.call_context.using(scope=EVERYTHING, tenant="")

    def importing(self, *, timers: bool = False) -> AbstractContextManager[None]:
        """Mark the events fired inside as imported history, which sets nothing off."""
        return self.internals.call_context.using(importing=True, timers=bool(timers))

    def causes(self, event: Record | int) -> list[Record]:
        """The chain of events that led to this one, or to the one at a position, first first."""
        return self.internals.causes.causes(event)

    def consequences(self, event: Record | int) -> list[Record]:
        """Every event that this one led to, however indirectly, in log order."""
        return self.internals.causes.consequences(event)

    def listen(
        self, listener: Listener, *types: type[Aggregate], name: str | None = None
    ) -> Callable[[], None]:
        """Call `listener(aggregate, record)` after this engine's commits. Returns what stops it.

        What a joined transaction leaves for it is stored under `name`, or else under its own.
        """
        registry = self.internals.types
        own = [
            codec.cls for name, codec in registry.by_name.items() if not name.startswith(RESERVED)
        ]
        names = {each for cls in types or own for each in registry.names_of(cls)}
        return self.internals.listeners.add(listener, names, name)

    def projection(self, projection: Projection[R] | type[Projection[R]]) -> Projected[R]:
        """The rows of one of this engine's projections."""
        name = getattr(projection, "name", projection)
        if name not in self.internals.projections:
            raise unknown("projection", name, self.internals.projections, Miswired)
        for cls in self.internals.projections[name].projection.types:
            _ = self.internals.types[cls]  # This raises if the type's `scoped` would hide rows.
        return Projected(self.internals.projections[name], self.internals.call_context)

    def subscribe(self, *types: type[Aggregate], after: int = 0) -> Subscription[Record]:
        """The events of `types`, or of all, past a position and as they come, in this scope."""
        return self.internals.history.subscribe(types, after)

    def work(self, *, concurrency: int = 1) -> list[Exception]:
        """Do whatever a worker would do now. Returns the errors that stopped a job."""
        return self.internals.worker.drain(concurrency)

    def start_worker(self, *, concurrency: int = 1) -> WorkerThread:
        """Run the worker on a thread, until its `stop` or this engine's `close`.

        Up to `concurrency` deliveries run at once, each on a thread.
        """
        return self.internals.worker.start_thread(concurrency)

    def skip(
        self,
        projection: Projection[Any] | type[Projection[Any]] | str,
        position: int,
        *,
        reason: str,
        actor: AnyActor | None = None,
    ) -> None:
        """Let a projection go on without the event that has stopped it, and record that."""
        self.internals.skipper.skip(
            getattr(projection, "name", str(projection)), position, reason, actor
        )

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
        opener = partial(
            open_app, Engine, app or self.internals.types.declared, self.internals.store.url
        )
        return self.internals.rebuilder.rebuild(names, workers, executor, opener, progress)

    def export(self, file: File, *, secrets: bool = False) -> None:
        """Write the store, or inside a scope its tenant, as of one moment.

        `file` is a path, or a file that is open in binary mode.
        """
        self.internals.backups.export(file, secrets)

    def restore(self, file: File) -> Restored:
        """Fill this empty store from an export's path or open file, whole or not at all."""
        return self.internals.backups.restore(file)

    def status(self) -> Status:
        """The log's position, the outbox, and how each projection and generation stands."""
        return self.internals.reporter.status()

    def check(self) -> Check:
        """Replay the log with this code, and say what it cannot read, store or deliver."""
        return self.internals.checker.check()

    def erase(
        self,
        cls: type[Aggregate],
        id: Id,
        *,
        reason: str,
        actor: AnyActor | None = None,
        whole: bool = False,
        fields: Sequence[str] = (),
        context: Sequence[str] = (),
        dry_run: bool = False,
    ) -> ErasureReport:
        """Replace a record's personal data in all its events, or leave only tombstones of it.

        `fields` names more custom fields, or a case's attributes. `context` names context keys.
        """
        return self.internals.eraser.erase(
            cls,
            id,
            whole=whole,
            fields=fields,
            context=context,
            reason=reason,
            actor=actor,
            dry_run=dry_run,
        )

    def erase_person(
        self,
        person: Id | None,
        *,
        reason: str,
        actor: AnyActor | None = None,
        addresses: Sequence[str] = (),
        context: Sequence[str] = (),
        dry_run: bool = False,
    ) -> ErasureReport:
        """Turn an actor, member and invitee into a pseudonym with no roles, in a tenant or all."""
        return self.internals.eraser.erase_person(
            person,
            addresses=addresses,
            context=context,
            reason=reason,
            actor=actor,
            dry_run=dry_run,
        )

    def erase_tenant(
        self, tenant: Id, *, reason: str, actor: AnyActor | None = None, dry_run: bool = False
    ) -> ErasureReport:
        """Leave only tombstones of all that a tenant has."""
        return self.internals.eraser.erase_tenant(
            tenant, reason=reason, actor=actor, dry_run=dry_run
        )

    def erasures(self, *, after: int = 0) -> list[PastErasure]:
        """The erasures past a position: the tenant's, or outside any scope, all."""
        return self.internals.eraser.erasures(count("after", after))

    def erase_again(
        self,
        erasures: Iterable[ErasureRequest | Mapping[str, Any]],
        *,
        actor: AnyActor | None = None,
    ) -> ErasureReport:
        """After a backup is restored, carry out those of a list of erasures that it lacks."""
        return self.internals.eraser.erase_again(erasures, actor)

    def compact(self) -> None:
        """Write the database's files anew, so that they hold no erased bytes. Others wait."""
        self.internals.eraser.compact()

    def seal(self, *, key: bytes | None = None) -> str:
        """Extend the tree over the log, and return a checkpoint, signed if given a key in PEM."""
        return self.internals.sealer.seal(key)

    def prove(
        self,
        cls: type[Aggregate],
        id: Id,
        *,
        checkpoint: str | None = None,
        key: bytes | None = None,
    ) -> Proof:
        """A record's history with inclusion proofs, for a checkpoint or else for a new one."""
        return self.internals.sealer.prove(cls, id, checkpoint, key)

    def verify(
        self, *, limit: int | None = None, checkpoint: str | None = None, key: bytes | None = None
    ) -> list[Difference]:
        """Replay the whole log, and return what is stored otherwise. Empty means all is well.

        Given a `checkpoint`, the log itself is checked first, and given a `key`, its signature.
        """
        limit = None if limit is None else count("limit", limit)
        if checkpoint is not None:
            with closing(self.internals.sealer.differences(checkpoint, key)) as tampered:
                if differences := list(islice(tampered, limit)):
                    return differences
        elif key is not None:
            raise InvalidInput("a key checks a checkpoint's signature, so give the checkpoint too")
        found = verify(
            self.internals.store,
            self.internals.states,
            self.internals.types.by_name,
            list(self.internals.projections.values()),
        )
        with closing(found):
            return list(islice(found, limit))


def require_engine(engine: object) -> None:
    """Refuse anything else where an adapter takes an engine."""
    if not isinstance(engine, Engine):
        raise DefinitionError(f"this takes an Engine, or an AsyncEngine's .sync, not {engine!r}")
