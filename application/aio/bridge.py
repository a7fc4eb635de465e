"""Runs blocking calls and `with` blocks on threads, and makes a class's methods awaitable."""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext
from contextvars import Context, ContextVar, Token, copy_context
from dataclasses import dataclass, field
from functools import partial, update_wrapper, wraps
from inspect import iscoroutine
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast

from erstwhile.domain.errors import DefinitionError
from erstwhile.infrastructure.forks import after_fork
from erstwhile.infrastructure.hosts.host import running_loop
from erstwhile.runtime.call_context import CallContext

T = TypeVar("T")
_THREADS = 32


@dataclass
class _Block:
    """An open `async with`, and the calls made in it that are still running."""

    thread: ThreadPoolExecutor | None
    calls: set[Future[Any]] = field(default_factory=set)
    ending: Future[None] | None = None
    failed: bool = False


class Bridge:
    """A thread cannot be interrupted, so a call that has begun ends whole, even if cancelled."""

    def __init__(self, call_context: Callable[[], CallContext]) -> None:
        self._call_context = call_context
        self._asked_in = ContextVar[Context | None]("erstwhile.asked_in", default=None)
        self._blocks = ContextVar[tuple[_Block, ...]]("erstwhile.blocks", default=())
        self._start()
        after_fork(self._start)

    def _start(self) -> None:
        # Not the loop's own executor, which a wait for a lock would take from name look-ups.
        self.threads = ThreadPoolExecutor(_THREADS, "erstwhile")

    async def asked_in(self, context: Context, start: Callable[[], Awaitable[T]]) -> T:
        """Await a call in the scope of the `context` in which it was made."""
        token = self._asked_in.set(context)
        try:
            return await start()
        finally:
            self._asked_in.reset(token)

    def _run(self, function: Callable[[], T]) -> T:
        """On the thread, since the engine may still be opening, and a resolver may block."""
        if (context := self._asked_in.get()) is None:
            return function()
        self._asked_in.set(None)
        call_context = self._call_context()
        with call_context.back_in(context.copy().run(call_context.scope_to_keep)):
            return function()

    async def call(self, function: Callable[[], T]) -> T:
        """Run `function` on a thread."""
        blocks = self._blocks.get()
        for block in blocks:
            if block.ending is not None and not block.ending.done():
                await asyncio.wrap_future(block.ending)
            if block.failed:
                # By itself the call would commit a part of what was to be all or nothing.
                raise DefinitionError("this task was started in a transaction that has failed")
        executor = self._reserved_thread() or self.threads
        future = executor.submit(copy_context().run, self._run, function)
        for block in blocks:
            block.calls.add(future)
            future.add_done_callback(block.calls.discard)
        return await asyncio.wrap_future(future)

    async def drive(self, run: Callable[[Callable[[Awaitable[Any]], Any]], T]) -> T:
        """Run a blocking call that in turn awaits things, through the function that it is given.

        It may hold a lock meanwhile, so neither it nor the calls within wait for a shared thread.
        """
        loop, own_thread = asyncio.get_running_loop(), ThreadPoolExecutor(1, "erstwhile")
        tasks: list[asyncio.Task[Any]] = []
        is_cancelled = False

        async def in_block(awaitable: Awaitable[Any]) -> Any:
            task = asyncio.current_task()
            assert task is not None
            tasks.append(task)
            if is_cancelled:
                task.cancel()
            async with self.entered(nullcontext(), atomic=True, locking=True):
                return await awaitable

        def wait_for(awaitable: Awaitable[Any]) -> Any:
            return asyncio.run_coroutine_threadsafe(in_block(awaitable), loop).result()

        running = own_thread.submit(copy_context().run, self._run, lambda: run(wait_for))
        own_thread.shutdown(wait=False)
        try:
            return await asyncio.wrap_future(running)
        except asyncio.CancelledError:
            is_cancelled = True
            for task in tasks:
                task.cancel()
            await _wait_through_cancellation(running)
            raise

    async def finish(self, function: Callable[[], object]) -> None:
        """Run `function` on a thread to its end, even in a task that is being cancelled."""
        future = self.threads.submit(function)
        cancelled = await _wait_through_cancellation(future)
        if problem := cancelled or future.exception():
            raise problem

    def release(self) -> None:
        """Let the threads end. A later call starts new ones."""
        self.threads.shutdown(wait=False)
        self._start()

    def _reserved_thread(self) -> ThreadPoolExecutor | None:
        for block in self._blocks.get():
            if block.thread and not block.ending:
                return block.thread
        return None

    @asynccontextmanager
    async def entered(
        self, manager: AbstractContextManager[T], *, atomic: bool, locking: bool = False
    ) -> AsyncIterator[T]:
        """Enter and leave a block on threads. It ends only after the calls made in it.

        A `locking` one has a thread to itself, since all the others may be waiting for its lock.
        """
        context = copy_context()
        thread = self._reserved_thread()
        block = _Block(thread=None)
        if locking and not thread:
            thread = ThreadPoolExecutor(1, "erstwhile")
            block.thread = thread
        entering = (thread or self.threads).submit(context.run, manager.__enter__)
        error: BaseException | None = await _wait_through_cancellation(entering)
        value = entering.result()
        tokens = _adopt(context)
        if atomic:
            tokens.append(self._blocks.set((*self._blocks.get(), block)))
        try:
            if error is None:
                yield value
        except BaseException as raised:
            error = raised
        block.ending = Future()
        block.ending.set_running_or_notify_cancel()
        error = await _wait_through_cancellation(*block.calls.copy()) or error
        details = (type(error), error, error.__traceback__) if error else (None, None, None)
        leaving = (thread or self.threads).submit(context.run, manager.__exit__, *details)
        cancelled = await _wait_through_cancellation(leaving)
        block.failed = bool(error or leaving.exception())
        block.ending.set_result(None)
        if block.thread:
            block.thread.shutdown(wait=False)
        for token in reversed(tokens):
            token.var.reset(token)
        if problem := cancelled or leaving.exception() or error:
            raise problem


