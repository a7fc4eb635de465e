"""Limits on what is stored. docs/guarantees.md lists them all."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache
from itertools import accumulate, chain
from types import NoneType
from typing import Any
from uuid import UUID

from pydantic import BaseModel

from erstwhile.domain.errors import LimitExceeded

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
