"""Turns a blocking class's methods into awaitable ones, with their signatures and docstrings."""

from collections.abc import Callable, Coroutine
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from erstwhile.aio.bridge import Bridge

P = ParamSpec("P")
T = TypeVar("T")
S = TypeVar("S")


class Mirror(Generic[S]):
    """The awaitable face of a blocking object, which `blocking` returns when it is called."""

    def __init__(self, bridge: Bridge, blocking: Callable[[], S]) -> None:
        self._bridge = bridge
        self._blocking = blocking


def threaded(
    method: Callable[Concatenate[Any, P], T],
) -> Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]:
    """A method that may wait for the store."""

    @wraps(method)
    async def call(self: Mirror[Any], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._bridge.call(lambda: method(self._blocking(), *args, **kwargs))

    return call


def plain(method: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
    """A method that never waits."""

    @wraps(method)
    def call(self: Mirror[Any], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return method(self._blocking(), *args, **kwargs)

    return call
