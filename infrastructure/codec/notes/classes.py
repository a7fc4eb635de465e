"""Names a class in a note, and finds it again. Nothing is ever imported for a note."""

import sys
from collections import defaultdict, deque
from dataclasses import is_dataclass
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary

from pydantic import BaseModel

_DATA = (
    *(int, float, Decimal, str, bytes, bytearray, date),
    *(tuple, list, deque, set, frozenset, dict, BaseModel),
)
# A class that was defined inside a function cannot be reached through its module.
_MET: WeakValueDictionary[str, type] = WeakValueDictionary()


def name_of(cls: type) -> str:
    """What a note calls a class."""
    name = f"{cls.__module__}:{cls.__qualname__}"
    _MET[name] = cls
    return name


def named(name: str) -> type:
    """The class, which must be one that holds data, or else a ValueError."""
    module, _, path = name.partition(":")
    found: Any = _MET.get(name) or reduce(
        lambda holder, part: getattr(holder, part, None), path.split("."), sys.modules.get(module)
    )
    if isinstance(found, type) and (issubclass(found, _DATA) or is_dataclass(found)):
        return found
    raise ValueError(f"there is no class {name}")


def converted(value: Any, cls: type[Any]) -> Any:
    """An equal value of another class."""
    if isinstance(value, Enum):
        value = value.value
    if issubclass(cls, defaultdict):
        return cls(None, value)
    if issubclass(cls, datetime):
        return cls.combine(value.date(), value.timetz())
    if issubclass(cls, date):
        return cls(value.year, value.month, value.day)
    if hasattr(cls, "_make"):
        return cls._make(value)
    return cls(str(value)) if cls is Decimal and type(value) is float else cls(value)
