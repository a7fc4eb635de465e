"""Refuses a stored event that lacks a field whose default varies, as a uuid4 or a clock does.

Such an event would read differently each time. An event that was stored with the field is fine.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any

from pydantic import BaseModel

from erstwhile.domain.model.events import Event
from erstwhile.domain.model.exact import same
from erstwhile.infrastructure.codec.fingerprint.description import Description
from erstwhile.infrastructure.codec.fingerprint.ownership import Ownership
from erstwhile.infrastructure.codec.fingerprint.shapes import EMPTY_FACTORIES

Reader = Callable[[str], Event]
# Two calls of one of these may well agree, and a third, a day later, would not.
_VARYING = {
    *("now", "utcnow", "today", "time", "time_ns", "localdate", "localtime", "monotonic"),
    *("uuid1", "uuid4", "uuid6", "uuid7", "random", "secrets", "urandom", "getpid"),
}
_ADVICE = "give the event a new version, with an upcaster that supplies it"


def guarded(event: type[Event], read: Reader) -> Reader:
    """`read`, with the check if the event has a default factory at any depth."""
    kinds = set(_factories(event.__pydantic_core_schema__, "model", set()))
    if not kinds:
        return read

    def read_and_check(text: str) -> Event:
        found = read(text)
        _require_given(found, "")
        # Only a model knows which of its fields were given.
        if kinds != {"model"} and not same(found, read(text)):
            raise ValueError(f"it lacks a nested field whose default varies; {_ADVICE}")
        return found

    return read_and_check


def _factories(schema: Any, holder: str, seen: set[int]) -> Iterator[str]:
    """For each default factory in a core schema, what kind of class has the field."""
    if id(schema) in seen or not isinstance(schema, dict | list | tuple):
        return
    seen.add(id(schema))
    if isinstance(schema, dict):
        if schema.get("type") in ("model", "dataclass", "typed-dict", "call"):
            holder = schema["type"]
        factory = schema.get("default_factory")
        if callable(factory) and factory not in EMPTY_FACTORIES:
            yield holder
    for inside in schema.values() if isinstance(schema, dict) else schema:
        yield from _factories(inside, holder, seen)


def _require_given(value: object, path: str) -> None:
    if isinstance(value, BaseModel):
        for name, field in type(value).model_fields.items():
            if name in value.model_fields_set:
                _require_given(getattr(value, name), f"{path}{name}.")
            elif field.default_factory is not None and _varies(type(value), name):
                raise ValueError(f"it lacks {path}{name}, whose default varies; {_ADVICE}")
    elif dataclasses.is_dataclass(value):
        for each in dataclasses.fields(value):
            _require_given(getattr(value, each.name, None), f"{path}{each.name}.")
    elif isinstance(value, Mapping | list | tuple | set | frozenset):
        for item in value.values() if isinstance(value, Mapping) else value:
            _require_given(item, path)


@lru_cache(maxsize=1024)
def _varies(model: type[BaseModel], name: str) -> bool:
    field = model.model_fields[name]
    description = Description(Ownership([model]), state=set())
    description.of(field.default_factory)
    description.finish()
    if not _VARYING.isdisjoint(description.library_names | description.attributes):
        return True
    if field.default_factory_takes_validated_data:
        return False
    first, second = (field.get_default(call_default_factory=True) for _ in range(2))
    return not same(first, second)
