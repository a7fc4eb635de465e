"""Lets an object put itself right in a forked child."""

import os
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

_METHODS: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def after_fork(method: Callable[[], None]) -> None:
    """Call a bound method in each child, for as long as its object lives."""
    bound: Any = method
    _METHODS[bound.__self__] = bound.__name__


def _in_child() -> None:
    for owner, name in list(_METHODS.items()):
        getattr(owner, name)()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
