"""Follows some functions and classes to everything that they use, and describes it all."""

import inspect
import sys
from abc import ABC
from collections import UserList, defaultdict, deque
from collections.abc import Iterable, Mapping, MappingView
from enum import Enum
from functools import partial, partialmethod
from operator import attrgetter, itemgetter, methodcaller
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, Generic, TypeVar, get_origin

from pydantic import BaseModel

from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.infrastructure.codec.fingerprint.digests import digest
from erstwhile.infrastructure.codec.fingerprint.functions import Functions
from erstwhile.infrastructure.codec.fingerprint.libraries import Libraries
from erstwhile.infrastructure.codec.fingerprint.members import Members
from erstwhile.infrastructure.codec.fingerprint.objects import (
    attributes_of,
    in_order,
    unwrapped,
)
from erstwhile.infrastructure.codec.fingerprint.ownership import Ownership, package_of
from erstwhile.infrastructure.codec.fingerprint.schemas import code_in
from erstwhile.infrastructure.codec.fingerprint.shapes import Shapes, field_names, is_alias
from erstwhile.infrastructure.codec.fingerprint.state import Call
from erstwhile.infrastructure.codec.fingerprint.syntax import literal

_SCALARS = {type(None), type(...), bool, int, float, complex, bytes, range}
_COLLECTIONS = (Mapping, MappingView, list, tuple, set, frozenset, deque, UserList)
_DEEPEST = 30
_KNOWN_BY_NAME = {*sys.stdlib_module_names, "pydantic", "pydantic_core", "annotated_types"}
# What a class or a function says of itself counts only if some code reads it.
_LABELS = ("__name__", "__qualname__", "__module__")
_SHOW_THE_ORDER_OF_FIELDS = {"model_dump", "model_dump_json", "model_fields", "__dict__", "data"}


