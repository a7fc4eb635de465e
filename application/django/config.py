"""The `ERSTWHILE` setting."""

from collections.abc import Callable, Mapping
from importlib import import_module
from inspect import signature
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS

from erstwhile.domain.errors import unknown
from erstwhile.engine import Engine

NAME = "ERSTWHILE"
_KEYS = ("TYPES", "DATABASE", "OPTIONS", "ACTOR", "TENANT", "CONSOLE", "SCHEMA", "PGBOUNCER")
_OPTIONS = [name for name in signature(Engine).parameters if name not in ("url", "types")]
_NAMED_OPTIONS = ("clock", "scope_resolver", "actor_resolver", "blobs")


def _given() -> Mapping[str, Any]:
    given = getattr(settings, NAME, {})
    if not isinstance(given, Mapping):
        raise ImproperlyConfigured(
            f'{NAME} must be a dict, such as {{"TYPES": "shop.domain:TYPES"}}'
        )
    return given


def require_known_keys() -> None:
    """Refuse a key that would otherwise do nothing."""
    options = _given().get("OPTIONS", {})
    for what, keys, known in (("key", _given(), _KEYS), ("option", options, _OPTIONS)):
        for key in keys:
            if key not in known:
                raise ImproperlyConfigured(f"{NAME} has an {unknown(what, key, known)}")
    if alias() not in settings.DATABASES:
        raise ImproperlyConfigured(f"{NAME} has an {unknown('alias', alias(), settings.DATABASES)}")


def alias() -> str:
    """Which of Django's databases holds the store."""
    return str(_given().get("DATABASE", DEFAULT_DB_ALIAS))


def value(key: str) -> Any:
    """One key's value, or None."""
    return _given().get(key)


def types() -> Any:
    """The application's aggregates, projections and field types."""
    return _imported("TYPES", _given().get("TYPES", []))


def options() -> dict[str, Any]:
    """Keywords for `Engine`."""
    return {
        name: _imported(name, option) if name in _NAMED_OPTIONS else option
        for name, option in _given().get("OPTIONS", {}).items()
    }


def callback(key: str) -> Callable[[Any], Any] | None:
    """A function of the request, if the setting names one."""
    found: Callable[[Any], Any] | None = _imported(key, value(key))
    if found is not None and not callable(found):
        raise ImproperlyConfigured(f"{key} in {NAME} must name a function of the request")
    return found


def _imported(key: str, given: Any) -> Any:
    """Text names something as `module:attribute`, or with a dot, as Django's own settings do."""
    if not isinstance(given, str):
        return given
    module, _, attribute = given.rpartition(":" if ":" in given else ".")
    try:
        return getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ImproperlyConfigured(f"{key} in {NAME} cannot import {given!r}: {error}") from error
