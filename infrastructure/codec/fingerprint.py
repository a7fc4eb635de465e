"""Fingerprints of the code that derives stored rows.

Two versions of an application share derived rows exactly when their fingerprints agree. A
fingerprint is a hash of one walk over the code and the values that a derivation can reach. A
needless rebuild is safe and a missed one is not, so doubt counts as change.
"""

import copyreg
import gc
import logging
import os
import random
import re
import sys
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, MappingView
from contextlib import suppress
from decimal import Context
from enum import Enum
from functools import cached_property, singledispatchmethod
from hashlib import blake2b
from inspect import isroutine
from operator import is_, methodcaller
from pathlib import PurePath
from types import (
    CellType,
    DynamicClassAttribute,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    NoneType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

from pydantic import BaseModel, TypeAdapter

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.infrastructure.codec import packages
from erstwhile.infrastructure.codec.bytecode import Import, Reference, reading_of
from erstwhile.infrastructure.codec.packages import (
    KNOWN_BY_NAME,
    Application,
    module_of,
    package_of,
)

_MISSING = object()
_NAMES, _ITEMS, _KEYS = "<names>", "<items>", "<keys>"
_DEEPEST = 25
_SCALARS = (NoneType, bool, float, complex, bytes)
_COLLECTIONS = (dict, list, tuple, deque, set, frozenset)
# Each process has its own, and what they hold decides no record's state.
_WITHOUT_A_VALUE = (logging.Logger, logging.LoggerAdapter, random.Random, Iterator)
_WRAPPERS: dict[type, tuple[str, ...]] = {
    MethodType: ("__func__", "__self__"),
    classmethod: ("__func__",),
    staticmethod: ("__func__",),
    property: ("fget", "fset", "fdel"),
    DynamicClassAttribute: ("fget", "fset", "fdel"),
    cached_property: ("func",),
    singledispatchmethod: ("dispatcher",),
    Context: ("prec", "rounding", "Emin", "Emax", "traps"),
}
_MACHINERY = (
    "__pydantic_",
    "__annotat",
    "__signature__",
    "__dict__",
    "__weakref__",
    "model_config",
)
_CONSTRUCTORS = {"__init__", "__new__", "__post_init__", "__init_subclass__", "model_post_init"}
_PLAIN_BASES = {"builtins", "abc", "typing", "enum", "pydantic", "erstwhile"}
_ALWAYS_NAMED = {"__getattr__", "__match_args__", "_fields"}
_LABELS_IN_SCHEMAS = ("metadata", "model_name", "ref", "schema_ref")
_READ_BY_DJANGO = ("TIME_ZONE", "USE_TZ", "LANGUAGE_CODE")


def digest(*parts: object) -> str:
    """A short hash. Lanes, delivery ids and imported rows' keys are stored, so it never changes."""
    return blake2b(ascii(parts).encode(), digest_size=8).hexdigest()


def of_type(cls: type[Aggregate], *, may_import: bool = True) -> str:
    """For current state, snapshots, claims, indexes and timers.

    Guards, roles, effects and targets are not in it: the log holds what they decided. A class is
    walked again only if something that the last walk read has changed.
    """
    if is_built_in(cls):
        return digest(cls.__stored_name__, cls.__revision__)
    taken = _taken.get(cls)
    if taken is None or (may_import and taken.lacks_modules) or any(map(_has_moved, taken.reads)):
        lifecycle, policy = cls.lifecycle, cls.lifecycle.snapshots
        lookups = [(name, name in lifecycle.claims, f) for name, f in lifecycle.lookups.items()]
        timers = [
            (t.name, lifecycle.terminal if t.from_any else sorted(t.sources), t.after, t.every)
            for t in sorted(lifecycle.timed, key=lambda t: (t.name, sorted(t.sources)))
        ]
        at_states = lifecycle.terminal if policy.terminal else None
        snapshots = policy.every, policy.events, policy.micros, policy.spares_large, at_states
        walk = _Walk(Application([cls, *lifecycle.events]), ["apply"], may_import=may_import)
        walk.read(cls, "lifecycle")
        walk.read(cls, "__revision__")
        _taken[cls] = taken = walk.take(
            [_state(cls), cls.__scoped__, sorted(lookups), timers, snapshots]
        )
    return taken.fingerprint


def of_projection(projection: Any, types: Mapping[str, type[Aggregate]]) -> str:
    """For the rows of a `Projection`, whose `types` are given by their names in the store."""
    events = [event for cls in types.values() for event in cls.lifecycle.events]
    read = _state if projection.needs_state else _log
    sources = [(name, bool(cls.__scoped__), read(cls)) for name, cls in sorted(types.items())]
    indexes = sorted((each,) if isinstance(each, str) else (*each,) for each in projection.indexes)
    roots = [type(projection), projection.row, *types.values(), *events]
    entry_points = ["keys", "fold", "apply"] if projection.needs_state else ["keys", "fold"]
    walk = _Walk(Application(roots), entry_points)
    return walk.take([projection, projection.version, projection.row, indexes, sources]).fingerprint


def is_built_in(cls: type) -> bool:
    """One of these goes by its revision alone, so that tidying it rebuilds no store."""
    return cls.__module__.startswith("erstwhile.domain.")


def _log(cls: type[Aggregate]) -> object:
    """How a type's events are read."""
    if is_built_in(cls):
        return cls.__revision__
    events = {
        event.__stored_name__: (event, set(event.__aliases__), sorted(event.__upcasters__.items()))
        for event in cls.lifecycle.events
    }
    return sorted(events.items()), sorted(cls.lifecycle.aliases.items())


def _state(cls: type[Aggregate]) -> object:
    """How a type's events are read and applied. A built-in base goes by its revision."""
    built_in = [base for base in cls.__mro__ if issubclass(base, Aggregate) and is_built_in(base)]
    return cls, cls.__revision__, [base.__revision__ for base in built_in], _log(cls)


class _Read(NamedTuple):
    """What a walk found in a variable, or as an object's `_NAMES` or a collection's `_ITEMS`."""

    holder: Any
    name: str
    found: list[Any]


class _Taken(NamedTuple):
    fingerprint: str
    reads: list[_Read]
    lacks_modules: bool


_taken: dict[type, _Taken] = {}
# What a derivation itself changes, such as a cache, counts as it was when it was first met.
_at_first: dict[tuple[int, str], _Read] = {}


class _Walk:
    """The application's functions, classes and objects are numbered, which ends cycles.

    Bytecode does not say what class a variable has. So a member of a class, an object or a module
    counts if any code or text that is reached has its name. Nothing here uses `isinstance` on a
    value, since that would wake a lazy object.
    """

    def __init__(
        self, app: Application, names: Iterable[str], *, may_import: bool = True, nesting: int = 0
    ) -> None:
        self._app, self._may_import, self._nesting = app, may_import, nesting
        self._names, self._assigned = {*names, *_ALWAYS_NAMED}, set[str]()
        self._looked_into, self._used_whole = set[str](), set[str]()
        self._reaches_any_name = self._lacks_modules = False
        self._things: list[Any] = []
        # Each value is kept beside its description, so that no other gets its id.
        self._described: dict[int, tuple[Any, str]] = {}
        self._open: set[int] = set()
        self._orders: list[tuple[str, list[str]]] = []
        self._libraries: dict[str, object] = {}
        self._reads: dict[tuple[int, str], _Read] = {}
        self._changes_to_self: list[tuple[FunctionType, Reference]] = []

    def take(self, root: object) -> _Taken:
        """Walk from `root` until nothing new is met. Each member may name more members."""
        described, entries = self._describe(root), list[object]()
        members: dict[tuple[int, str], object] = {}
        known = None
        while known != (known := (len(self._things), len(members), len(self._names))):
            while len(entries) < len(self._things):
                entries.append(self._entry(self._things[len(entries)]))
            for number, thing in enumerate(list(self._things)):
                for name, value in self._members(thing):
                    if (number, name) not in members:
                        members[number, name] = self._variable(name, value)
        self._note_changes_to_self()
        # A dict that is only looked into has no order, which may be that of imports or of hashes.
        unordered = self._looked_into - self._used_whole
        orders = [order for name, order in self._orders if name not in unordered]
        classes = [thing for thing in self._things if issubclass(type(thing), type)]
        kinship = [[other in cls.__mro__ for other in classes] for cls in classes]
        parts = described, entries, sorted(members.items()), orders, kinship
        return _Taken(
            digest(*parts, sorted(self._libraries.items())),
            list(self._reads.values()),
            self._lacks_modules,
        )

    def read(self, holder: object, name: str) -> list[Any]:
        """Look at something that may change, and remember what it was."""
        self._reads[id(holder), name] = read = _Read(holder, name, _look(holder, name))
        return read.found

    # Values

    def _describe(self, value: Any) -> str:
        kind = type(value)
        if kind is str:
            self._names.update(re.findall(r"\w+", value))  # as in "{0.rate}"
            return ascii(self._app.relative(value))
        if kind is int:
            return hex(value)
        if kind in _SCALARS or value is _MISSING:
            return "missing" if value is _MISSING else ascii(value)
        if id(value) not in self._described:
            if self._has_members(value) or id(value) in self._open or len(self._open) > _DEEPEST:
                self._described[id(value)] = value, f"#{len(self._things)}"
                self._things.append(value)
            else:  # In place, since equal values may or may not be one object.
                self._open.add(id(value))
                self._described.setdefault(id(value), (value, digest(self._entry(value))))
                self._open.remove(id(value))
        _, description = self._described[id(value)]
        return description

    def _each(self, values: Iterable[object]) -> list[str]:
        return [self._describe(value) for value in values]

    def _variable(self, name: str, value: Any) -> object:
        """A dict's order is set aside, until it is known how the code uses that name."""
        if type(value) is not dict:
            return self._describe(value)
        table = dict(_pairs(self.read(value, _ITEMS)))
        described = [self._each([key, table[key]]) for key in self._in_order(table)]
        self._orders.append((name, self._each(table)))
        return digest(described)

    def _entry(self, thing: Any) -> object:
        kind = type(thing)
        if issubclass(kind, type):
            return self._class(thing)
        if issubclass(kind, ModuleType):
            return self._app.owns(thing) or (self._library(thing), thing.__name__)
        if kind is FunctionType:
            return (self._function if self._app.owns(thing) else self._library_function)(thing)
        if _is_settings(thing) or issubclass(kind, _WITHOUT_A_VALUE) or thing is sys.modules:
            return None
        return self._describe(kind), self._each(self._inside(thing))

    def _inside(self, thing: Any) -> Iterable[object]:
        """What an object holds, other than its members."""
        kind = type(thing)
        if issubclass(kind, Enum):
            return thing.name, thing.value
        if issubclass(kind, set | frozenset):
            return self._in_order(self.read(thing, _ITEMS))
        if issubclass(kind, defaultdict):
            return thing.default_factory, self._without_reads(thing)
        if issubclass(kind, _COLLECTIONS):
            return thing.maxlen if kind is deque else None, *self.read(thing, _ITEMS)
        if issubclass(kind, BaseModel):
            self._names.update(thing.__pydantic_fields__, thing.__pydantic_extra__ or ())
            return []
        if issubclass(kind, PurePath):
            return [str(thing)]
        if kind is Lifecycle:  # Its guards, roles and effects still do not count.
            moves = [(t.name, set(t.sources), t.from_any, t.to, t.after) for t in thing.transitions]
            return moves, thing.terminal
        if kind is TypeAdapter:
            return [self._schema(thing.core_schema, {}, {})]
        for wrapper, names in _WRAPPERS.items():
            if issubclass(kind, wrapper):
                return [getattr(thing, name) for name in names]
        if kind is SimpleNamespace:
            return []
        return self._inside_a_librarys(thing)

    def _inside_a_librarys(self, thing: Any) -> Iterable[object]:
        kind = type(thing)
        bases: list[Any] = [base for base in kind.__mro__ if not self._app.owns(base)]
        if any("__eq__" in vars(base) or "__reduce__" in vars(base) for base in bases[:-1]):
            if hasattr(kind, "cache_info"):
                return [thing.__wrapped__]
            with suppress(Exception):  # Not everything can be pickled.
                reduce: Any = copyreg.dispatch_table.get(kind, methodcaller("__reduce_ex__", 4))
                parts: list[Any] = [
                    *reduce(thing),
                    self._library(thing) if isroutine(thing) else "",
                ]
                return [list(x) if issubclass(type(x), Iterator) else x for x in parts]
        if self._app.owns(kind):
            if not _PLAIN_BASES.issuperset(map(package_of, bases)):
                self._names.update(_public(_attributes(thing)))
            return []
        if issubclass(kind, Mapping | MappingView):
            return [*thing.items()] if issubclass(kind, Mapping) else [*thing]
        if hasattr(kind, "hexdigest") and thing.digest_size:  # a hash that has been given a key
            return [thing.hexdigest()]
        held = _attributes(thing)
        if callable(thing) and not any(held.values()):  # as `cmp_to_key` gives
            return [each for each in gc.get_referents(thing) if type(each) is FunctionType]
        # A client, say, goes by what it shows and what it was given, and not by its workings.
        given = getattr(getattr(kind.__init__, "__code__", None), "co_varnames", ())
        shown = {*_public(held), *(name for name in held if name.strip("_") in given)}
        return [
            (name, *self.read(thing, name))
            for name, value in sorted(held.items())
            if self._has_members(value) or (name in shown and not _is_workings(value))
        ]

    def _without_reads(self, table: defaultdict[Any, Any]) -> list[Any]:
        """Reading a defaultdict adds items to it."""
        first = _at_first.setdefault((id(table), _KEYS), _Read(table, _KEYS, list(table)))
        keys, make = set(first.found), table.default_factory or object
        pairs = _pairs(self.read(table, _ITEMS))
        return [(key, value) for key, value in pairs if key in keys or repr(value) != repr(make())]

    def _in_order(self, values: Iterable[Any]) -> list[Any]:
        """In an order that owes nothing to hashes, addresses or imports."""

        def key(value: Any) -> str:
            kind = type(value)
            if kind in (str, int, *_SCALARS):
                return self._describe(value)
            if issubclass(kind, type):
                return f"{value.__qualname__} {value.__module__}"
            if issubclass(kind, Enum):
                return f"{key(kind)} {value.name}"
            if kind in (tuple, frozenset):
                return str([*map(key, value)] if kind is tuple else sorted(map(key, value)))
            if self._nesting > 1:  # A set can lead back to itself.
                return ""
            walk = _Walk(self._app, _attributes(value), may_import=False, nesting=self._nesting + 1)
            return walk.take(value).fingerprint

        return sorted(values, key=key)

    # Classes, and the members of anything

    def _class(self, cls: Any) -> object:
        parts: list[object] = []
        if issubclass(cls, BaseModel) and cls is not BaseModel:
            cls.model_rebuild(raise_errors=False)
            [schema] = self.read(cls, "__pydantic_core_schema__")
            schema = self._schema(schema, {}, {}) if cls.__pydantic_complete__ else None
            parts += schema, cls.__private_attributes__
        if not self._app.owns(cls):
            return self._library(cls), cls.__qualname__, self._each(parts)
        if issubclass(cls, Enum):
            parts.append(list(cls.__members__.items()))
        self._names.update(self._called_unnamed(cls))
        libraries = [base for base in cls.__mro__ if not self._app.owns(base)]
        # Any other class's name may show in a `repr` that is stored.
        name = "" if issubclass(cls, Aggregate | Event) else cls.__name__
        return name, self._each([*parts, type(cls), libraries, getattr(cls, "model_config", None)])

    def _called_unnamed(self, cls: type) -> Iterator[str]:
        """The members that Python or a library may use, though the application never names them."""
        own = [base for base in cls.__mro__ if self._app.owns(base)]
        others = [base for base in cls.__mro__ if base not in own]
        is_plain = _PLAIN_BASES.issuperset(map(package_of, others))
        overridden = {name for b in others if package_of(b) != "erstwhile" for name in vars(b)}
        for name, member in [each for base in own for each in vars(base).items()]:
            is_code = callable(member) or isroutine(member) or type(member) is property
            if is_code if _is_special(name) or name in overridden else not is_plain:
                yield name

    def _schema(self, node: Any, definitions: dict[str, Any], met: dict[str, int]) -> str:
        """pydantic's own account of how values are read and written, at every depth."""
        if type(node) in (list, tuple):
            return digest([self._schema(each, definitions, met) for each in node])
        if type(node) is not dict:
            return self._describe(node)
        if type(node.get("type")) is not str:  # the fields, or the choices of a union
            return digest([self._schema(item, definitions, met) for item in node.items()])
        if node["type"] == "definitions":
            definitions |= {each["ref"]: each for each in node["definitions"]}
            return self._schema(node["schema"], definitions, met)
        # A reference holds an address, and pydantic may or may not write out what it refers to.
        reference = node.get("schema_ref", node.get("ref"))
        if reference in met:
            return digest(met[reference], self._schema(node.get("serialization"), definitions, met))
        if reference is not None:
            met[reference] = len(met)
            node = node | definitions.get(reference, {}) | _without(node, "type")
        described = []
        for key, inside in sorted(_without(node, *_LABELS_IN_SCHEMAS).items()):
            if key in ("default", "expected", "config"):
                value = _without(inside, "title") if key == "config" else inside
                described.append((key, self._describe(set(value) if key == "expected" else value)))
            elif key == "type":
                described.append((key, inside))
            else:
                described.append((key, self._schema(inside, definitions, met)))
        return digest(described)

    def _has_members(self, thing: object) -> bool:
        kind = type(thing)
        if issubclass(kind, type | ModuleType | FunctionType):
            return self._app.owns(thing)
        is_namespace = issubclass(kind, SimpleNamespace | BaseModel) or _is_settings(thing)
        return is_namespace or self._app.owns(kind)

    def _members(self, thing: Any) -> Iterator[tuple[str, object]]:
        """Those that count so far."""
        if not self._has_members(thing):
            return
        is_class = issubclass(type(thing), type)
        holders = list(filter(self._app.owns, thing.__mro__)) if is_class else [thing]
        held = [(holder, self.read(holder, _NAMES)) for holder in holders]
        names = [*{name for _, names in held for name in names}]
        if _is_settings(thing):
            # Only by name, or by a part as in f"RATE_{x}", since much here differs by process.
            parts = tuple(n for n in self._names if len(n) > 2 and "_" in (n[0], n[-1]))
            names = [
                n for n in names if n in self._names or n.startswith(parts) or n.endswith(parts)
            ]
        elif self._reaches_any_name:
            names = [
                n for n in names if n in self._names or (n.isidentifier() and not _is_special(n))
            ]
        else:
            names = [n for n in names if n in self._names or (is_class and n in self._assigned)]
        for name in sorted(name for name in names if not name.startswith(_MACHINERY)):
            # What is overridden counts too, since `super()` may reach it.
            value, *hidden = [
                x for holder, has in held if name in has for x in self.read(holder, name)
            ]
            # A submodule turns up in its package whenever anyone imports it.
            is_stray = issubclass(type(value), ModuleType) and name not in self._names
            if value is not _MISSING and not is_stray:
                yield name, (value, *hidden) if hidden else value
        if is_class and not self._names.isdisjoint(("__name__", "__qualname__")):
            yield "__name__", thing.__name__
        if is_class and "__subclasses__" in self._names:
            yield "__subclasses__", set(self.read(thing, _ITEMS))
        if is_class and "model_fields" in self._names and issubclass(thing, BaseModel):
            fields = thing.model_fields.values()
            yield (
                "model_fields",
                [(f.title, f.description, f.examples, f.json_schema_extra) for f in fields],
            )

    # Code

    def _function(self, function: FunctionType) -> object:
        reading = reading_of(function.__code__)
        self._names |= reading.attributes
        self._assigned |= reading.assigned
        self._looked_into |= reading.looked_into
        self._used_whole |= reading.used_whole
        self._reaches_any_name |= reading.reaches_any_name
        used = [self._reference(function, each) for each in dict.fromkeys(reading.references)]
        if {"globals", "eval"} & (
            reading.used_whole | reading.looked_into
        ) or "modules" in reading.attributes:
            used.append(self._describe(sys.modules.get(module_of(function))))
        values = self._each([*reading.constants, function.__defaults__, function.__kwdefaults__])
        return function.__name__, digest(reading.outline), values, used

    def _reference(self, function: FunctionType, reference: Reference) -> object:
        """`settings.RATE` stands for that one value, and not for all of `settings`."""
        source, path, use = reference
        holder: Any
        if isinstance(source, Import):
            holder = self._import(function, source)
        elif source == "global":
            holder = function.__globals__
            if path[0] == "__name__":  # It depends on how the program was started.
                return None
        elif source == "cell":
            holder = (function.__closure__ or ())[function.__code__.co_freevars.index(path[0])]
            path = ("cell_contents", *path[1:])
        else:
            if use in ("assigned", "filled") and path[0] in ("self", "cls"):
                self._changes_to_self.append((function, reference))
            holder, path = _defaults(function).get(path[0], _MISSING), path[1:]
        if use in ("assigned", "filled") and function.__name__ not in _CONSTRUCTORS:
            _keep_as_it_is(holder, path, use)
        name, value = "", holder
        for step, attribute in enumerate(path):
            is_variable = step == 0 and source in ("global", "cell")
            if not (is_variable or self._holds(value, attribute)):
                break
            [value] = self.read(value, attribute)
            name = reference.path[0] if is_variable else attribute
        if use == "searched" and _is_settings(value):
            self._names.update(self.read(value, _NAMES))
        return self._variable(name, value)

    def _holds(self, thing: Any, name: str) -> bool:
        """Whether an attribute is a plain value, which needs nothing else of its object."""
        if issubclass(type(thing), ModuleType):
            is_readable = (
                name in self.read(thing, _NAMES)
                if self._app.owns(thing)
                else self._library(thing) != "sys"
            )
            return is_readable
        if _is_settings(thing):
            return name.isupper()
        if not self._has_members(thing):
            return False
        [value] = self.read(thing, name)
        is_method = issubclass(type(thing), type) and hasattr(type(value), "__get__")
        return value is not _MISSING and not is_method

    def _import(self, function: FunctionType, wanted: Import) -> object:
        if not self._may_import:
            self._lacks_modules = True
            return _MISSING
        try:
            return __import__(
                wanted.module, function.__globals__, {}, wanted.names or (), wanted.level
            )
        except Exception:  # The function may never come to that line, or may catch the error.
            self._lacks_modules = True
            return _MISSING

    def _note_changes_to_self(self) -> None:
        for method, (_, path, use) in self._changes_to_self:
            *_, owner, name = ["", *method.__qualname__.split(".")]
            for thing in self._things if name in self._names - _CONSTRUCTORS else ():
                cls = thing if issubclass(type(thing), type) else type(thing)
                if any(base.__name__ == owner for base in cls.__mro__):
                    _keep_as_it_is(thing, path[1:], use)

    def _library_function(self, function: FunctionType) -> object:
        """It goes by its name, and by what it wraps or was given."""
        held = vars(function)
        if module_of(function) == "functools" and "registry" in held:
            return self._describe(set(held["registry"].items()))
        cells = [
            value for cell in function.__closure__ or () for value in _look(cell, "cell_contents")
        ]
        inside = [
            held.get("__wrapped__"),
            *(each for each in cells if self._has_members(each) or not _is_workings(each)),
        ]
        if function is os.getenv:
            inside.append(os.environ)
        return self._library(function), function.__qualname__, self._each(inside)

    def _library(self, thing: object) -> str:
        """The name of its package, which then counts as a whole."""
        package = package_of(thing)
        if package not in self._libraries:
            self._libraries[package] = None
            if package == "django":
                read = [self.read(_django_settings(), name) for name in _READ_BY_DJANGO]
                self._libraries[package] = sys.modules[package].__version__, self._each(read)
            elif package not in KNOWN_BY_NAME:
                files = packages.installed(package)
                self._names |= files.names
                settings = [_django_settings()] if files.uses_django else []
                self._libraries[package] = files.digests, self._each(settings)
        return package


def _look(holder: Any, name: str) -> list[Any]:
    if first := _at_first.get((id(holder), name)):
        return first.found
    kind = type(holder)
    if name == _ITEMS:
        if issubclass(kind, dict):
            return [each for item in list(dict.items(holder)) for each in item]
        base: Any = next((each for each in _COLLECTIONS if issubclass(kind, each)), None)
        return list(base.__iter__(holder)) if base else type.__subclasses__(holder)
    if name == _NAMES:
        return list(_attributes(holder))
    if kind is dict or holder is os.environ:
        return [holder.get(name, _MISSING)]
    if issubclass(kind, type):
        return [next((vars(b)[name] for b in holder.__mro__ if name in vars(b)), _MISSING)]
    if kind is CellType or issubclass(kind, ModuleType) or _is_settings(holder):
        with suppress(Exception):  # The cell is empty, or Django is not set up.
            return [getattr(holder, name)]
        return [_MISSING]
    return [_attributes(holder).get(name, _MISSING)]


def _has_moved(read: _Read) -> bool:
    now = _look(read.holder, read.name)
    return len(now) != len(read.found) or not all(map(is_, now, read.found))


def _keep_as_it_is(holder: object, path: tuple[str, ...], use: str) -> None:
    """From now on, a walk sees a variable that is assigned, or a collection, as it is now."""
    *way, name = path if use == "assigned" else (*path, _ITEMS)
    for attribute in way:
        [holder] = _look(holder, attribute)
    if holder is not _MISSING and (name != _ITEMS or issubclass(type(holder), _COLLECTIONS)):
        _at_first[id(holder), name] = _Read(holder, name, _look(holder, name))


def _attributes(thing: Any) -> dict[str, Any]:
    """What an object holds itself, other than what a cached property has left there."""
    kind = type(thing)
    if issubclass(kind, type | ModuleType | FunctionType):
        return dict(vars(thing))
    if thing is os.environ:
        return dict(os.environ)
    held: dict[str, Any] = {}
    with suppress(Exception):  # It has slots, or Django is not set up.
        if _is_settings(thing):
            return dict.fromkeys(filter(str.isupper, dir(thing)))
        held |= object.__getattribute__(thing, "__dict__")
    if issubclass(kind, BaseModel):
        held |= (thing.__pydantic_extra__ or {}) | (thing.__pydantic_private__ or {})
    for name, member in [each for base in kind.__mro__[:-1] for each in vars(base).items()]:
        if type(member).__name__ == "cached_property":  # Libraries have their own.
            held.pop(name, None)
        elif type(member) is MemberDescriptorType and not _is_special(name):
            with suppress(AttributeError):
                held[name] = member.__get__(thing)
    return held


def _defaults(function: FunctionType) -> dict[str, Any]:
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    last = zip(reversed(names), reversed(function.__defaults__ or ()), strict=False)
    return dict(last) | (function.__kwdefaults__ or {})


def _django_settings() -> object:
    return getattr(sys.modules.get("django.conf"), "settings", _MISSING)


def _is_settings(thing: object) -> bool:
    return thing is os.environ or (thing is not _MISSING and thing is _django_settings())


def _is_workings(value: object) -> bool:
    """Whether it is such as a pool, a lock or a cache, and neither a value nor code."""
    kind: Any = type(value)
    if issubclass(kind, Mapping):
        return not issubclass(kind, dict)
    has_no_value = kind.__eq__ is object.__eq__ and kind.__reduce__ is object.__reduce__
    return has_no_value and not (callable(value) or value is None or issubclass(kind, Enum))


def _is_special(name: str) -> bool:
    return name.startswith("_") and name.endswith("_")


def _public(names: Iterable[str]) -> list[str]:
    return [name for name in names if not name.startswith("_")]


def _pairs(items: list[Any]) -> Iterator[tuple[Any, Any]]:
    return zip(items[::2], items[1::2], strict=True)


def _without(node: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key not in keys}
