"""Which connection a statement goes to."""

from collections.abc import Callable
from contextvars import ContextVar, Token
from typing import Any, Protocol

from erstwhile.infrastructure.hosts.host import HostConnection

_UNSET = object()


class Pin(Protocol):
    """Holds the connection of the enclosing block, or None where the pool is to give one."""

    def get(self) -> Any: ...

    def set(self, connection: Any, /) -> Token[Any]: ...

    def reset(self, token: Token[Any], /) -> None: ...


class Following:
    """A pin that, outside our own blocks, asks a framework whether it has a transaction open."""

    def __init__(self, find: Callable[[], HostConnection | None]) -> None:
        self._find = find
        self._own: ContextVar[Any] = ContextVar("erstwhile.connection", default=_UNSET)

    def get(self) -> Any:
        """The connection in use."""
        own = self._own.get()
        return self._find() if own is _UNSET else own

    def set(self, connection: Any, /) -> Token[Any]:
        """Use a connection, or with None the pool's, whatever the framework does."""
        return self._own.set(connection)

    def reset(self, token: Token[Any], /) -> None:
        """Undo a `set`."""
        self._own.reset(token)
