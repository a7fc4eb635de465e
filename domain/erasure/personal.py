"""The mark for personal data, and how marked values are found and replaced at any depth."""

import dataclasses
import typing
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass
from functools import cache
from types import UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from pydantic import BaseModel, PydanticUserError, TypeAdapter, ValidationError
from typing_extensions import is_typeddict

from erstwhile.domain.errors import DefinitionError, why
from erstwhile.domain.model.fields import annotations_of

_WRAPPERS = (typing.Required, typing.NotRequired, typing.Final)


@dataclass(frozen=True, eq=False)
class Personal:
    """Marks an event's field, as in `Annotated[str, Personal("erased")]`, for `engine.erase`."""

    replacement: Any


class Mark(NamedTuple):
    """A place that is marked, and what an erasure leaves there."""

    place: str
    replacement: Any


def marks_in(cls: type) -> list[Mark]:
    """Every mark of a class. One whose replacement does not fit its field is refused."""
    return list(_marks(cls, cls.__name__, set()))


def _marks(hint: Any, place: str, seen: set[int]) -> Iterator[Mark]:
    hint = _unwrapped(hint)
    if get_origin(hint) is Annotated and _mark_of(hint, place):
        yield Mark(place, _replacement(hint, place))
    elif get_origin(hint) is Annotated:
        yield from _marks(get_args(hint)[0], place, seen)
    elif id(hint) not in seen:
        seen.add(id(hint))  # A type may hold itself.
        if isinstance(cls := get_origin(hint) or hint, type):
            for name, field in _fields(cls).items():
                yield from _marks(field, f"{place}.{name}", seen)
        for argument in get_args(hint) if get_origin(hint) is not typing.Literal else ():
            yield from _marks(argument, place, seen)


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
    for key, held in items:
        rebuilt[key] = held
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