def waiting_on(loop: asyncio.AbstractEventLoop) -> Callable[[Awaitable[Any]], Any]:
    """A function with which a thread has the loop await something."""

    async def awaited(awaitable: Awaitable[T]) -> T:
        return await awaitable

    def wait(awaitable: Awaitable[Any]) -> Any:
        if running_loop() is loop:
            if iscoroutine(awaitable):
                awaitable.close()
            raise DefinitionError(
                "a blocking call on the event loop cannot use an async connection: await the "
                "AsyncEngine's call instead"
            )
        return asyncio.run_coroutine_threadsafe(awaited(awaitable), loop).result()

    return wait


def _adopt(context: Context) -> list[Token[Any]]:
    """Set in this task the variables that a block's `__enter__` has set on its thread."""
    ours = copy_context()
    return [var.set(value) for var, value in context.items() if ours.get(var) is not value]


async def _wait_through_cancellation(*futures: Future[Any]) -> asyncio.CancelledError | None:
    """Wait whatever happens, and return any cancellation for the caller to raise later."""
    loop = asyncio.get_running_loop()
    done = asyncio.Event()
    anyio = sys.modules.get("anyio")
    cancelled = None
    for future in futures:
        future.add_done_callback(lambda _: loop.call_soon_threadsafe(done.set))
        while not future.done():
            try:
                # anyio would cancel again at every turn of the loop.
                with anyio.CancelScope(shield=True) if anyio else nullcontext():
                    await done.wait()
            except asyncio.CancelledError as error:
                cancelled = error
            done.clear()
    return cancelled


P = ParamSpec("P")
S = TypeVar("S")
M = TypeVar("M", bound=Callable[..., Any])


class Mirror(Generic[S]):
    """The awaitable face of a blocking object, which `blocking` returns when it is called."""

    def __init__(self, bridge: Bridge, blocking: Callable[[], S]) -> None:
        self._bridge = bridge
        self._blocking = blocking


class _ScopeKeeping(partial[Any]):
    """As a partial of an async function, it is still one to frameworks that ask."""

    def __get__(self, mirror: object, cls: object = None) -> Any:
        return self.func if mirror is None else MethodType(self, mirror)

    def __call__(self, mirror: Mirror[Any], /, *args: Any, **kwargs: Any) -> Any:
        bridge = mirror._bridge  # noqa: SLF001 (this stands in for one of its methods)
        return bridge.asked_in(copy_context(), partial(self.func, mirror, *args, **kwargs))


def keeping_scope(method: M) -> M:
    """An async method that runs in the scope of its call, wherever that is awaited."""
    return cast(M, update_wrapper(_ScopeKeeping(method), method))


def threaded(
    method: Callable[Concatenate[Any, P], T],
) -> Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]:
    """A method that may wait for the store."""

    @wraps(method)
    async def call(self: Mirror[Any], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._bridge.call(lambda: method(self._blocking(), *args, **kwargs))

    return keeping_scope(call)


def plain(method: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
    """A method that never waits."""

    @wraps(method)
    def call(self: Mirror[Any], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return method(self._blocking(), *args, **kwargs)

    return call
