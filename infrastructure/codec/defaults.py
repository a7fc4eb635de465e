"""Refuses a stored event that lacks a field whose default varies, as a uuid4 or a clock does.

Such an event would read differently each time. An event that was stored with the field is fine.
"""

import dataclasses
import json
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple

from pydantic import BaseModel

from erstwhile.domain.model.events import Event
from erstwhile.domain.model.exact import same
from erstwhile.domain.model.varying import is_surely_fixed, varies
from erstwhile.infrastructure.codec.models import parts_of

Reader = Callable[[str], Event]


class Default:
    """A call of its factory may use up a number, so none is made until the default is needed."""

    def __init__(self, schema: dict[str, Any]) -> None:
        self._schema, self.factory = schema, schema.get("default_factory")
        self.may_vary = self.factory is not None and not is_surely_fixed(self.factory)
        self._varies = None if self.may_vary else False

    def varies(self, fields: dict[str, Any]) -> bool:
        """`fields` are for a factory that takes the other fields."""
        if self._varies is None:
            self._varies = varies(self.maker(fields))
        return self._varies

    def maker(self, fields: dict[str, Any]) -> Callable[[], object]:
        """What gives the default's value."""
        if self.factory is None:
            return lambda: self._schema.get("default")
        takes_fields = self._schema.get("default_factory_takes_data")
        return partial(self.factory, fields) if takes_fields else self.factory


Suspects = dict[tuple[type, str], list[Default]]


def guarded(event: type[Event], read: Reader) -> Reader:
    """`read`, with the check if a default of the event may vary, at any depth."""
    found = suspects(event)
    return _Guard(event, read, found).read if found else read


def suspects(model: type[BaseModel]) -> Suspects:
    """The fields whose defaults may vary, at any depth, by their class and name."""
    found: Suspects = defaultdict(list)
    for schema, holder, name in parts_of(model):
        if schema.get("type") == "default":
            found[holder, name].append(Default(schema))
    return {field: each for field, each in found.items() if any(d.may_vary for d in each)}


class _Json(NamedTuple):
    """One part of an event as it was stored, and as it would be stored now."""

    stored: Any = None
    now: Any = None

    def lacks(self, name: str, position: int) -> bool:
        """Comparing the two allows for a serialiser that stores a field under another name."""
        if isinstance(self.stored, dict) and isinstance(self.now, dict):
            return name in self.now and name not in self.stored
        if isinstance(self.stored, list) and isinstance(self.now, list):
            return len(self.stored) <= position < len(self.now)
        return False

    def field(self, name: str, position: int) -> "_Json":
        """A named tuple is stored as a list."""
        stored, now = self
        if isinstance(stored, dict) and isinstance(now, dict):
            return _Json(stored.get(name), now.get(name))
        if isinstance(stored, list) and isinstance(now, list) and position < len(stored):
            return _Json(stored[position], now[position] if position < len(now) else None)
        return _Json()

    def items(self) -> Iterator["_Json"]:
        """Those of a list, or the values of a dict, and then as many blanks as are wanted."""
        stored, now = (each.values() if isinstance(each, dict) else each for each in self)
        are_alike = isinstance(self.stored, dict | list) and type(self.stored) is type(self.now)
        return chain(map(_Json, stored, now) if are_alike else (), repeat(_Json()))


class _Guard:
    """A model knows which of its fields were given. For other classes only the JSON tells."""

    def __init__(self, event: type[Event], read: Reader, suspects: Suspects) -> None:
        self._read, self._suspects = read, suspects
        self._needs_json = not all(issubclass(holder, BaseModel) for holder, _ in suspects)
        is_recursive = event.__pydantic_core_schema__["type"] == "definitions"
        is_flat = not is_recursive and all(holder is event for holder, _ in suspects)
        self._top_level = {name for _, name in suspects} if is_flat else None

    def read(self, text: str) -> Event:
        """The event, or a ValueError that names the field."""
        event, data = self._read(text), _Json()
        if self._top_level and self._top_level <= event.__pydantic_fields_set__:
            return event
        if self._needs_json:
            write = event.__pydantic_serializer__.to_json
            now = write(event, round_trip=True, by_alias=False, warnings=False).decode()
            if now == text:
                return event
            data = _Json(json.loads(text), json.loads(now))
        self._check(event, data, "")
        return event

    def _check(self, value: Any, data: _Json, path: str) -> None:
        if fields := _fields_of(value):
            self._check_fields(value, fields, data, path)
        elif isinstance(value, Mapping | list | tuple | set | frozenset | deque):
            items = value.values() if isinstance(value, Mapping) else value
            for item, part in zip(items, data.items(), strict=False):
                self._check(item, part, path)

    def _check_fields(self, value: Any, fields: dict[str, Any], data: _Json, path: str) -> None:
        is_model = isinstance(value, BaseModel)
        is_root = is_model and value.__pydantic_root_model__
        for position, (name, inside) in enumerate(fields.items()):
            if defaults := self._suspects.get((type(value), name)):
                lacks = (
                    name not in value.model_fields_set if is_model else data.lacks(name, position)
                )
                if lacks and _varies(defaults, inside, fields):
                    raise ValueError(
                        f"it lacks {path}{name}, whose default varies; give the event a new "
                        "version, with an upcaster that supplies it"
                    )
            if not isinstance(inside, str | int | float | None):
                part = data if is_root else data.field(name, position)
                self._check(inside, part, f"{path}{name}.")


def _varies(defaults: list[Default], value: object, fields: dict[str, Any]) -> bool:
    """All typed dicts have one class, so a field's value may have come from several defaults."""
    fixed = [each for each in defaults if not each.varies(fields)]
    return len(fixed) < len(defaults) and not any(
        same(each.maker(fields)(), value) for each in fixed
    )


def _fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, BaseModel):
        return value.__dict__
    if isinstance(value, dict):
        return value if all(type(key) is str for key in value) else {}
    if dataclasses.is_dataclass(value):
        return {each.name: getattr(value, each.name, None) for each in dataclasses.fields(value)}
    return (
        dict(zip(getattr(value, "_fields", ()), value, strict=False))
        if isinstance(value, tuple)
        else {}
    )
