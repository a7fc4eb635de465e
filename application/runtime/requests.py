"""The actor and the scope of a web request, which are asked for when a call first needs them."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

_IS_ASKING = ContextVar("erstwhile.asking", default=False)


class WebRequest:
    """By then the framework has routed the request, and found out who sent it."""

    def __init__(self, actor: Callable[[], Any] | None, scope: Callable[[], Any] | None) -> None:
        self._actor, self._scope = actor, scope
        self._known_scope: Any = None

    def actor(self) -> Any:
        """Asked for each time, since a request can log a user in."""
        return _asked(self._actor)

    def scope(self) -> Any:
        """Asked for until it is known."""
        if self._known_scope is None:
            self._known_scope = _asked(self._scope)
        return self._known_scope


def _asked(callback: Callable[[], Any] | None) -> Any:
    """A callback may use the engine too, and has no actor or scope while it does."""
    if callback is None or _IS_ASKING.get():
        return None
    token = _IS_ASKING.set(True)
    try:
        return callback()
    finally:
        _IS_ASKING.reset(token)
