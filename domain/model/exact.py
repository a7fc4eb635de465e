"""What is stored reads back exactly, or is refused before the write."""

import reprlib
from collections.abc import Mapping
from dataclasses import is_dataclass
from datetime import datetime, time
from typing import Any

import orjson
from pydantic import BaseModel

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.limits import (
    MAX_METADATA,
    is_too_deep,
    require_fits,
    require_small,
    too_deep,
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
    if isinstance(a, datetime | time):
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
