"""Applies notes to a value that was read from JSON."""

from collections import deque
from collections.abc import Callable, Iterable
from copy import deepcopy
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BaseModel
from pydantic_core import to_json

from erstwhile.infrastructure.codec.notes import classes, factories

Path = tuple[str | int, ...]
"""Names of fields, keys that are text, and otherwise positions."""


class Note(NamedTuple):
    """One thing that JSON dropped at one place."""

    path: Path
    kind: str
    detail: Any


class Notes(NamedTuple):
    """Every reader gets what `for_all` describes.

    `for_apply` makes a state the very one that a replay would hold: an int that was assigned to a
    Decimal field, or one list in two places. Other readers are better off with the declared types.
    """

    for_all: list[Note]
    for_apply: list[Note]


def restore(value: Any, notes: Iterable[Iterable[Any]], *, where_they_fit: bool = False) -> None:
    """Change a model or a list in place. The notes of an old event may no longer fit its class."""
    restorer = _Restorer(value)
    for note in notes:
        try:
            restorer.restore(Note(*note))
        except ZoneInfoNotFoundError as error:
            raise ValueError(f"this machine lacks a time zone: {error}") from None
        except (LookupError, AttributeError, TypeError) as error:
            if not where_they_fit:
                raise ValueError(f"a note does not fit: {error!r}") from None


def members_of(collection: Any) -> list[Any]:
    """A dict's keys, or a set's members in an order that is the same in every process."""
    if isinstance(collection, dict):
        return list(collection)
    return sorted(collection, key=lambda each: to_json(each, fallback=repr, bytes_mode="hex"))


class _Restorer:
    def __init__(self, root: Any) -> None:
        self._root = root
        self._keys: dict[int, tuple[Any, list[Any]]] = {}

    def restore(self, note: Note) -> None:
        steps = list(note.path)
        holders = self.along(steps)
        old = holders.pop()
        if note.kind == "same":
            new = self.along(note.detail).pop()
        else:
            new = _CHANGES[note.kind](old, note.detail)
            self._keys.pop(id(old), None)
        while new is not old:
            old = holders.pop()
            new = self._with(old, steps.pop(), new)

    def along(self, path: Iterable[str | int]) -> list[Any]:
        values = [self._root]
        for step in path:
            holder = values[-1]
            if isinstance(holder, dict):
                values.append(holder[self._key(holder, step)])
            elif isinstance(step, int):
                values.append(holder[step])
            else:
                extra = getattr(holder, "__pydantic_extra__", None) or {}
                values.append(extra[step] if step in extra else getattr(holder, step))
        return values

    def _key(self, holder: dict[Any, Any], step: str | int) -> Any:
        if isinstance(step, str):
            return step
        if id(holder) not in self._keys:
            self._keys[id(holder)] = holder, list(holder)  # Holding it keeps its id from reuse.
        _, keys = self._keys[id(holder)]
        return keys[step]

    def _with(self, holder: Any, step: str | int, value: Any) -> Any:
        """The holder with another value at `step`. Only a tuple has to be made anew."""
        if isinstance(holder, dict):
            holder[self._key(holder, step)] = value
        elif isinstance(step, str):
            extra = getattr(holder, "__pydantic_extra__", None) or {}
            if step in extra:
                extra[step] = value
            else:
                object.__setattr__(holder, step, value)
        elif isinstance(holder, tuple):
            return classes.converted([*holder[:step], value, *holder[step + 1 :]], type(holder))
        else:
            holder[step] = value
        return holder


def _zone(value: Any, detail: Any) -> Any:
    key, fold = detail
    zone = ZoneInfo(key) if key else value.tzinfo
    zoned = value.replace(tzinfo=zone, fold=fold)
    if isinstance(value, datetime) and zoned.utcoffset() != value.utcoffset():
        # The zone's rules have changed since, and the instant must not.
        return value.astimezone(zone) if value.tzinfo else value
    return zoned


def _unset(model: BaseModel, names: list[str]) -> BaseModel:
    model.__pydantic_fields_set__.difference_update(names)
    return model


def _private(model: Any, values: dict[str, Any]) -> Any:
    model.__pydantic_private__.update(deepcopy(values))
    return model


def _extra(model: Any, values: dict[str, Any]) -> Any:
    model.__pydantic_extra__.update(deepcopy(values))
    return model


def _cached(model: Any, name: str) -> Any:
    getattr(model, name)
    return model


def _factory(value: Any, description: Any) -> Any:
    value.default_factory = factories.from_description(description)
    return value


def _members(collection: Any, notes: list[Any]) -> Any:
    members = members_of(collection)
    restore(members, notes)
    if isinstance(collection, dict):
        return _refilled(collection, zip(members, collection.values(), strict=True))
    return type(collection)(members)


def _order(mapping: dict[Any, Any], positions: list[int]) -> dict[Any, Any]:
    items = list(mapping.items())
    if len(items) != len(positions):
        raise LookupError("the dict has another size")
    return _refilled(mapping, (items[position] for position in positions))


def _refilled(mapping: dict[Any, Any], items: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    items = list(items)
    mapping.clear()
    for key, value in items:
        mapping[key] = value
    return mapping


_CHANGES: dict[str, Callable[[Any, Any], Any]] = {
    "zone": _zone,
    "unset": _unset,
    "private": _private,
    "extra": _extra,
    "cached": _cached,
    "maxlen": lambda value, maxlen: deque(value, maxlen) if type(value) is deque else value,
    "factory": _factory,
    "members": _members,
    "order": _order,
    "class": lambda value, name: classes.converted(value, classes.named(name)),
}
