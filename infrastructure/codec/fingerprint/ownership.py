"""Tells the application's own code from that of Python and of libraries."""

import sys
import sysconfig
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from types import FunctionType, ModuleType

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_WRITTEN_IN_C = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE


class Ownership:
    """The packages of `roots` are the application's wherever they are installed.

    A library is known by its name alone, or each upgrade of one would rebuild every store.
    """

    def __init__(self, roots: Iterable[object]) -> None:
        self._packages = {package_of(root) for root in roots} - set(sys.stdlib_module_names)
        self._packages -= {"pydantic", "pydantic_core"}
        # Each thing is kept beside its answer, so that no other gets its id.
        self._answers: dict[int, tuple[object, bool]] = {}

    def is_own(self, thing: object) -> bool:
        """Whether a function, a class or a module belongs to the application."""
        if id(thing) not in self._answers:
            self._answers[id(thing)] = thing, self._decide(thing)
        _, answer = self._answers[id(thing)]
        return answer

    def _decide(self, thing: object) -> bool:
        module, package = _module_name(thing), package_of(thing)
        if package in self._packages and package != "erstwhile":
            return True
        if isinstance(thing, type) and _is_made_to_order(thing):
            return True
        if package == "erstwhile":
            return module.startswith("erstwhile.demo")
        file = _file_of(module) or _file_of(package)
        return package not in sys.stdlib_module_names if file is None else not _is_installed(file)

    def is_own_function(self, thing: object) -> bool:
        """Whether something is a function, and the application's."""
        return isinstance(thing, FunctionType) and self.is_own(thing)


def package_of(thing: object) -> str:
    """The top-level package that defines something."""
    package, _, _ = _module_name(thing).partition(".")
    return package


def _module_name(thing: object) -> str:
    if isinstance(thing, ModuleType):
        return thing.__name__
    if isinstance(thing, FunctionType):
        # Not `__module__`, which a decorator copies from the function that it wraps.
        return str(thing.__globals__.get("__name__", ""))
    return getattr(thing, "__module__", None) or "builtins"


def _is_made_to_order(cls: type) -> bool:
    """`exec`, `make_dataclass` and `Box[int]` give a class a module that did not define it."""
    if cls.__flags__ & _WRITTEN_IN_C:
        return False
    found: object = sys.modules.get(_module_name(cls))
    for name in cls.__qualname__.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found is None or "[" in cls.__name__


def _file_of(module: str) -> str | None:
    return getattr(sys.modules.get(module), "__file__", None)


@lru_cache(maxsize=1024)
def _is_installed(file: str) -> bool:
    path = Path(file)
    return not _LIBRARY_FOLDERS.isdisjoint(path.parts) or _STANDARD_LIBRARY in path.parents
