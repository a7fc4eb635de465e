"""An event's stored form once parts of it are replaced.

It keeps the version and the shape that it was stored in where it can, since an older version of
the application may still have to read it.
"""

import json
from collections.abc import Callable, Iterator
from typing import Any

import orjson

from erstwhile.domain.errors import UnreadableEvent
from erstwhile.domain.model.events import Event, topic
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.upcasting import Upcaster
from erstwhile.infrastructure.store.rows import EventRow


def rewritten(codec: Codec[Any], row: EventRow, change: Callable[[Any], Event]) -> EventRow:
    """A row whose event has gone through `change`, which returns that very event to leave it."""
    old = codec.decode(row.id, row.version, row.event, row.data, row.extra)
    new, cls = change(old), type(old)
    is_upcast = isinstance(codec.decoders[row.event], Upcaster)
    # An earlier version can hold more than today's class shows.
    if new is old and not is_upcast:
        return row
    text, _, notes = codec.encode(new)
    before, after, stored = map(json.loads, (codec.encode(old)[0], text, row.data))
    extra = with_extra(row.extra, notes=notes, erased=True)
    whole = row._replace(event=topic(cls.__stored_name__, cls.__version__), data=text, extra=extra)
    if is_upcast:
        patched = _substituted(stored, list(_differences(before, after)))
        if notes or not set(_scalars(patched)) <= set(_scalars(after)):
            return whole
        if patched == stored and new is old:
            return row
    else:
        patched = _patched(stored, before, after)
    data = json.dumps(patched, ensure_ascii=False, separators=(",", ":"))
    try:
        read = codec.decode(row.id, row.version, row.event, data, extra)
    except UnreadableEvent:
        return whole
    return row._replace(data=data, extra=extra) if codec.encode(read)[0] == text else whole


def with_extra(extra: str | None, **changes: Any) -> str | None:
    """The column `extra` with some entries set, or where they are empty, removed."""
    before = orjson.loads(extra or "{}")
    after = {
        name: value for name, value in (before | changes).items() if value or name not in changes
    }
    if after == before:
        return extra
    return orjson.dumps(after, default=tuple).decode() if after else None


def _are_alike(before: Any, after: Any) -> bool:
    return isinstance(before, dict) and isinstance(after, dict) and before.keys() == after.keys()


def _patched(stored: Any, before: Any, after: Any) -> Any:
    """It gains no field that the class has gained since."""
    if before == after:
        return stored
    if _are_alike(before, after) and isinstance(stored, dict):
        return {
            name: _patched(held, before[name], after[name])
            for name, held in stored.items()
            if name in after
        }
    three = (stored, before, after)
    if all(isinstance(each, list) for each in three) and len(set(map(len, three))) == 1:
        return list(map(_patched, stored, before, after))
    return after


def _differences(before: Any, after: Any) -> Iterator[tuple[Any, Any]]:
    if _are_alike(before, after):
        for name in before:
            yield from _differences(before[name], after[name])
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for pair in zip(before, after, strict=True):
            yield from _differences(*pair)
    elif before != after:
        yield before, after


def _substituted(stored: Any, differences: list[tuple[Any, Any]]) -> Any:
    """An upcaster may have moved a value anywhere, so it is found by what it is."""
    for before, after in differences:
        if stored == before:
            return after
    if isinstance(stored, dict):
        return {name: _substituted(held, differences) for name, held in stored.items()}
    if isinstance(stored, list):
        return [_substituted(held, differences) for held in stored]
    return stored


def _scalars(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list):
        for held in value.values() if isinstance(value, dict) else value:
            yield from _scalars(held)
    elif value is not None and not isinstance(value, bool):
        yield value
