"""Refuses a stored event that lacks a field whose default varies, as a uuid4 or a clock does.

Such an event would read differently each time. An event that was stored with the field is fine.
"""

import dataclasses
import json
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, repeat
from typing import Any, NamedTuple

from pydantic import BaseModel

from erstwhile.domain.model.events import Event
from erstwhile.domain.model.exact import same
from erstwhile.infrastructure.codec.fingerprint.description import Description
from erstwhile.infrastructure.codec.fingerprint.schemas import parts_of
from erstwhile.infrastructure.codec.fingerprint.shapes import EMPTY_FACTORIES, field_names
from erstwhile.infrastructure.codec.fingerprint.state import Call

Reader = Callable[[str], Event]
_Field = tuple[type, str]

# Two calls of one of these may well agree, and a third, a day later, would not.
_CLOCKS = {"now", "utcnow", "today", "localdate", "localtime"}
_VARYING = {
    *("time.time", "time.time_ns", "time.monotonic", "time.gmtime", "time.strftime", "time.ctime"),
    *("os.getpid", "posix.getpid", "os.urandom", "posix.urandom", "socket.gethostname"),
    *("uuid.uuid1", "uuid.uuid4", "uuid.uuid6", "uuid.uuid7"),
}
_VARYING_PACKAGES = {"random", "secrets"}
# Apart from their clocks and `next`, these give the same answer to the same question.
_STEADY_PACKAGES = {
    *("builtins", "collections", "copy", "datetime", "decimal", "enum", "fractions"),
    *("pydantic", "typing", "zoneinfo"),
}
_STEPS = {"builtins.next", "builtins.__next__", "builtins.id", "builtins.hash"}


def guarded(event: type[Event], read: Reader) -> Reader:
    """`read`, with the check if a default of the event may vary, at any depth."""
    found = suspects(event)
    return _Guard(read, found).read if found else read


def suspects(model: type[BaseModel]) -> "Suspects":
    """The fields whose defaults may vary, at any depth, by their class and name."""
    found: Suspects = defaultdict(list)
    for schema, holder, name in parts_of(model):
        if schema.get("type") == "default":
            found[holder, name].append(_Default(schema, model))
    return {field: each for field, each in found.items() if any(d.may_vary for d in each)}


class _Default:
    """A factory's code is read first. A call may use up a number, so it is the last resort."""

    def __init__(self, schema: dict[str, Any], model: type[BaseModel]) -> None:
        self._schema = schema
        self._varies: bool | None = False
        factory = schema.get("default_factory")
        if factory is not None and factory not in EMPTY_FACTORIES:
            self._varies = _varies_by_its_code(factory, model)
        self.may_vary = self._varies is not False

    def varies(self, fields: dict[str, Any]) -> bool:
        """`fields` are for a factory that takes the other fields."""
        if self._varies is None:
            self._varies = not same(self.make(fields), self.make(fields))
        return self._varies

    def make(self, fields: dict[str, Any]) -> object:
        """The default's value."""
        factory = self._schema.get("default_factory")
        if factory is None:
            return self._schema.get("default")
        return factory(fields) if self._schema.get("default_factory_takes_data") else factory()


Suspects = dict[_Field, list[_Default]]


def _varies_by_its_code(factory: object, model: type[BaseModel]) -> bool | None:
    """None if the code does not say."""
    description = _Calls([model], [Call(factory)])
    description.of(factory)
    description.finish()
    met, state = description.libraries.met, description.state
    packages = {dotted.partition(".")[0] for dotted in met}
    names = {dotted.rpartition(".")[-1] for dotted in met} | description.names.read
    if names & _CLOCKS or met & _VARYING or packages & _VARYING_PACKAGES:
        return True
    may_count = met & _STEPS or state.assigned or state.filled
    return None if may_count or packages - _STEADY_PACKAGES else False


class _Calls(Description):
    """A model that a factory makes knows which of its own defaults it has used."""

    def shape(self, cls: type) -> object:
        return None if issubclass(cls, BaseModel) else super().shape(cls)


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

    def __init__(self, read: Reader, suspects: Suspects) -> None:
        self._read, self._suspects = read, suspects
        self._needs_json = not all(issubclass(holder, BaseModel) for holder, _ in suspects)

    def read(self, text: str) -> Event:
        """The event, or a ValueError that names the field."""
        event, data = self._read(text), _Json()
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


def _varies(defaults: list[_Default], value: object, fields: dict[str, Any]) -> bool:
    """All typed dicts have one class, so a field's value may have come from several defaults."""
    fixed = [each for each in defaults if not each.varies(fields)]
    return len(fixed) < len(defaults) and not any(same(each.make(fields), value) for each in fixed)


def _fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, BaseModel):
        return value.__dict__
    if isinstance(value, dict):
        return value if all(type(key) is str for key in value) else {}
    if dataclasses.is_dataclass(value) or isinstance(value, tuple):
        return {name: getattr(value, name, None) for name in field_names(type(value))}
    return {}
