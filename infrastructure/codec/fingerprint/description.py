"""Follows some functions and classes to everything that they use, and describes it all."""

import dataclasses
import dis
import inspect
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import date, time, timedelta, tzinfo
from decimal import Context, Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property, partial, partialmethod, singledispatchmethod
from operator import attrgetter, itemgetter, methodcaller
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, get_origin
from uuid import UUID

from pydantic import BaseModel

from erstwhile.domain.model.events import Event
from erstwhile.infrastructure.codec.fingerprint import source, syntax
from erstwhile.infrastructure.codec.fingerprint.ownership import Ownership, package_of
from erstwhile.infrastructure.codec.fingerprint.shapes import Shapes

_SCALARS = (type(None), type(...), bool, int, float, complex, str, bytes, range)
_SHOWN_AS_TEXT = (Decimal, Fraction, UUID, PurePath, date, time, timedelta, tzinfo)
_GETTERS = (attrgetter, itemgetter, methodcaller)
_NOT_LOGIC = {"lifecycle", "model_config", "model_fields"}
_MUTABLE = (list, dict, set, deque)
_CONSTRUCTORS = ("__init__", "__post_init__")
_MISSING: Any = object()

Place = tuple[int | str, str]
"""A variable or an attribute: what holds it, by identity or by its class's name, and its name."""


