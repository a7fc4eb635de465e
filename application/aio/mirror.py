"""Turns a blocking class's methods into awaitable ones, with their signatures and docstrings."""

from collections.abc import Callable, Coroutine
from contextvars import copy_context
from functools import partial, update_wrapper, wraps
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast

from erstwhile.aio.bridge import Bridge

P = ParamSpec("P")
T = TypeVar("T")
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
