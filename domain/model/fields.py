"""The fields of a type that a query can name, at every depth, and the indexes over them."""

import dataclasses
import inspect
import sys
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import partial
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from pathlib import PurePath
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints
from uuid import UUID

import pydantic
from pydantic import BaseModel

from erstwhile.domain.errors import DefinitionError, InvalidInput, LimitExceeded

# Python 3.14 evaluates annotations when they are read, and one may name what is not there.
if sys.version_info >= (3, 14):
    from annotationlib import Format

    signature_of = partial(inspect.signature, annotation_format=Format.FORWARDREF)
    annotations_of = partial(inspect.get_annotations, format=Format.FORWARDREF)
else:
    signature_of = partial(inspect.signature)
    annotations_of = partial(inspect.get_annotations)

TIMES = ("created_at", "updated_at", "state_since")
"""What the engine knows of every record, though the record has no such fields."""

MAX_INDEXES = 16
MAX_INDEX_FIELDS = 4
_MAX_DEPTH = 8
_MAX_FIELDS = 5000

_SCALARS = (bool, int, float, Decimal, str, datetime, date, time, timedelta, UUID)
_SHOWN_AS_TEXT = (PurePath, IPv4Address, IPv6Address, IPv4Network, IPv6Network)
# pydantic's markers, which are no subclasses of what they validate to.
_MARKED = {
    "AwareDatetime": datetime,
    "NaiveDatetime": datetime,
    "PastDatetime": datetime,
    "PastDate": date,
    "EmailStr": str,
}
_LISTS = (list, set, frozenset, tuple, deque, Sequence)
_NUMBERS = (int, float, Decimal)


class ModelField(NamedTuple):
    """A scalar, a list of scalars, a mapping from text to text or numbers, or an opaque value.

    Of an opaque one, a query can only ask whether it is None.
    """

    path: tuple[str, ...]
    shape: Literal["scalar", "list", "mapping", "opaque"]
    scalar: type  # of the value, or of each element
    declared: Any  # what casts an operand to it
    optional: bool
    is_unordered: bool = False  # as a set is

    @property
    def name(self) -> str:
        """As a query names it."""
        return ".".join(self.path)


def fields_of(model: type[BaseModel]) -> dict[str, ModelField]:
    """Those of a model and of the models inside it, in the order of their declaration."""
    found: dict[str, ModelField] = {}
    for field in _inside(model, (), optional=False, enclosing=()):
        found[field.name] = field
        if len(found) > _MAX_FIELDS + len(model.model_fields):
            break
    return found


def _inside(
    model: Any, path: tuple[str, ...], optional: bool, enclosing: tuple[Any, ...]
) -> Iterator[ModelField]:
    if model in enclosing or len(path) >= _MAX_DEPTH:
        return
    for name, annotation in _members(model).items():
        options = _options(annotation)
        may_be_none = optional or NoneType in options
        options = [option for option in options if option is not NoneType]
        if field := _field((*path, name), options, may_be_none):
            yield field
            continue
        if NoneType in _options(annotation):
            yield ModelField((*path, name), "opaque", bool, bool, optional=True)
        if len(options) == 1:
            [inner] = options
            yield from _inside(inner, (*path, name), may_be_none, (*enclosing, model))


def _members(model: Any) -> Mapping[str, Any]:
    if not isinstance(model, type):
        return {}
    if issubclass(model, BaseModel):
        return {name: field.annotation for name, field in model.model_fields.items()}
    is_named_tuple = issubclass(model, tuple) and hasattr(model, "_fields")
    is_typed_dict = hasattr(model, "__required_keys__")
    with suppress(NameError):  # An annotation names a class that is local to a function.
        if dataclasses.is_dataclass(model):
            hints = get_type_hints(model)
            return {field.name: hints[field.name] for field in dataclasses.fields(model)}
        if is_named_tuple:
            return get_type_hints(model)
        if is_typed_dict:
            return {name: hint | None for name, hint in get_type_hints(model).items()}
    return {}


def _field(path: tuple[str, ...], options: list[Any], optional: bool) -> ModelField | None:
    if found := _scalar(options):
        return ModelField(path, "scalar", *found, optional)
    match [(get_origin(option), get_args(option)) for option in options]:
        case [(origin, elements)] if origin in _LISTS:
            if found := _scalar(_present(each for each in elements if each is not ...)):
                return ModelField(path, "list", *found, optional, origin in (set, frozenset))
        case [(origin, (key, value))] if origin in (dict, Mapping) and _options(key) == [str]:
            match _scalar(_present([value])):
                case scalar, declared if scalar in (str, *_NUMBERS):
                    return ModelField(path, "mapping", scalar, declared, optional)
    return None


