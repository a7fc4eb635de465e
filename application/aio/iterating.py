"""What `AsyncEngine.iterate` returns."""

import asyncio
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextvars import copy_context
from itertools import islice
from typing import Generic, Self

from erstwhile.aio.bridge import Bridge
from erstwhile.domain.model.aggregate import A
from erstwhile.infrastructure.store import budget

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
