"""Which methods, properties, constants and attributes of a class or an object count.

The source does not say what class a variable has. So a member counts if any described code uses
its name, on whatever object.
"""

import inspect
from collections import Counter
from collections.abc import Iterator
from enum import Enum
from types import FunctionType, MemberDescriptorType, ModuleType, SimpleNamespace
from typing import Any

from pydantic import BaseModel

from erstwhile.infrastructure.codec.fingerprint.objects import (
    Variable,
    as_written,
    attributes_of,
    in_order,
    is_dunder,
    unwrapped,
)
from erstwhile.infrastructure.codec.fingerprint.ownership import Ownership, package_of
from erstwhile.infrastructure.codec.fingerprint.shapes import field_names
from erstwhile.infrastructure.codec.fingerprint.state import Fillable, State
from erstwhile.infrastructure.codec.fingerprint.usage import Names

_MACHINERY = (
    # These have done their work once the class exists.
    *("__init_subclass__", "__annotate", "__new_member__", "_new_member_", "_generate_next_value_"),
    # These differ between versions of Python and of pydantic.
    *("__dict__", "__weakref__", "__pydantic_", "__dataclass_"),
)
_PROSE_OF_FIELDS = {"title", "description", "examples", "json_schema_extra"}
_NEVER_GUESSED = {"lifecycle", "model_config", "_abc_impl", "_is_protocol", "_is_runtime_protocol"}


class Members:
    """`names` grows as more code is described, so the same question may later get more."""

    def __init__(self, ownership: Ownership, names: Names, state: State) -> None:
        self._ownership, self._names, self._state = ownership, names, state

    def of(self, thing: Any) -> dict[str, object]:
        """The members that count so far."""
        if isinstance(thing, type):
            return dict(self._of_class(thing))
        if isinstance(thing, ModuleType):
            return dict(self._of_module(thing))
        if self._ownership.is_own(type(thing)) or isinstance(thing, SimpleNamespace | FunctionType):
            return dict(self._of_object(thing))
        return {}

    def _of_class(self, cls: type) -> Iterator[tuple[str, object]]:
        definitions: Counter[str] = Counter()
        fields = field_names(cls)
        if issubclass(cls, BaseModel) and "model_fields" in self._names.read:
            for name in _PROSE_OF_FIELDS & self._names.read:
                yield f"fields' {name}", [getattr(each, name) for each in cls.model_fields.values()]
        if "__subclasses__" in self._names.read and self._ownership.is_own(cls):
            yield "__subclasses__", in_order(type.__subclasses__(cls))
        for base in filter(self._ownership.is_own, cls.__mro__):
            for stored_as, member in list(vars(base).items()):
                name = as_written(stored_as)
                overrides = definitions[name]
                definitions[name] += 1
                is_hidden = overrides and name == stored_as and not self._names.uses_super
                if is_hidden or name in fields or name.startswith(_MACHINERY):
                    continue
                if self._counts(cls, Variable(base, name, member)):
                    yield f"{name} {overrides}", member

    def _counts(self, cls: type, member: Variable) -> bool:
        _, name, value = member
        if self._is_own_code(value):
            names = self._names
            is_named = name in names.read or name in names.filled or name in names.assigned
            is_setter = isinstance(value, property) and value.fset is not None  # for `setattr`
            return is_named or is_setter or names.any_attribute or self._is_called(cls, name)
        if isinstance(value, MemberDescriptorType) or name in ("__init__", "__new__"):
            return False  # Python has written it, from fields that count anyway.
        if self._state.has(member._replace(holder=cls)):
            return False
        # `self.total += 1` starts from the class's `total`.
        is_start = name in self._names.assigned and not isinstance(value, Fillable)
        is_generated = issubclass(cls, Enum | tuple) and name.startswith("_")
        is_guessable = not (is_generated or name in _NEVER_GUESSED)
        return is_start or name == "__call__" or self._is_read(member, is_guessable)

    def _is_called(self, cls: type, name: str) -> bool:
        """Whether Python or a library calls a method that the application never names."""
        if is_dunder(name) or vars(cls).get("_is_runtime_protocol"):
            return True
        return any(
            name in vars(base) and package_of(base) != "erstwhile"
            for base in cls.__mro__
            if not self._ownership.is_own(base)
        )

    def _is_own_code(self, member: object) -> bool:
        if not (callable(member) or hasattr(type(member), "__get__")):
            return False
        for each in unwrapped(member) or [member]:
            function = inspect.unwrap(each) if inspect.isroutine(each) else each
            if isinstance(function, FunctionType) and _is_generated(function):
                return False
            if self._ownership.is_own_function(each) or self._ownership.is_own_function(function):
                return True
            if callable(each) and self._ownership.is_own(type(each)):
                return True
        return False

    def _of_module(self, module: ModuleType) -> Iterator[tuple[str, object]]:
        for name, value in attributes_of(module).items():
            # Submodules, and classes such as `Box[int]`, turn up in a module as they are used.
            is_guessable = name.isidentifier() and not isinstance(value, ModuleType)
            if name == "__getattr__" or self._is_read(Variable(module, name, value), is_guessable):
                yield name, value

    def _of_object(self, thing: object) -> Iterator[tuple[str, object]]:
        fields = field_names(type(thing))
        for stored_as, value in attributes_of(thing).items():
            attribute = Variable(thing, as_written(stored_as), value)
            is_enums_own = isinstance(thing, Enum) and stored_as.endswith("_")
            if is_enums_own or self._state.has(attribute):
                continue
            # All fields count, since they are compared, shown and stored without being named.
            is_field = stored_as in fields and not isinstance(thing, Enum)
            if is_field or self._is_read(attribute, is_guessable=True):
                yield attribute.name, value

    def _is_read(self, variable: Variable, is_guessable: bool) -> bool:
        names, (_, name, value) = self._names, variable
        if self._state.has(variable):
            return False
        if name in names.read:
            return True
        if name in names.filled:
            return not isinstance(value, Fillable)
        return names.any_attribute and is_guessable and not is_dunder(name)


def _is_generated(function: FunctionType) -> bool:
    """Whether Python wrote a method, as it does for a dataclass or a named tuple."""
    for_a_dataclass = function.__code__.co_qualname.startswith("__create_fn__.")
    return for_a_dataclass or package_of(function).startswith("namedtuple_")