class Description:
    """Functions, classes and objects are numbered as they are met, so that cycles end.

    A class's methods and constants count only if some described code names them. What described
    code changes, such as a cache or a list of calls, is state and not a setting, so its value is
    left out. `state` has the places that an earlier pass found to be so.
    """

    def __init__(self, ownership: Ownership, state: set[Place]) -> None:
        self._ownership, self.state = ownership, state
        self._shapes = Shapes(self.of)
        self._numbers: dict[int, int] = {}
        self._things: list[Any] = []
        self._entries: list[object] = []
        self._members: dict[tuple[int, str], object] = {}
        self._entry_points: set[int] = set()
        self._containers: list[int] = []
        self.attributes: set[str] = set()
        self.library_names: set[str] = set()
        self._any_attribute = False

    def of_entry_point(self, function: object) -> object:
        """A function that the engine calls by position, so that its parameters' names are free."""
        self._entry_points.add(id(function))
        return self.of(function)

    def of(self, value: Any) -> object:
        """Any value. What has a number is described by `finish`."""
        if isinstance(value, Enum):
            return self._number(type(value)), value.name, repr(self.of(value.value))
        if type(value) in _SCALARS:
            return ascii(value)
        if isinstance(value, _SHOWN_AS_TEXT):
            return self.of(type(value)), str(value), str(getattr(value, "tzinfo", ""))
        if get_origin(value) is not None:
            return self._shapes.annotation(value)
        if isinstance(value, Mapping | list | tuple | set | frozenset | deque):
            return self._container(value)
        if isinstance(value, re.Pattern):
            return "pattern", ascii(value.pattern), int(value.flags)
        if isinstance(value, Context):
            return "decimal context", value.prec, value.rounding
        if isinstance(value, _GETTERS):
            self.attributes.update(re.findall(r"\w+", repr(value)))
            return repr(value)
        if (inner := _unwrapped(value, self._ownership)) is not None:
            return self.of(inner)
        return self._number(value)

    def finish(self) -> object:
        """All that has been met, and all that it leads to."""
        done = None
        while done != (done := (len(self._things), len(self._members))):
            while len(self._entries) < len(self._things):
                self._entries.append(self._entry(self._things[len(self._entries)]))
            for thing in list(self._things):
                self._add_members(thing)
        classes = [thing for thing in self._things if isinstance(thing, type)]
        kinship = [[int(base in cls.__mro__) for base in classes] for cls in classes]
        reads_names = not self.attributes.isdisjoint({"__name__", "__qualname__"})
        names = [cls.__name__ for cls in classes] if reads_names else []
        return self._entries, sorted(self._members.items()), kinship, names

    def _number(self, thing: object) -> str:
        if id(thing) not in self._numbers:
            self._numbers[id(thing)] = len(self._things)
            self._things.append(thing)
        return f"#{self._numbers[id(thing)]}"

    def _container(self, value: Any) -> object:
        is_foreign = isinstance(value, Mapping) and package_of(type(value)) == "os"
        if id(value) in self._containers or is_foreign or (id(value), "") in self.state:
            return "container"
        self._containers.append(id(value))
        try:
            if isinstance(value, Mapping):
                items = list(value.items())
            elif isinstance(value, set | frozenset):
                items = sorted(value, key=_stable_order)
            else:
                items = list(value)
            factory = self.of(getattr(value, "default_factory", None))
            return self.of(type(value)), factory, [self.of(item) for item in items]
        finally:
            self._containers.pop()

    def _entry(self, thing: Any) -> object:
        if isinstance(thing, type):
            return self._class(thing)
        if isinstance(thing, FunctionType) and self._ownership.is_own(thing):
            return self._function(thing)
        if isinstance(thing, ModuleType):
            return "module" if self._ownership.is_own(thing) else self._library(thing.__name__)
        if inspect.isroutine(thing):
            owner = getattr(thing, "__self__", None)
            bound_to = None if isinstance(owner, ModuleType | None) else self.of(owner)
            name = self._library(getattr(thing, "__name__", ""))
            return package_of(thing).lstrip("_"), name, bound_to
        if type(thing).__name__ == "TypeAliasType":
            return self._shapes.annotation(thing.__value__)
        if isinstance(thing, BaseModel):
            return self.of(type(thing)), self.of(sorted(thing, key=itemgetter(0)))
        if dataclasses.is_dataclass(thing):
            names = [field.name for field in dataclasses.fields(thing)]
            values = [self._read(thing, name, getattr(thing, name, None)) for name in names]
            return self.of(type(thing)), values
        is_scalar = isinstance(thing, str | int | float | bytes)
        return self.of(type(thing)), str(thing) if is_scalar else None

    def _library(self, name: str) -> str:
        self.library_names.add(name)
        return name

    def _class(self, cls: type) -> object:
        name = None if self._ownership.is_own(cls) else self._library(cls.__name__)
        if name and package_of(cls) in sys.stdlib_module_names:
            return name
        stored = None
        if issubclass(cls, Event) and cls is not Event:
            upcasters = [self.of_entry_point(f) for _, f in sorted(cls.__upcasters__.items())]
            stored = cls.__stored_name__, sorted(cls.__aliases__), upcasters
        bases = [base for base in cls.__mro__ if package_of(base) == "builtins"]
        return name, stored, [base.__name__ for base in bases], self._shapes.of_class(cls)

    # Functions

    def _function(self, function: FunctionType) -> object:
        code = function.__code__
        outer = _outer_names(code)
        defaults = self.of(function.__defaults__), self.of(function.__kwdefaults__)
        node = source.definition_of(function)
        if node is None:
            # Bytecode is just as safe, but another version of Python gives other bytes.
            self.attributes.update(n for each in source.nested_code(code) for n in each.co_names)
            self._any_attribute |= "getattr" in outer
            references = [self._resolve(function, name, []) for name in sorted(outer)]
            return sys.implementation.cache_tag, self._bytecode(code), references, defaults
        self.attributes |= syntax.attributes_named(node)
        self._any_attribute |= syntax.computes_attribute_names(node)
        for changed in syntax.changed_places(node):
            self._note_state(function, changed, outer)
        outline = syntax.Outline(outer, partial(self._resolve, function)).of(node)
        if id(function) in self._entry_points:
            return outline, defaults
        return outline, defaults, code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]

    def _bytecode(self, code: CodeType) -> object:
        constants = [
            self._bytecode(each) if isinstance(each, CodeType) else self.of(each)
            for each in code.co_consts
        ]
        return code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, constants

    def _resolve(self, function: FunctionType, name: str, attributes: list[str]) -> object:
        """`settings.RATE` stands for that one value, and not for all of `settings`."""
        if name == "super":
            self.attributes.add("super")
        holder, value = _variable(function, name)
        rest = list(attributes)
        while rest and self._is_namespace(value) and rest[0] in vars(value):
            holder, name = value, rest.pop(0)
            value = vars(holder)[name]
        return name if value is _MISSING else self._read(holder, name, value), rest

    def _read(self, holder: object, name: str, value: object) -> object:
        return "state" if (id(holder), name) in self.state else self.of(value)

    def _note_state(self, function: FunctionType, changed: syntax.Changed, outer: set[str]) -> None:
        if changed.name in outer:
            name = changed.name
            holder, value = _variable(function, name)
            for name in changed.attributes:
                holder, value = value, getattr(value, "__dict__", {}).get(name, _MISSING)
            if isinstance(value, _MUTABLE):
                self.state.add((id(value), ""))
            if changed.assigned:
                self.state.add((id(holder), name))
        elif changed.name in ("self", "cls") and function.__name__ not in _CONSTRUCTORS:
            class_name, _, _ = function.__qualname__.rpartition(".")
            self.state.update((class_name, name) for name in changed.attributes[:1])

    def _is_own_state(self, cls: type, name: str) -> bool:
        """Whether a class's own methods change one of its attributes."""
        return any((base.__qualname__, name) in self.state for base in cls.__mro__)

    def _is_namespace(self, value: object) -> bool:
        if isinstance(value, ModuleType):
            return self._ownership.is_own(value)
        if isinstance(value, type | Enum) or callable(value) or not hasattr(value, "__dict__"):
            return False
        return isinstance(value, SimpleNamespace) or self._ownership.is_own(type(value))

    # Methods, properties and constants

    def _add_members(self, thing: Any) -> None:
        number = self._numbers[id(thing)]
        for name, describe in sorted(self._members_of(thing), key=itemgetter(0)):
            if (number, name) not in self._members:
                self._members[number, name] = describe()

    def _members_of(self, thing: Any) -> Iterator[tuple[str, Callable[[], object]]]:
        if isinstance(thing, type):
            seen: dict[str, int] = {}
            for cls in filter(self._ownership.is_own, thing.__mro__):
                for name, member in vars(cls).items():
                    overridden = seen[name] = seen.get(name, -1) + 1
                    is_reached = not overridden or "super" in self.attributes
                    if is_reached and self._counts(cls, name, member):
                        yield f"{name} {overridden}", partial(self._member, cls, name, member)
        elif self._has_settings(thing):
            for name, value in vars(thing).items():
                if name in self.attributes and not self._is_own_state(type(thing), name):
                    yield name, partial(self._read, thing, name, value)

    def _has_settings(self, thing: object) -> bool:
        if isinstance(thing, BaseModel) or dataclasses.is_dataclass(thing):
            return False  # All of their fields are described.
        is_own_object = hasattr(thing, "__dict__") and self._ownership.is_own(type(thing))
        return is_own_object or self._is_namespace(thing)

    def _counts(self, cls: type, name: str, member: object) -> bool:
        if name.startswith("__") or name == "model_post_init":
            # Python and pydantic call these without being told to.
            if not isinstance(member, FunctionType | classmethod | staticmethod):
                return False
            function = inspect.unwrap(getattr(member, "__func__", member))  # type: ignore[arg-type]
            return (
                isinstance(function, FunctionType)
                and self._ownership.is_own(function)
                and name not in ("__init_subclass__", "__annotate__", "__annotate_func__")
                and not _is_generated(cls, function)
            )
        if isinstance(member, _CALLED):
            is_ours = not _is_borrowed(member, self._ownership)
            return name in self.attributes or (self._any_attribute and is_ours)
        is_field = name in getattr(cls, "__dataclass_fields__", getattr(cls, "_fields", ()))
        if name in _NOT_LOGIC or is_field or issubclass(cls, Enum) or self._is_own_state(cls, name):
            return False
        return name in self.attributes or (self._any_attribute and not name.startswith("_"))

    def _member(self, cls: type, name: str, member: object) -> object:
        if name in ("apply", "keys", "fold"):
            return self.of_entry_point(member)
        return self._read(cls, name, member)


