"""Describes what belongs to Python or to a library: by its name, and by what it was given."""

import dataclasses
import gc
import inspect
import re
from collections.abc import Callable
from datetime import date, time, timedelta, timezone
from decimal import Context, Decimal
from fractions import Fraction
from json import JSONEncoder
from pathlib import PurePath
from string import Template
from struct import Struct
from textwrap import TextWrapper
from types import FunctionType, ModuleType
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from pydantic import Secret, SecretBytes, SecretStr, TypeAdapter

from erstwhile.infrastructure.codec.fingerprint.objects import (
    attributes_of,
    outer_variable,
    unwrapped,
    without_addresses,
)
from erstwhile.infrastructure.codec.fingerprint.ownership import Ownership, package_of

# Whatever a subclass may say of itself, these are the methods that show the value.
_SHOWN_BY: dict[type, Callable[[Any], str]] = {
    str: str.__repr__,
    bytes: bytes.__repr__,
    int: int.__repr__,
    float: float.__repr__,
    Decimal: Decimal.__str__,
    Fraction: Fraction.__str__,
    UUID: UUID.__str__,
    PurePath: PurePath.__str__,
    timedelta: timedelta.__str__,
    ZoneInfo: ZoneInfo.__str__,
}
_SETTINGS: dict[type, tuple[str, ...]] = {
    re.Pattern: ("pattern", "flags"),
    Template: ("template",),
    Struct: ("format",),
    TypeAdapter: ("_type", "_config"),
    JSONEncoder: (
        "skipkeys",
        "ensure_ascii",
        "sort_keys",
        "indent",
        "item_separator",
        "key_separator",
    ),
    TextWrapper: ("width", "initial_indent", "subsequent_indent", "max_lines", "placeholder"),
    BaseException: ("args",),
    dataclasses.InitVar: ("type",),
}


class Libraries:
    """`met` has the dotted names of the functions, classes and modules that were described."""

    def __init__(self, describe: Callable[[object], object], ownership: Ownership) -> None:
        self._describe, self._ownership = describe, ownership
        self.met: set[str] = set()

    def named(self, package: str, name: str) -> str:
        """Things move between `_decimal` and `decimal`, or `typing_extensions` and `typing`."""
        package = package.lstrip("_").replace("typing_extensions", "typing")
        self.met.add(dotted := f"{package}.{name}")
        return dotted

    def note_attributes(self, holder: object, attributes: list[str]) -> None:
        """Remember `time.time`, when only the module `time` is described."""
        is_namespace = isinstance(holder, type | ModuleType)
        if attributes and is_namespace and not self._ownership.is_own(holder):
            self.named(package_of(holder), attributes[-1])

    def of_routine(self, routine: Any) -> object:
        """A function, with the application's code that it wraps or the object it is bound to."""
        wrapped = getattr(routine, "__dict__", {}).get("__wrapped__")
        if wrapped is not None and self._is_own_code(inspect.unwrap(routine)):
            if hasattr(routine, "cache_info"):
                return self._describe(wrapped)
            return package_of(routine), self._describe(wrapped)
        inside: list[object] = []
        if isinstance(routine, FunctionType):
            closure = [outer_variable(routine, name) for name in routine.__code__.co_freevars]
            inside = [each.value for each in closure if self._is_own_code(each.value)]
        elif not isinstance(owner := getattr(routine, "__self__", None), ModuleType | None):
            inside = [owner]
        name = self.named(package_of(routine), getattr(routine, "__name__", ""))
        return name, [self._describe(each) for each in inside]

    def value_of(self, thing: Any) -> object:
        """What an instance of a library's class stands for. A logger or a lock has no value."""
        for cls, show in _SHOWN_BY.items():
            if isinstance(thing, cls):
                return show(thing)
        for cls, names in _SETTINGS.items():
            if isinstance(thing, cls):
                return [self._describe(getattr(thing, name, None)) for name in names]
        if isinstance(thing, date | time):
            return thing.isoformat(), self._describe(getattr(thing, "tzinfo", None))
        if isinstance(thing, timezone):
            return str(thing.utcoffset(None)), thing.tzname(None)
        if isinstance(thing, Context):
            traps = sorted(signal.__name__ for signal, is_set in thing.traps.items() if is_set)
            return thing.prec, thing.rounding, thing.Emin, thing.Emax, traps
        if isinstance(thing, Secret | SecretStr | SecretBytes):
            return self._describe(thing.get_secret_value())
        return None if self._ownership.is_own(type(thing)) else self._of_unknown_kind(thing)

    def _of_unknown_kind(self, thing: Any) -> object:
        cls: Any = type(thing)
        if hasattr(cls, "tolist"):  # The `repr` of a long array leaves out its middle.
            return self._describe(thing.tolist())
        if hasattr(cls, "hexdigest") and thing.digest_size:  # A hash that has been given a key.
            return thing.hexdigest()
        held = attributes_of(thing)
        inside = [held[name] for name in sorted(held)]
        if callable(thing) and not hasattr(thing, "__dict__"):  # as `cmp_to_key` gives
            inside = gc.get_referents(thing)
        if own := list(filter(self._is_own_code, inside)):
            return [self._describe(each) for each in own]
        is_a_value = cls.__eq__ is not object.__eq__ and cls.__repr__ is not object.__repr__
        return without_addresses(thing) if is_a_value else None

    def _is_own_code(self, value: object) -> bool:
        return any(map(self._ownership.is_own_function, unwrapped(value) or [value]))
