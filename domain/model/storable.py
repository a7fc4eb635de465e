"""What is stored is within the limits and reads back exactly, or is refused before the write.

docs/guarantees.md lists the limits.
"""

import os
import random
import re
import reprlib
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass
from datetime import date, datetime
from datetime import time as time_of_day
from decimal import Decimal
from functools import lru_cache, partial
from itertools import accumulate, chain
from socket import gethostname
from types import FrameType, FunctionType, NoneType
from typing import Any, TypeVar
from uuid import UUID

import orjson
from pydantic import BaseModel

from erstwhile.domain.errors import InvalidInput, LimitExceeded

MAX_EVENT = 2**24
MAX_STATE = 2**25
MAX_METADATA = 2**20
MAX_NESTING = 100
MAX_TRANSACTION_EVENTS = 500_000
MAX_TRANSACTION = 2**27

_UNSTRUCTURAL = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = {ord("["): 1, ord("{"): 1, ord("]"): -1, ord("}"): -1}
# The fewest bytes that each takes as JSON, with its comma.
_LEAST = {NoneType: 5, bool: 5, float: 4, date: 13, datetime: 22, UUID: 39}
_TEXTS = (str, bytes, bytearray)


def require_small(what: str, value: object, most: int) -> None:
    """Refuse, before it is serialised, a value whose JSON is sure to be too long.

    A few bytes of memory can hold one list twice at each of many levels, as YAML's aliases do.
    """
    try:
        size = least_size(value)
    except RecursionError:
        raise too_deep(what) from None
    if size > most:
        raise _too_long(what, most)


def least_size(value: object) -> int:
    """The fewest bytes that a value's JSON can have. A part that is held twice is measured once."""
    return _least_size(value, {}, 0)


def _least_size(value: object, measured: dict[int, int], depth: int) -> int:
    if depth > 2 * MAX_NESTING:  # Not every level of objects is one of JSON.
        raise RecursionError
    size = 1  # Its opening bracket. The last comma stands for the other.
    kind: type = type(value)
    for part in _parts_of(kind)(value):
        kind = type(part)
        if kind is str:
            size += len(part) + 3
        elif kind is int:
            size += part.bit_length() // 4 + 1
        elif kind is Decimal:
            size += len(str(part))
        elif least := _LEAST.get(kind) or measured.get(id(part)):
            size += least
        elif isinstance(part, _TEXTS):
            size += len(part)
        else:
            measured[id(part)] = least = _least_size(part, measured, depth + 1) + 1
            size += least
    return size


@lru_cache(maxsize=1024)
def _parts_of(kind: type) -> Callable[[Any], Iterable[Any]]:
    if issubclass(kind, list | tuple | set | frozenset | deque):
        return iter
    if issubclass(kind, Mapping):
        return lambda value: chain(value, value.values())
    if issubclass(kind, BaseModel) and kind.model_config.get("extra") == "allow":
        return lambda value: chain(vars(value).values(), (value.model_extra or {}).values())
    if issubclass(kind, BaseModel):
        return lambda value: value.__dict__.values()
    names = getattr(kind, "__dataclass_fields__", ())
    return lambda value: [getattr(value, name, None) for name in names]


def require_fits(what: str, json: str, most: int) -> None:
    """Refuse JSON that is too long or too deep."""
    if len(json) > most // 4 and len(json.encode()) > most:
        raise _too_long(what, most)
    if json.count("[") + json.count("{") > MAX_NESTING and _depth(json) > MAX_NESTING:
        raise too_deep(what)


def _depth(json: str) -> int:
    unescaped = json.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    # Two quotes with no bracket between them change nothing, and most strings leave just that.
    structure = unescaped.translate(None, _UNSTRUCTURAL).replace(b'""', b"")
    brackets = b"".join(structure.split(b'"')[::2])
    return max(accumulate(map(_STEPS.__getitem__, brackets)), default=0)


def _too_long(what: str, most: int) -> LimitExceeded:
    return LimitExceeded(f"{what} is over the limit of {most // 2**20} MiB as JSON")


def too_deep(what: str) -> LimitExceeded:
    """The error for data that nests too deeply."""
    return LimitExceeded(
        f"{what} nests deeper than the limit of {MAX_NESTING} levels, or holds itself"
    )


def is_too_deep(error: Exception) -> bool:
    """Whether a JSON library gave up for that reason."""
    return bool(
        re.search("(?i)recursion limit|circular reference|depth exceeded", str(error)[:300])
    )


# It looks at only a little of a value, which may be huge.
_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxstring, _BRIEF.maxlong, _BRIEF.maxother = 3, 200, 200, 200


def same(a: Any, b: Any) -> bool:
    """Equal, and of the same types all the way down."""
    kind = type(a)
    if kind is not type(b):
        return False
    if kind is str or kind is int:
        return bool(a == b)
    if isinstance(a, dict):
        return len(a) == len(b) and all(map(same, a.items(), b.items()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    if isinstance(a, set | frozenset):
        return {(type(x), x) for x in a} == {(type(x), x) for x in b}
    if isinstance(a, BaseModel):
        return a.model_extra == b.model_extra and all(
            same(getattr(a, name), getattr(b, name)) for name in kind.model_fields
        )
    if is_dataclass(a):
        return all(same(getattr(a, name), getattr(b, name)) for name in kind.__dataclass_fields__)
    if isinstance(a, datetime | time_of_day):
        # A zone is stored as its offset, and `==` across zones is False in a repeated hour.
        return bool(a.isoformat() == b.isoformat())
    return bool(a == b)


def is_plain(value: Any) -> bool:
    """Whether a value is made of JSON's own types, so that it needs no schema to be read back."""
    try:
        return same(value, orjson.loads(orjson.dumps(value)))
    except orjson.JSONEncodeError:
        return False


def shown(value: object) -> str:
    """A value, short enough for a message."""
    text = _BRIEF.repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def plain_json(what: str, data: Mapping[str, Any]) -> str:
    """Untyped data as JSON. Anything that JSON would alter is refused."""
    if not isinstance(data, Mapping):
        raise InvalidInput(f"{what} must be a mapping, not {type(data).__name__}")
    data = dict(data)
    require_small(what, data, MAX_METADATA)
    try:
        text = orjson.dumps(data)
    except orjson.JSONEncodeError as error:
        problem = InvalidInput(f"{what} cannot be stored as JSON: {error}")
        raise too_deep(what) if is_too_deep(error) else problem from None
    require_fits(what, text.decode(), MAX_METADATA)
    for name, value in orjson.loads(text).items():
        if not same(data[name], value):
            raise InvalidInput(
                f"{what}[{name!r}] is {shown(data[name])} and would read back as {shown(value)}; "
                "use only str, int, finite float, bool, None, list and dict"
            )
    return text.decode()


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
