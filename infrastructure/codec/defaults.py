"""Refuses a stored event that lacks a field, unless the field's default is what the event meant.

It is not if the default varies, as a uuid4 or a clock does, if it has changed, or if the event has
the value under a former name. An event that was stored with the field is fine.
"""

import dataclasses
import json
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain, repeat
from types import FrameType
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError
from pydantic.dataclasses import is_pydantic_dataclass
from pydantic_core import to_jsonable_python

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.fields import signature_of
from erstwhile.domain.model.storable import is_surely_fixed, same, varies, watched
from erstwhile.infrastructure.codec.fingerprint import digest
from erstwhile.infrastructure.codec.models import parts_of

Reader = Callable[[str], Any]
_FIELDS = ("model-field", "dataclass-field", "typed-dict-field")
_UPCAST = "give the event a new version, with an upcaster that supplies it"
_SUPPLY = "supply it with a validation alias, or with a validator of mode 'before'"


class FieldHistory(NamedTuple):
    """By the name of a field: the default that it had at first, and the fields that it replaced."""

    defaults: Mapping[str, str] = {}
    replaced: Mapping[str, list[str]] = {}


class Default:
    """A call of its factory may use up a number, so none is made until the default is needed."""

    def __init__(self, schema: dict[str, Any]) -> None:
        self._schema, self.factory = schema, schema.get("default_factory")
        self.may_vary = self.factory is not None and not is_surely_fixed(self.factory)
        is_known = not (self.may_vary or schema.get("default_factory_takes_data"))
        self.described = described(self.maker({})()) if is_known else None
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


@lru_cache(maxsize=4096)
def _defaults(model: type[BaseModel]) -> Suspects:
    """Each field at any depth, by its class and name. All typed dicts have one class."""
    found: Suspects = defaultdict(list)
    for schema, holder, name in parts_of(model):
        if schema.get("type") in ("default", *_FIELDS):
            found[holder, name] += [Default(schema)] if schema["type"] == "default" else []
    return dict(found)


def suspects(model: type[BaseModel]) -> Suspects:
    """The fields whose defaults may vary."""
    return {at: each for at, each in _defaults(model).items() if any(d.may_vary for d in each)}


@lru_cache(maxsize=4096)
def described_defaults(model: type[BaseModel]) -> dict[str, str | None]:
    """Each field's name, with its default if that can be told without calling a factory."""
    found: dict[str, set[str | None]] = defaultdict(set)
    for (holder, name), defaults in _defaults(model).items():
        found[_name(model, holder, name)].update(each.described for each in defaults)
    return {name: each.pop() if len(each) == 1 else None for name, each in found.items()}


def guarded(model: type[BaseModel], read: Reader, history: FieldHistory) -> Reader:
    """`read`, with the check if any default of the model is in doubt."""
    found = suspects(model) if issubclass(model, Event) else {}
    for (holder, field), defaults in _defaults(model).items():
        name = _name(model, holder, field)
        was = history.defaults.get(name)
        has_changed = was and all(was != each.described for each in defaults)
        if defaults and (has_changed or name in history.replaced):
            found[holder, field] = defaults
    return _Guard(model, read, history, found).read if found else read


def without_varying_dataclasses(
    model: type[BaseModel],
) -> Callable[[Callable[[], None]], None] | None:
    """What runs a record's `apply`, if that could give a dataclass a default that varies.

    A dataclass, unlike a model, does not know which of its fields were given. So its `__init__`
    has to be watched.
    """
    found = {at: each for at, each in suspects(model).items() if dataclasses.is_dataclass(at[0])}

    def run(apply: Callable[[], None]) -> None:
        left_out: list[tuple[FrameType, Any, str]] = []
        made: list[tuple[Any, str, object]] = []

        def watch(frame: FrameType, event: str, _: object) -> None:
            if event == "call" and frame.f_code.co_name == "__init__" and frame.f_code.co_argcount:
                instance = frame.f_locals[frame.f_code.co_varnames[0]]
                names = [name for holder, name in found if holder is type(instance)]
                left_out.extend(
                    (frame, instance, n) for n in names if _is_left_out(n, frame, instance)
                )
            while event == "return" and left_out and left_out[-1][0] is frame:
                _, instance, name = left_out.pop()
                made.append((instance, name, getattr(instance, name, None)))

        watched(apply, watch)
        for instance, name, value in made:
            is_kept = getattr(instance, name, None) is value
            if is_kept and any(
                each.varies(_fields_of(instance)) for each in found[type(instance), name]
            ):
                raise InvalidInput(
                    f"{type(instance).__name__}.{name} has a default that varies, so a replay "
                    "would differ; put the value in an event"
                )

    return run if found else None