def _options(annotation: Any) -> list[Any]:
    """The members of a union, or the one type, without constraints and aliases."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return _options(annotation.__origin__)
    if origin in (Union, UnionType):
        return [option for member in get_args(annotation) for option in _options(member)]
    if origin is Literal:
        return list(dict.fromkeys(map(type, get_args(annotation))))
    if hasattr(annotation, "__supertype__"):
        return _options(annotation.__supertype__)
    if type(annotation).__name__ == "TypeAliasType":
        return _options(annotation.__value__)
    return [annotation]


def _present(annotations: Any) -> list[Any]:
    options = (option for each in annotations for option in _options(each))
    return [option for option in options if option is not NoneType]


def _scalar(options: list[Any]) -> tuple[type, Any] | None:
    """The scalar that all of these are, and the type that an operand is cast to."""
    scalars = {_base(option) for option in options}
    if len(scalars) > 1 and scalars <= set(_NUMBERS):
        widest = Decimal if Decimal in scalars else float
        return widest, widest
    if len(scalars) != 1 or None in scalars:
        return None
    [scalar] = scalars
    assert scalar is not None
    declared, *others = options
    is_special = issubclass(declared, Enum) or declared is pydantic.NaiveDatetime
    return scalar, declared if is_special and not others else scalar


def _base(option: Any) -> type | None:
    if not isinstance(option, type) or get_origin(option):
        return None
    if issubclass(option, Enum):
        kinds = {type(member.value) for member in option}
        return kinds.pop() if len(kinds) == 1 and kinds <= set(_SCALARS) else None
    if option.__module__.startswith("pydantic."):
        if option.__name__.endswith(("Url", "Dsn")):
            return str
        if option.__name__ in _MARKED:
            return _MARKED[option.__name__]
    if issubclass(option, _SHOWN_AS_TEXT):
        return str
    return next((scalar for scalar in _SCALARS if issubclass(option, scalar)), None)


Indexes = tuple[tuple[str, ...], ...]


def indexes_from(what: str, indexed: object) -> Indexes:
    """A class's `indexed=`, with each index as a tuple of names."""
    given = [indexed] if isinstance(indexed, str) else indexed
    if not isinstance(given, list | tuple):
        raise DefinitionError(f"{what}: indexed takes a list of fields and tuples of fields")
    indexes = []
    for index in given:
        names = (index,) if isinstance(index, str) else index
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise DefinitionError(f"{what}: an index is a field's name or a tuple, not {index!r}")
        if not 0 < len(set(names)) == len(names) <= MAX_INDEX_FIELDS:
            raise DefinitionError(f"{what}: an index has 1 to {MAX_INDEX_FIELDS} different fields")
        indexes.append(tuple(names))
    if len(set(indexes)) > MAX_INDEXES:
        raise DefinitionError(f"{what} may have {MAX_INDEXES} indexes")
    return tuple(sorted(set(indexes)))


def require_indexable(model: type[BaseModel], indexes: Indexes) -> None:
    """Refuse an index on anything but scalars."""
    fields = fields_of(model)
    for name in (name for index in indexes for name in index):
        field, what = fields.get(name), f"{model.__name__}: {name!r} cannot be indexed"
        is_time = name in TIMES and name not in model.model_fields
        if (field is None and not is_time) or (field and field.shape == "opaque"):
            scalars = (each.name for each in fields.values() if each.shape == "scalar")
            raise DefinitionError(f"{what}; choose among {', '.join([*scalars, *TIMES])}")
        if field is not None and field.shape != "scalar":
            raise DefinitionError(
                f"{what}, since it has many values: give them to Lifecycle(indexes=...)"
            )
        if name in ("tenant", "workspace"):
            raise DefinitionError(f"{what}: every index is already kept for each scope")


MAX_DIGITS = 400
_NINES = str.maketrans("0123456789", "9876543210")


def sortable(number: Decimal | int) -> str:
    """A sign, an exponent, then the digits. For a negative number the last two are reversed."""
    number = Decimal(number)
    if not number.is_finite():
        raise InvalidInput(f"{number} is not a finite number")
    mantissa, _, power = f"{number:e}".partition("e")
    negative, exponent = mantissa[0] == "-", int(power)
    if len(mantissa) > MAX_DIGITS + 2 or abs(exponent) > MAX_DIGITS:
        raise LimitExceeded(f"a number may have {MAX_DIGITS} digits, and an exponent of as much")
    if not number:
        return "1"
    text = mantissa.lstrip("-").replace(".", "").rstrip("0")
    if negative:
        return f"0{500 - exponent:03}{text.translate(_NINES)}~"
    return f"2{500 + exponent:03}{text}"
