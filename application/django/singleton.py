"""The project's one engine, which is made when it is first used."""

from threading import RLock
from typing import Any, cast

from erstwhile.django import config
from erstwhile.django.hosted import DjangoEngine
from erstwhile.domain.model.identity import SHARED, Scope
from erstwhile.engine import Engine

_lock = RLock()
_made: DjangoEngine | None = None


def get() -> DjangoEngine:
    """The engine. Making it imports the project's types, and touches no database."""
    global _made
    if _made is None:
        with _lock:
            types = config.types()
            # Importing them may have come back here, and got there first.
            _made = _made or DjangoEngine(types)
    return _made


def scope_to_keep() -> Scope:
    """As `CallContext`'s. It avoids making the engine, whose types may not be there at import."""
    if _made is None and "scope_resolver" not in (config.value("OPTIONS") or ()):
        return SHARED
    return get().internals.call_context.scope_to_keep()


def disconnect() -> None:
    """Close the engine's own connections, if it has been made."""
    if _made is not None:
        _made.close()


def forget() -> None:
    """Make a new engine at the next use, since the settings have changed."""
    global _made
    disconnect()
    _made = None


class _Proxy:
    """So that the module that declares the types can import `engine` too."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)  # Test runners and `inspect` probe what a module imports.
        return getattr(get(), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(get(), name, value)

    def __delattr__(self, name: str) -> None:
        delattr(get(), name)

    def __repr__(self) -> str:
        return "erstwhile.django.engine"

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return DjangoEngine


engine = cast(Engine, _Proxy())
