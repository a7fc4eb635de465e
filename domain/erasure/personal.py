"""The mark for personal data, and how marked values are found and replaced at any depth."""

import dataclasses
import typing
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from pydantic import (
    BaseModel,
    PlainSerializer,
    PydanticUserError,
    RootModel,
    TypeAdapter,
    ValidationError,
    WrapSerializer,
)
from pydantic_core import PydanticUndefined
from typing_extensions import is_typeddict

from erstwhile.domain.errors import DefinitionError, InvalidInput, why
from erstwhile.domain.model.fields import annotations_of

_WRAPPERS = (typing.Required, typing.NotRequired, typing.Final)


@dataclass(frozen=True, eq=False)
class Personal:
    """Marks an event's field, as in `Annotated[str, Personal("erased")]`, for `engine.erase`."""

    replacement: Any


Path = tuple[str | int | None, ...]
"""The way to a place in JSON. None stands for every item of a list, or value of an object."""


class JsonPlace(NamedTuple):
    """Where a class's JSON has a value.

    A path cannot lead past a union, a serialiser or a type that holds itself. There it ends, and
    `within` says which value beneath is meant. That is found under `key`, if it has one.
    """

    path: Path = ()
    within: str = ""
    key: str | None = ""  # None once a serialiser may have moved it
    default: Any = None

    def down(self, step: str | int | None) -> "JsonPlace":
        """One step further in."""
        return self if self.within else JsonPlace((*self.path, step))

    def in_doubt(self, why: str) -> "JsonPlace":
        """The same, as far as a path goes."""
        return self if self.within else JsonPlace(self.path, why)


class Mark(NamedTuple):
    """A place that is marked, and what an erasure leaves there."""

    place: JsonPlace
    replacement: Any


def marks_in(cls: type) -> list[Mark]:
    """Every mark of a class. One whose replacement does not fit its field is refused."""
    return list(_marks(cls, cls.__name__, JsonPlace(), set()))


def _marks(hint: Any, label: str, place: JsonPlace, seen: set[object]) -> Iterator[Mark]:
    hint = _unwrapped(hint)
    if get_origin(hint) is Annotated and _mark_of(hint, label):
        yield Mark(place, _replacement(hint, label))
        return
    held = _held_by(hint)
    if id(hint) in held:
        place = place.in_doubt("itself")
    visit = id(hint), place.path, place.within, place.key
    if visit not in seen and any(map(_may_be_marked, held.values())):
        seen.add(visit)
        for inner, name, at in _inside(hint, place):
            yield from _marks(inner, label + name, at, seen)


def _may_be_marked(hint: Any) -> bool:
    notes = hint.__metadata__ if get_origin(hint) is Annotated else ()
    return any(each is Personal or isinstance(each, Personal) for each in notes)


def _held_by(hint: Any) -> dict[int, Any]:
    """The types that a type holds at any depth, by their identity."""
    found: dict[int, Any] = {}
    waiting = [hint]
    while waiting:
        inner = (_unwrapped(each) for each, _, _ in _inside(waiting.pop(), JsonPlace()))
        new = {id(each): each for each in inner if id(each) not in found}
        found |= new
        waiting += new.values()
    return found


def _inside(hint: Any, place: JsonPlace) -> Iterator[tuple[Any, str, JsonPlace]]:
    """Each type that a type holds, with what that adds to its label, and its place."""
    cls, arguments = get_origin(hint) or hint, get_args(hint)
    if _has_serialiser(hint):
        place = place.in_doubt("a serialiser")._replace(key=None)
    if cls is Annotated:
        yield arguments[0], "", place
    elif cls in (Union, UnionType):
        arms = [arm for arm in arguments if arm is not NoneType]
        yield from ((arm, "", place.in_doubt("a union") if arms[1:] else place) for arm in arms)
    elif isinstance(cls, type) and (fields := _fields(cls)):
        yield from ((fields[name], f".{name}", _of_field(cls, name, place)) for name in fields)
        yield from (
            (each, "", place.in_doubt("a parameter")._replace(key=None)) for each in arguments
        )
    elif isinstance(cls, type) and issubclass(cls, Mapping) and arguments:
        yield arguments[0], "", place.in_doubt("its keys")
        yield from ((each, "", place.down(None)) for each in arguments[1:])
    elif cls is not typing.Literal:
        is_fixed = cls is tuple and ... not in arguments
        for index, each in enumerate(arguments):
            yield each, "", place.down(index if is_fixed else None)


def _of_field(cls: type, name: str, place: JsonPlace) -> JsonPlace:
    if issubclass(cls, RootModel):
        return place
    index = list(_fields(cls)).index(name) if issubclass(cls, tuple) else None
    field = cls.model_fields[name] if issubclass(cls, BaseModel) else None
    default = None if field is None or field.default is PydanticUndefined else field.default
    if not place.within:
        return place.down(name if index is None else index)._replace(default=default)
    key = name if index is None and place.key is not None else place.key
    # An event's class can be renamed freely, and is the only one at the top.
    holder = cls.__name__ if place.path else ""
    return JsonPlace(place.path, f"{holder}.{name}", key, default)


def _has_serialiser(hint: Any) -> bool:
    if get_origin(hint) is Annotated:
        return any(isinstance(each, PlainSerializer | WrapSerializer) for each in hint.__metadata__)
    decorators = getattr(hint, "__pydantic_decorators__", None) if isinstance(hint, type) else None
    return bool(decorators and (decorators.model_serializers or decorators.field_serializers))


