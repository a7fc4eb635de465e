"""`AsyncEngine`."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import asynccontextmanager
from contextvars import copy_context
from datetime import datetime
from functools import partial
from inspect import isawaitable
from os import PathLike
from typing import Any, Self, TypeVar

from erstwhile.aio import services
from erstwhile.aio.bridge import Bridge, Mirror, keeping_scope, plain, threaded, waiting_on
from erstwhile.aio.handles import (
    AsyncProjected,
    AsyncRecords,
    AsyncSubscription,
    AsyncTransaction,
    AsyncWorker,
)
from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.aggregate import A, Aggregate
from erstwhile.domain.model.filters import Where
from erstwhile.domain.model.retries import Retries
from erstwhile.domain.model.running import Transaction
from erstwhile.engine import Engine
from erstwhile.infrastructure.hosts.choosing import OnLoop
from erstwhile.infrastructure.hosts.host import running_loop
from erstwhile.infrastructure.store.blobs import BlobStore
from erstwhile.projections.read_models.projection import Projection, R
from erstwhile.runtime.call_context import ActorResolver, Clock, ScopeResolver
from erstwhile.runtime.registry import Declared
from erstwhile.writing.running import called

T = TypeVar("T")


class AsyncEngine(Mirror[Engine]):
    """`Engine` for asyncio. A call that may wait for the store is awaited, and the rest are plain.

    Made inside a running loop, it opens the store on a thread: `async with` waits for that.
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
        open_engine = partial(
            Engine,
            url,
            types,
            clock=clock,
            scope_resolver=scope_resolver,
            actor_resolver=actor_resolver,
            lock_timeout=lock_timeout,
            pool_size=pool_size,
            retries=retries,
            webhook_networks=webhook_networks,
            blobs=blobs,
            catch_up_timeout=catch_up_timeout,
            webhook_retries=webhook_retries,
        )
        bridge = Bridge(lambda: self.sync.internals.call_context)
        if running_loop():
            opened = bridge.threads.submit(open_engine)
        else:
            opened = Future[Engine]()
            opened.set_result(open_engine())
        super().__init__(bridge, opened.result)
        self._opened = opened
        self.memberships = services.AsyncMemberships(bridge, lambda: opened.result().memberships)
        self.fields = services.AsyncFields(bridge, lambda: opened.result().fields)
        self.values = services.AsyncValues(bridge, lambda: opened.result().values)
        self.cards = services.AsyncCards(bridge, lambda: opened.result().cards)
        self.runs = services.AsyncRuns(bridge, lambda: opened.result().runs)
        self.outbox = services.AsyncOutbox(bridge, lambda: opened.result().outbox)
        self.webhooks = services.AsyncWebhooks(bridge, lambda: opened.result().webhooks)

    async def __aenter__(self) -> Self:
        await self._engine()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _engine(self) -> Engine:
        if self._opened.done():
            return self.sync
        return await self._bridge.call(self._blocking)

    async def close(self) -> None:
        """Stop any worker threads, and close the store's connections."""
        try:
            await self._bridge.finish(lambda: self.sync.close())
        finally:
            self._bridge.release()

    @property
    def sync(self) -> Engine:
        """The blocking engine underneath, for effects, handlers, the console and other threads."""
        return self._blocking()

    adopt = threaded(Engine.adopt)
    adopt_many = threaded(Engine.adopt_many)
    available = threaded(Engine.available)
    blame = threaded(Engine.blame)
    can = threaded(Engine.can)
    causes = threaded(Engine.causes)
    check = threaded(Engine.check)
    compact = threaded(Engine.compact)
    consequences = threaded(Engine.consequences)
    count = threaded(Engine.count)
    counts = threaded(Engine.counts)
    diff = threaded(Engine.diff)
    erase = threaded(Engine.erase)
    erase_again = threaded(Engine.erase_again)
    erase_person = threaded(Engine.erase_person)
    erase_tenant = threaded(Engine.erase_tenant)
    erasures = threaded(Engine.erasures)
    explain = threaded(Engine.explain)
    export = threaded(Engine.export)
    find = threaded(Engine.find)
    fire = threaded(Engine.fire)
    fire_many = threaded(Engine.fire_many)
    get = threaded(Engine.get)
    history = threaded(Engine.history)
    lookup = threaded(Engine.lookup)
    position = threaded(Engine.position)
    prove = threaded(Engine.prove)
    rebuild = threaded(Engine.rebuild)
    restore = threaded(Engine.restore)
    seal = threaded(Engine.seal)
    skip = threaded(Engine.skip)
    snapshots = threaded(Engine.snapshots)
    status = threaded(Engine.status)
    stuck = threaded(Engine.stuck)
    summarize = threaded(Engine.summarize)
    verify = threaded(Engine.verify)
    work = threaded(Engine.work)
    context = plain(Engine.context)
    importing = plain(Engine.importing)
    listen = plain(Engine.listen)
    scope = plain(Engine.scope)
    unscoped = plain(Engine.unscoped)

    @asynccontextmanager
    async def transaction(
        self, *, connection: object = None, session: object = None
    ) -> AsyncIterator[AsyncTransaction]:
        """Every `fire` inside commits together or not at all. An inner block can fail alone."""
        engine, wait = await self._engine(), waiting_on(asyncio.get_running_loop())
        given = {"connection": connection, "session": session}
        hosts = {name: OnLoop(host, wait) for name, host in given.items() if host is not None}
        block = engine.transaction(**hosts)
        async with self._bridge.entered(block, atomic=True, locking=bool(hosts)) as running:
            yield AsyncTransaction(self._bridge, lambda: running)

    @keeping_scope
    async def transact(
        self, block: Callable[[], Awaitable[T]] | Callable[[AsyncTransaction], Awaitable[T]]
    ) -> T:
        """Await a function in a transaction, and again whenever that conflicts."""
        engine = await self._engine()

        async def attempt(running: Transaction) -> T:
            awaitable: Any = called(block, AsyncTransaction(self._bridge, lambda: running))
            if not isawaitable(awaitable):
                raise DefinitionError(f"this transact takes an async function, not {block!r}")
            result: T = await awaitable
            return result

        def run(wait_for: Callable[[Awaitable[T]], T]) -> T:
            return engine.transact(lambda running: wait_for(attempt(running)))

        return await self._bridge.drive(run)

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
    ) -> AsyncRecords[A]:
        """For `async for`: what `find` would return in this scope when the loop starts."""
        return AsyncRecords(
            self._bridge,
            lambda: self.sync.iterate(
                cls,
                state=state,
                at=at,
                position=position,
                known_at=known_at,
                where=where,
                order_by=order_by,
            ),
        )

    def projection(self, projection: Projection[R] | type[Projection[R]]) -> AsyncProjected[R]:
        """The rows of one of this engine's projections."""
        asked_in = copy_context()
        return AsyncProjected(
            self._bridge, lambda: asked_in.copy().run(self.sync.projection, projection)
        )

    def subscribe(self, *types: type[Aggregate], after: int = 0) -> AsyncSubscription:
        """The events of `types`, or of all, past a position and as they come, in this scope."""
        # It notes where the log stands at once, but on a thread, since that takes a query.
        subscribing = self._bridge.threads.submit(
            copy_context().run, lambda: self.sync.subscribe(*types, after=after)
        )
        return AsyncSubscription(self._bridge, subscribing)

    def start_worker(self, *, concurrency: int = 1) -> AsyncWorker:
        """Run the worker on a thread, until its `stop` or this engine's `close`."""
        worker = self.sync.start_worker(concurrency=concurrency)
        return AsyncWorker(self._bridge, lambda: worker)
