"""What the engine's own calls hand out, awaitable."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextvars import copy_context
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any, Generic, Self

from erstwhile.aio.bridge import Bridge, Mirror, keeping_scope, threaded
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.events import Event, Record
from erstwhile.domain.model.filters import Where
from erstwhile.domain.model.identity import Actor, Id
from erstwhile.domain.model.running import Transaction
from erstwhile.infrastructure.store import budget
from erstwhile.infrastructure.store.watching import Subscription
from erstwhile.projections.read_models.projection import R
from erstwhile.reading.projected import Item, Projected
from erstwhile.worker.worker import WorkerThread

_POLL_SECONDS = 0.05


class AsyncTransaction(Mirror[Transaction]):
    """What `engine.transaction()` yields."""

    @property
    def actor(self) -> Actor | None:
        """Who is acting."""
        return self._blocking().actor

    @property
    def context(self) -> Mapping[str, Any]:
        """The data set by `engine.context(...)`."""
        return self._blocking().context

    def now(self) -> datetime:
        """The time by the engine's clock."""
        return self._blocking().now()

    @keeping_scope
    async def get(self, cls: type[A], id: Id, /) -> A:
        """A record as this transaction sees it."""
        return await self._bridge.call(partial(self._blocking().get, cls, id))

    @keeping_scope
    async def lookup(self, cls: type[A], name: str, key: Id, /) -> list[A]:
        """The records that hold `key` under a claim or an index."""
        return await self._bridge.call(partial(self._blocking().lookup, cls, name, key))

    @keeping_scope
    async def fire(self, cls: type[A], id: Id, event: Event, /, **options: Any) -> A:
        """Fire an event in this transaction, with `Engine.fire`'s keywords."""
        return await self._bridge.call(partial(self._blocking().fire, cls, id, event, **options))


class AsyncProjected(Mirror[Projected[R]]):
    """What `engine.projection` returns."""

    count = threaded(Projected[Any].count)
    summarize = threaded(Projected[Any].summarize)
    wait = threaded(Projected[Any].wait)

    @keeping_scope
    async def get(self, key: Id, *, position: int | None = None) -> R | None:
        """The row with this key, if there is one."""
        return await self._bridge.call(lambda: self._blocking().get(key, position=position))

    @keeping_scope
    async def find(
        self,
        *,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
        after: Item[R] | None = None,
        limit: int | None = None,
        offset: int = 0,
        position: int | None = None,
    ) -> list[Item[R]]:
        """The rows that match, each with `.key`, `.row` and `.tenant`. Ties go by key."""
        return await self._bridge.call(
            lambda: self._blocking().find(
                where=where,
                order_by=order_by,
                after=after,
                limit=limit,
                offset=offset,
                position=position,
            )
        )


class AsyncWorker(Mirror[WorkerThread]):
    """What `engine.start_worker` returns. Leaving its `async with` block stops it."""

    async def stop(self) -> None:
        """Finish the deliveries that have begun, and end."""
        await self._bridge.finish(self._blocking().stop)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()


class AsyncSubscription:
    """For `async for`. It holds no thread while it waits, and a cancelled wait loses no event."""

    def __init__(self, bridge: Bridge, subscribing: Future[Subscription[Record]]) -> None:
        self._bridge = bridge
        self._subscribing = subscribing
        self._stopped = False
        self._fetching: asyncio.Future[Record | None] | None = None

    async def __aenter__(self) -> Self:
        await self._bridge.call(self._subscribing.result)
        return self

    async def __aexit__(self, *_: object) -> None:
        self.stop()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record:
        if (record := await self.poll(float("inf"))) is None:
            raise StopAsyncIteration
        return record

    async def poll(self, timeout: float = 0) -> Record | None:
        """The next event, or None if none comes within `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while not self._stopped:
            if self._fetching is None:
                self._fetching = asyncio.ensure_future(self._bridge.call(self._poll))
            await asyncio.wait([self._fetching])
            fetched = self._fetching
            self._fetching = None
            record = fetched.result()
            if record is not None or time.monotonic() >= deadline:
                return record
            await asyncio.sleep(_POLL_SECONDS)
        return None

    def _poll(self) -> Record | None:
        return self._subscribing.result().poll()

    def stop(self) -> None:
        """End the iteration."""
        self._stopped = True
        self._subscribing.add_done_callback(_stop)


def _stop(subscribing: Future[Subscription[Record]]) -> None:
    if subscribing.exception() is None:
        subscribing.result().stop()


_BATCH = 500


class AsyncRecords(Generic[A]):
    """For `async for`. Batches are made on a thread, and a cancelled wait loses no record."""

    def __init__(self, bridge: Bridge, iterate: Callable[[], Iterator[A]]) -> None:
        self._bridge = bridge
        self._iterate = iterate
        # The loop may start after the caller has left the scope in which it asked.
        self._context_of_call = copy_context()
        self._records: Iterator[A] | None = None
        self._batch: deque[A] = deque()
        self._fetching: asyncio.Task[list[A]] | None = None
        self._ended = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> A:
        while not self._batch:
            if self._ended:
                raise StopAsyncIteration
            await self._fetch()
        return self._batch.popleft()

    async def aclose(self) -> None:
        """End the iteration early, and free its temporary file."""
        self._ended = True
        self._batch.clear()
        if self._fetching is not None:
            await asyncio.gather(asyncio.shield(self._fetching), return_exceptions=True)
        records, self._records = self._records, None
        if isinstance(records, Generator):
            await self._bridge.finish(records.close)

    async def _fetch(self) -> None:
        if self._fetching is None:
            context = self._context_of_call if self._records is None else None
            self._fetching = asyncio.create_task(self._bridge.call(self._take), context=context)
        fetching = self._fetching
        await asyncio.wait([fetching])
        if self._ended or fetching is not self._fetching:
            return  # Another task has closed the iterator, or has stored this batch.
        self._fetching = None
        self._ended = fetching.exception() is not None or not fetching.result()
        self._batch.extend(fetching.result())

    def _take(self) -> list[A]:
        if self._records is None:
            self._records = self._iterate()
        batch, size = [], 0
        for record in islice(self._records, _BATCH):
            batch.append(record)
            size += len(record.__pydantic_serializer__.to_json(record, warnings=False))
            if size > budget.BYTES:
                break
        return batch