def _is_left_out(name: str, call: FrameType, instance: Any) -> bool:
    given = call.f_locals
    if is_pydantic_dataclass(type(instance)):
        positional = [each.name for each in dataclasses.fields(instance)][
            : len(given.get("args", ()))
        ]
        return name not in (*positional, *given.get("kwargs", [name]))
    parameter = signature_of(type(instance).__init__).parameters.get(name)
    return parameter is None or given.get(name) is parameter.default


def _name(model: type, holder: type, field: str) -> str:
    return field if holder is model else f"{holder.__name__}.{field}"


def described(default: object) -> str:
    """A hash, since a default may be a secret. It is the same in every process."""
    return digest(_as_text(default))


def _as_text(value: Any) -> str:
    if isinstance(value, BaseModel):  # Its unset fields have defaults of their own.
        value = {name: getattr(value, name) for name in value.model_fields_set}
    elif dataclasses.is_dataclass(value):
        value = _fields_of(value)
    if isinstance(value, dict | set | frozenset):
        return str(sorted(map(_as_text, value.items() if isinstance(value, dict) else value)))
    if isinstance(value, list | tuple | deque):
        return str([_as_text(each) for each in value])
    plain = to_jsonable_python(value, bytes_mode="base64", fallback=lambda x: type(x).__name__)
    return "None" if value is None else ascii(str(plain))  # 0 and Decimal(0) are one default.


NONE = described(None)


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

    def __init__(
        self, model: type[BaseModel], read: Reader, history: FieldHistory, suspects: Suspects
    ) -> None:
        self._model, self._read, self._history, self._suspects = model, read, history, suspects
        are_models = all(issubclass(holder, BaseModel) for holder, _ in suspects)
        self._needs_json = bool(history.replaced) or not are_models
        is_recursive = model.__pydantic_core_schema__["type"] == "definitions"
        is_flat = not is_recursive and all(holder is model for holder, _ in suspects)
        self._top_level = {name for _, name in suspects} if is_flat else None
        self._once_none = {
            name
            for holder, name in suspects
            if holder is model and history.defaults.get(name) == NONE
        }

    def read(self, text: str) -> Any:
        """The model, or a ValueError that names the field."""
        value = self._read(text)
        if self._top_level and self._top_level <= value.__pydantic_fields_set__:
            return value
        # An event does not store a field that was left at None, whatever the default is now.
        if left := self._once_none - value.__pydantic_fields_set__:
            nulls = ",".join(f'"{name}":null' for name in left)
            text = f"{{{nulls}{'' if text == '{}' else ','}{text[1:]}"
            with suppress(ValidationError):  # The field no longer takes None.
                value = self._read(text)
        self._require_no_doubt(value, text)
        value.__pydantic_fields_set__.difference_update(left)
        return value

    def _require_no_doubt(self, value: Any, text: str) -> None:
        data = _Json()
        if self._needs_json:
            write = value.__pydantic_serializer__.to_json
            now = write(value, round_trip=True, by_alias=False, warnings=False).decode()
            if now == text:
                return
            data = _Json(json.loads(text), json.loads(now))
        self._check(value, data, "")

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
            if (type(value), name) in self._suspects:
                lacks = (
                    name not in value.model_fields_set if is_model else data.lacks(name, position)
                )
                if lacks and (doubt := self._doubt(value, name, fields, data)):
                    raise ValueError(f"it lacks {path}{name}, {doubt}")
            if not isinstance(inside, str | int | float | None):
                part = data if is_root else data.field(name, position)
                self._check(inside, part, f"{path}{name}.")

    def _doubt(self, value: Any, field: str, fields: dict[str, Any], data: _Json) -> str | None:
        defaults, name = self._suspects[type(value), field], _name(self._model, type(value), field)
        is_event = issubclass(self._model, Event)
        advice = _UPCAST if is_event else _SUPPLY
        if formers := self._unclaimed(value, name, data):
            return f"and has {' and '.join(formers)}, which may be its former name; {advice}"
        if not is_event:
            return None
        if _varies(defaults, fields[field], fields):
            return f"whose default varies; {advice}"
        was = self._history.defaults.get(name)
        if was and all(was != (d.described or described(d.maker(fields)())) for d in defaults):
            return f"whose default has changed; {advice}"
        return None

    def _unclaimed(self, value: Any, name: str, data: _Json) -> list[str]:
        """The stored fields that one replaced, unless aliases or validators have used them all."""
        replaced, stored = self._history.replaced, data.stored
        unread = stored.keys() - _fields_of(value).keys() if isinstance(stored, dict) else set()
        formers = sorted(unread & {each.rpartition(".")[-1] for each in replaced.get(name, ())})
        given = getattr(value, "model_fields_set", ()) if formers else ()
        supplied = [
            each
            for each in given
            if each not in stored and _name(self._model, type(value), each) in replaced
        ]
        return formers if len(formers) > len(supplied) else []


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
