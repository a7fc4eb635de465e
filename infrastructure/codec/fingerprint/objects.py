"""Looks inside Python's objects, without running the application's code."""

import re
from contextlib import suppress
from enum import Enum
from functools import cached_property, partial, partialmethod, singledispatchmethod
from types import (
    DynamicClassAttribute,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, NamedTuple, cast

from pydantic import BaseModel

MISSING: Any = object()
_ORDER_DEPTH = 4
_MANGLED = re.compile(r"_[^\W_]\w*?(__\w*[^_]_?)")


class Variable(NamedTuple):
    """A variable or an attribute."""

    holder: object
    name: str
    value: Any


def outer_variable(function: FunctionType, name: str) -> Variable:
    """One from a function's closure or module. A built-in is `MISSING`."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    if name not in cells:
        return Variable(function.__globals__, name, function.__globals__.get(name, MISSING))
    try:
        return Variable(cells[name], name, cells[name].cell_contents)
    except ValueError:
        return Variable(cells[name], name, MISSING)


def defaults_of(function: FunctionType) -> dict[str, Any]:
    """The defaults of a function's parameters."""
    code, values = function.__code__, function.__defaults__ or ()
    names = code.co_varnames[: code.co_argcount][-len(values) :]
    return dict(zip(names, values, strict=False)) | (function.__kwdefaults__ or {})


def attributes_of(thing: object) -> dict[str, Any]:
    """What an object holds itself, other than what a cached property has left there."""
    if isinstance(thing, ModuleType | FunctionType):
        return dict(vars(thing))
    held = dict(dict_of(thing))
    if isinstance(thing, BaseModel):
        held |= (thing.__pydantic_extra__ or {}) | (thing.__pydantic_private__ or {})
    for cls in type(thing).__mro__:
        for name, member in list(vars(cls).items()):
            if type(member).__name__ == "cached_property":  # Libraries have their own.
                held.pop(name, None)
            elif isinstance(member, MemberDescriptorType) and not is_dunder(name):
                with suppress(AttributeError):
                    held[name] = member.__get__(thing)
    return held


def dict_of(thing: object) -> dict[str, Any]:
    """An object's `__dict__`, if it has one. A `__getattr__` is never asked."""
    try:
        return cast("dict[str, Any]", object.__getattribute__(thing, "__dict__"))
    except (AttributeError, TypeError):
        return {}


def is_dunder(name: str) -> bool:
    """Whether a name is like `__call__`."""
    return name.startswith("__") and name.endswith("__")


def as_written(name: str) -> str:
    """Python keeps `self.__rate` as `_Bill__rate`."""
    mangled = _MANGLED.fullmatch(name)
    return mangled.group(1) if mangled else name


def unwrapped(value: Any) -> list[Any] | None:
    """The functions and values inside one of Python's wrappers, or else None."""
    if isinstance(value, property | DynamicClassAttribute):
        return [value.fget, value.fset, value.fdel]
    if isinstance(value, classmethod | staticmethod):
        return [value.__func__]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial | partialmethod):
        return [value.func, value.args, value.keywords]
    if isinstance(value, singledispatchmethod):
        return [value.dispatcher]
    if isinstance(value, FunctionType) and value.__globals__.get("__name__") == "functools":
        registry = getattr(value, "registry", {})
        return [part for cls in in_order(registry) for part in (cls, registry[cls])] or None
    return None


def in_order(values: Any) -> list[Any]:
    """Sorted in a way that owes nothing to hashes, addresses or the order of imports."""
    return sorted(values, key=_sort_key)


def _sort_key(value: Any, depth: int = _ORDER_DEPTH) -> str:
    if isinstance(value, Enum):
        return f"{_sort_key(type(value))}.{value.name}"
    if isinstance(value, str | bytes | float):
        return ascii(value)
    if type(value) is int:
        return hex(value)
    if isinstance(value, type):
        return getattr(value, "__stored_name__", f"{value.__qualname__} {value.__module__}")
    if not depth:
        return ""
    key = partial(_sort_key, depth=depth - 1)
    if isinstance(value, set | frozenset):
        return str(sorted(map(key, value)))
    if isinstance(value, dict):
        return str(sorted(map(key, value.items())))
    if inside := value if isinstance(value, list | tuple) else unwrapped(value):
        return str([key(each) for each in inside])
    if isinstance(value, FunctionType):
        code = value.__code__
        closure = [outer_variable(value, name).value for name in code.co_freevars]
        line, column = max((line or 0, end or 0) for _, line, _, end in code.co_positions())
        place = f"{code.co_qualname} {line:06} {column:06}"
        return f"{place} {key(closure)} {key(value.__defaults__)}"
    if held := attributes_of(value):
        return _sort_key(type(value)) + key(held)
    return without_addresses(value)


def without_addresses(value: object) -> str:
    """Its `repr`, as it would be in any process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