_CALLED = (FunctionType, property, classmethod, staticmethod, cached_property, singledispatchmethod)


def described(roots: Iterable[object], build: Callable[[Description], object]) -> object:
    """What `build` returns, and all that it leads to. `roots` say which packages are ours."""
    ownership, state = Ownership(roots), set[Place]()
    result = None
    for _ in ("to find what is state", "without it"):
        description = Description(ownership, state)
        result = build(description), description.finish()
    return result


def _unwrapped(value: Any, ownership: Ownership) -> object:
    """The functions and values inside one of Python's wrappers, or else None."""
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, classmethod | staticmethod):
        return value.__func__
    if isinstance(value, cached_property):
        return value.func
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, partial | partialmethod):
        return value.func, value.args, value.keywords
    if isinstance(value, singledispatchmethod):
        return value.dispatcher
    is_own_function = isinstance(value, FunctionType) and ownership.is_own(value)
    if is_own_function or isinstance(value, type) or not callable(value):
        return None
    held = getattr(value, "__dict__", {})
    if "registry" in held and "dispatch" in held:
        return sorted(value.registry.items(), key=lambda pair: _stable_order(pair[0]))
    return held.get("__wrapped__")


def _outer_names(code: CodeType) -> set[str]:
    """The names that a function takes from its module, its closure or the built-ins."""
    names = set(code.co_freevars) - {"__class__"}
    for each in source.nested_code(code):
        instructions = dis.get_instructions(each)
        names.update(i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "STORE_GLOBAL"))
    return names


def _variable(function: FunctionType, name: str) -> tuple[object, Any]:
    """What holds a variable from outside the function, and its value."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    if name in cells:
        try:
            return cells[name], cells[name].cell_contents
        except ValueError:
            return cells[name], _MISSING
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    holder = module if getattr(module, "__dict__", None) is function.__globals__ else function
    # A built-in counts as missing, and so goes by its name.
    return holder, function.__globals__.get(name, _MISSING)


def _is_generated(cls: type, function: FunctionType) -> bool:
    """Whether Python wrote a method, as it does for a dataclass or a named tuple."""
    writes_methods = dataclasses.is_dataclass(cls) or issubclass(cls, tuple)
    return writes_methods and function.__code__.co_filename == "<string>"


def _is_borrowed(member: object, ownership: Ownership) -> bool:
    function = getattr(member, "__func__", member)
    return isinstance(function, FunctionType) and not ownership.is_own(inspect.unwrap(function))


def _stable_order(value: object) -> str:
    """A key to sort by that holds no address."""
    name = getattr(value, "__stored_name__", None) or getattr(value, "__qualname__", None)
    return name or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