class Description:
    """The application's functions, classes and objects are numbered as they are met.

    That ends cycles, and keeps their names out. `roots` say which packages are the application's,
    and `entry_points` are what the engine calls.
    """

    def __init__(self, roots: Iterable[object], entry_points: Iterable[Call]) -> None:
        self._ownership = ownership = Ownership(roots)
        self.libraries = Libraries(self.of, ownership)
        self._functions = Functions(self.of, ownership, self.libraries, list(entry_points))
        self.names, self.state = self._functions.names, self._functions.state
        self._shapes = Shapes(self.of)
        self._members = Members(ownership, self.names, self.state)
        self._numbers: dict[int, int] = {}
        self._things: list[Any] = []
        self._entries: list[object] = []
        self._member_entries: dict[tuple[int, str], object] = {}
        # Each collection is kept beside its digest, so that no other object gets its id.
        self._collections: dict[int, tuple[object, str]] = {}
        self._open_collections: set[int] = set()

    def of(self, value: Any) -> object:
        """Any value. What has a number is described by `finish`."""
        if type(value) is str:
            self.names.add_template(value)
            return ascii(value)
        if type(value) in _SCALARS:
            return literal(value)
        if id(value) in self.state.filled:
            return "state"
        if get_origin(value) is not None and not isinstance(value, type):
            return self._shapes.annotation(value)
        if isinstance(value, type | ModuleType | FunctionType):
            if self._ownership.is_own(value):
                return self._number(value)
        elif self._ownership.is_own(type(value)):
            return self._number(value)
        return self._foreign(value)

    def finish(self) -> object:
        """All that has been met, and all that it leads to."""
        self._settle()
        unseen = self._only_in_schemas()
        self._settle()
        members = sorted(self._member_entries.items())
        facts = [self._facts(thing) for thing in self._things]
        return self._entries, members, unseen, facts, self._functions.keywords()

    def shape(self, cls: type) -> object:
        """A class's fields, with their defaults and validators."""
        return self._shapes.of_class(cls)

    def _settle(self) -> None:
        """Each member may name more members, of any class that has been met."""
        has_grown = True
        while has_grown:
            has_grown = False
            while len(self._entries) < len(self._things):
                self._entries.append(self._entry(self._things[len(self._entries)]))
            for number, thing in enumerate(list(self._things)):
                for name, member in sorted(self._members.of(thing).items()):
                    if (number, name) not in self._member_entries:
                        self._member_entries[number, name] = self._member(name, member)
                        has_grown = True

    def _number(self, thing: object) -> str:
        if id(thing) not in self._numbers:
            self._numbers[id(thing)] = len(self._things)
            self._things.append(thing)
        return f"#{self._numbers[id(thing)]}"

    def _foreign(self, value: Any) -> object:
        """A value whose class is Python's or a library's."""
        if isinstance(value, type):
            name = self.libraries.named(package_of(value), value.__name__)
            has_fields = package_of(value) not in _KNOWN_BY_NAME and field_names(value)
            return (name, self._number(value)) if has_fields else name
        if isinstance(value, ModuleType):
            return self.libraries.named(value.__name__, "")
        if package_of(type(value)).startswith("typing") and hasattr(value, "_name"):
            return self.libraries.named("typing", value._name)  # such as `Required`
        if isinstance(value, Enum):
            return self.of(type(value)), self.of(value.value)
        if isinstance(value, _COLLECTIONS):
            return self._collection(value)
        if isinstance(value, attrgetter | itemgetter | methodcaller):
            self.names.read.update(repr(value).replace(".", "'").split("'"))
            return self.of(value.__reduce__())
        if (inside := unwrapped(value)) is not None:
            if isinstance(value, partial | partialmethod):
                self.names.keywords.update(value.keywords)
            return type(value).__name__, [self.of(each) for each in inside]
        if inspect.isroutine(value) and callable(value):
            return self.libraries.of_routine(value)
        if type(value) in (object, SimpleNamespace, TypeVar, Lifecycle) or is_alias(value):
            return self._number(value)
        return self._collection(value)

    def _collection(self, value: Any) -> str:
        """Described in place, since equal ones may or may not be one object."""
        if id(value) in self._open_collections or len(self._open_collections) > _DEEPEST:
            return self._number(value)
        if id(value) not in self._collections:
            self._open_collections.add(id(value))
            self._collections[id(value)] = value, digest(self._object(value))
            self._open_collections.remove(id(value))
        _, description = self._collections[id(value)]
        return description

    def _entry(self, thing: Any) -> object:
        if isinstance(thing, type):
            return self._class(thing)
        if isinstance(thing, FunctionType):
            return self._functions.of(thing)
        if isinstance(thing, ModuleType):
            return "module"
        if isinstance(thing, TypeVar) or is_alias(thing):
            return self._shapes.of_alias(thing)
        if isinstance(thing, Lifecycle):
            return self._lifecycle(thing)
        return self._object(thing)

    def _object(self, thing: Any) -> object:
        cls = self.of(type(thing))
        if isinstance(thing, Enum):
            return cls, thing.name, self.of(thing.value)
        if isinstance(thing, _COLLECTIONS):
            return cls, [self.of(item) for item in self._items(thing)]
        if isinstance(thing, SimpleNamespace):
            return cls
        if not self._ownership.is_own(type(thing)) and (fields := field_names(type(thing))):
            held = attributes_of(thing)
            return cls, [(name, self.of(held.get(name))) for name in sorted(fields)]
        return cls, self.libraries.value_of(thing)

    def _items(self, collection: Any) -> list[object]:
        cls = type(collection)
        if package_of(cls) == "os":
            return []  # the environment
        if self._ownership.is_own_function(cls.__iter__):
            bases = [base for base in (dict, list, tuple) if isinstance(collection, base)]
            if not bases:
                return []  # Its attributes hold the items.
            cls, *_ = bases
        if isinstance(collection, set | frozenset):
            return in_order(collection)
        if isinstance(collection, Mapping):
            items = [part for item in list(cls.items(collection)) for part in item]
            factory = collection.default_factory if isinstance(collection, defaultdict) else None
            return [factory, *items]
        return list(cls.__iter__(collection))

    def _class(self, cls: type) -> object:
        stored = None
        if issubclass(cls, Event) and cls is not Event:
            upcasters = [self.of(each) for _, each in sorted(cls.__upcasters__.items())]
            stored = cls.__stored_name__, sorted(cls.__aliases__), upcasters
        is_own = self._ownership.is_own
        foreign_bases = dict.fromkeys(
            self.libraries.named(package_of(base), base.__name__)
            for each in filter(is_own, cls.__mro__)
            for base in each.__bases__
            if not is_own(base) and base not in (object, ABC, Generic)
        )
        metaclass = self.of(type(cls)) if is_own(type(cls)) else None
        return stored, list(foreign_bases), metaclass, self.shape(cls)

    def _member(self, name: str, member: object) -> object:
        if name.startswith("__match_args__") and isinstance(member, tuple):
            self.names.read.update(member)
        return self.of(member)

    def _lifecycle(self, lifecycle: Lifecycle) -> object:
        """For code that reads one. Its guards, roles and effects still do not count."""
        transitions = [
            (each.name, each.sources, each.from_any, self.of(each.to), self.of(each.after))
            for each in lifecycle.transitions
        ]
        return transitions, sorted(lifecycle.terminal)

    def _only_in_schemas(self) -> object:
        """What pydantic uses and no annotation leads to, such as a local class named in quotes."""
        models = [each for each in self._things if isinstance(each, type(BaseModel))]
        unseen = {
            (field, kind, used)
            for model in models
            for field, kind, used in code_in(model)
            if id(used) not in self._numbers and self._ownership.is_own(used)
        }
        return [(field, kind, self.of(used)) for field, kind, used in in_order(unseen)]

    def _facts(self, thing: Any) -> object:
        """What can be told only when all else is known."""
        if not isinstance(thing, type | FunctionType):
            return None
        read = self.names.read
        labels = [getattr(thing, label) for label in _LABELS if label in read]
        if isinstance(thing, FunctionType):
            return labels
        bases = [self._numbers[id(base)] for base in thing.__mro__ if id(base) in self._numbers]
        shows_order = issubclass(thing, BaseModel) and read & _SHOW_THE_ORDER_OF_FIELDS
        return labels, bases, field_names(thing) if shows_order else None
