"""Tells whether a default's factory may give another value at another time."""

import os
import random
import sys
import time
from collections.abc import Callable
from datetime import date
from decimal import Decimal
from functools import partial
from socket import gethostname
from types import FrameType, FunctionType
from typing import Any, TypeVar

from erstwhile.domain.model.exact import same

T = TypeVar("T")

_EMPTY = (list, dict, set, frozenset, tuple, str, bytes, int, float, bool, Decimal)
# Two calls of one of these may well agree, and a third, a day later or elsewhere, would not.
_CLOCKS_AND_THE_LIKE = (
    *(time.time, time.time_ns, time.monotonic, time.gmtime, time.localtime, time.strftime),
    *(time.ctime, os.getpid, os.urandom, gethostname),
)


def is_surely_fixed(factory: object) -> bool:
    """Whether that can be told without a call, as of `list` and of `lambda: [1]`."""
    if isinstance(factory, FunctionType):
        code = factory.__code__
        has_functions = any(isinstance(each, type(code)) for each in code.co_consts)
        return not (code.co_names or code.co_freevars or factory.__defaults__ or has_functions)
    return factory in _EMPTY


def varies(factory: Callable[[], object]) -> bool:
    """Whether a call asks a clock or a die, at any depth, or two calls disagree."""
    if is_surely_fixed(factory):
        return False
    called: list[object] = [factory.func if isinstance(factory, partial) else factory]
    first = watched(
        factory, lambda _, event, what: called.extend([what] if event == "c_call" else [])
    )
    return any(map(_is_clock_or_die, called)) or not same(first, factory())


def watched(function: Callable[[], T], watcher: Callable[[FrameType, str, Any], object]) -> T:
    """Call a function, and tell `watcher` of each call that it makes, as `sys.setprofile` does."""
    profiler: Any = sys.getprofile()
    sys.setprofile(watcher)
    try:
        return function()
    finally:
        sys.setprofile(profiler if callable(profiler) else None)
        if hasattr(profiler, "enable"):  # That is how Python 3.11's cProfile is put back.
            profiler.enable()


def _is_clock_or_die(function: Any) -> bool:
    owner = getattr(function, "__self__", None)
    if isinstance(owner, type) and issubclass(owner, date):
        return function.__name__ in ("now", "utcnow", "today")
    return isinstance(owner, random.Random) or function in _CLOCKS_AND_THE_LIKE