def without_personal(value: Any, hint: Any = Any) -> Any:
    """A value with its marked parts replaced. It is the very same object if none had to be."""
    hint = _unwrapped(hint)
    origin, arguments = get_origin(hint), get_args(hint)
    if value is None:
        return None  # Nothing was said, and a replacement would say something.
    if origin is Annotated:
        if not _mark_of(hint, ""):
            return without_personal(value, arguments[0])
        replacement = _replacement(hint, "")
        return value if value == replacement else replacement
    if origin in (Union, UnionType):
        for arm in filter(lambda arm: _may_be(value, arm), arguments):
            value = without_personal(value, arm)
        return value
    if isinstance(value, BaseModel) or dataclasses.is_dataclass(value):
        parameters = getattr(origin, "__parameters__", ())
        return _in_object(value, dict(zip(parameters, arguments, strict=False)))
    if isinstance(value, Mapping):
        return _in_mapping(value, hint)
    if isinstance(value, list | tuple | set | frozenset | deque):
        return _in_collection(value, hint)
    return value


def _in_object(value: Any, given_types: dict[Any, Any]) -> Any:
    cls: type = type(value)
    changed = {}
    for name, hint in _fields(cls).items():
        held = getattr(value, name, None)
        if isinstance(value, BaseModel) and held == type(value).model_fields[name].default:
            continue  # It is the class's own, and tells nothing about anyone.
        if isinstance(hint, typing.TypeVar):
            hint = given_types.get(hint)
        if (erased := without_personal(held, hint)) is not held:
            changed[name] = erased
    if changed:
        value = copy(value)
        for name, erased in changed.items():
            object.__setattr__(value, name, erased)
    return value


def _in_mapping(value: Mapping[Any, Any], hint: Any) -> Any:
    key_hint, value_hint, *_ = (*get_args(hint), Any, Any)
    by_key: Callable[[Any], Any] = _fields(hint).get if is_typeddict(hint) else lambda _: value_hint
    before = [part for item in value.items() for part in item]
    items = [
        (without_personal(key, key_hint), without_personal(held, by_key(key)))
        for key, held in value.items()
    ]
    if _are_same([part for item in items for part in item], before):
        return value
    rebuilt: Any = copy(value)
    rebuilt.clear()
    for number, (key, held) in enumerate(items, 1):
        # Keys that all become one would take their values, which are not marked, with them.
        if key in rebuilt and not isinstance(key, str):
            raise InvalidInput(f"several keys would become {key!r}: mark the whole dictionary")
        rebuilt[f"{key} {number}" if key in rebuilt else key] = held
    return rebuilt


def _in_collection(value: Any, hint: Any) -> Any:
    cls: Any = type(value)
    hints = list(get_args(hint))
    if hasattr(cls, "_fields"):
        hints = [_fields(cls).get(name) for name in cls._fields]
    elif get_origin(hint) is not tuple or ... in hints or not hints:
        hints = [hints[0] if hints else Any] * len(value)
    if len(hints) != len(value):
        return value  # It is of another arm of a union.
    items = list(map(without_personal, value, hints))
    if _are_same(items, list(value)):
        return value
    if isinstance(value, deque):
        return deque(items, value.maxlen)
    return cls(*items) if hasattr(cls, "_fields") else cls(items)


def _are_same(these: list[Any], those: list[Any]) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


def _may_be(value: Any, arm: Any) -> bool:
    arm = _unwrapped(arm)
    if get_origin(arm) is Annotated:
        return _may_be(value, get_args(arm)[0])
    if get_origin(arm) is typing.Literal:
        return value in get_args(arm)
    cls = dict if is_typeddict(arm) else get_origin(arm) or arm
    try:
        # pydantic's own classes, such as EmailStr, stand for values of a plain one.
        is_stand_in = cls.__module__.startswith("pydantic") and not issubclass(cls, BaseModel)
        return is_stand_in or cls is UnionType or isinstance(value, cls)
    except (TypeError, AttributeError):
        return True


def _unwrapped(hint: Any) -> Any:
    while True:
        if get_origin(hint) in _WRAPPERS:
            [hint] = get_args(hint)
        elif type(hint).__name__ == "TypeAliasType":
            hint = hint.__value__
        elif isinstance(hint, typing.NewType):
            hint = hint.__supertype__
        else:
            return hint


@cache
def _fields(cls: type) -> dict[str, Any]:
    """The annotation of each field of a model, a dataclass, a typed dict or a named tuple."""
    if issubclass(cls, BaseModel):
        return {name: field.rebuild_annotation() for name, field in cls.model_fields.items()}
    if not (dataclasses.is_dataclass(cls) or is_typeddict(cls) or hasattr(cls, "_fields")):
        return {}
    try:
        return typing.get_type_hints(cls, include_extras=True)
    except NameError:
        return annotations_of(cls)


def _mark_of(hint: Any, place: str) -> Personal | None:
    if any(each is Personal for each in hint.__metadata__):
        raise DefinitionError(f'{place}: Personal needs a replacement, as in Personal("erased")')
    return next((each for each in hint.__metadata__ if isinstance(each, Personal)), None)


_VALID: dict[tuple[Personal, str], Any] = {}


def _replacement(hint: Any, place: str) -> Any:
    mark = _mark_of(hint, place)
    assert mark is not None
    key = mark, repr(hint)
    if key not in _VALID:
        try:
            _VALID[key] = TypeAdapter(hint).validate_python(mark.replacement)
        except ValidationError as error:
            raise DefinitionError(
                f"{place}: the replacement {mark.replacement!r} does not fit: {why(error)}"
            ) from None
        except PydanticUserError:
            _VALID[key] = mark.replacement  # Only its model can validate it, as an erasure will.
    return deepcopy(_VALID[key])
