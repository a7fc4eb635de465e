"""Tells the application's own code from that of Python and of libraries."""

import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from types import FunctionType, ModuleType

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))


class Ownership:
    """The packages of `roots` are the application's wherever they are installed.

    A library is known by its name alone, or each upgrade of one would rebuild every store.
    """

    def __init__(self, roots: Iterable[object]) -> None:
        self._packages = {package_of(root) for root in roots} - set(sys.stdlib_module_names)
        self._packages -= {"pydantic", "pydantic_core"}

    def is_own(self, thing: object) -> bool:
        """Whether a function, a class or a module belongs to the application."""
        module = _module_name(thing)
        if package_of(thing) == "erstwhile":
            return module.startswith("erstwhile.demo")
        if package_of(thing) in self._packages:
            return True
        file = getattr(sys.modules.get(module), "__file__", None)
        if file is None:
            return package_of(thing) not in sys.stdlib_module_names
        path = Path(file)
        return _LIBRARY_FOLDERS.isdisjoint(path.parts) and _STANDARD_LIBRARY not in path.parents


def package_of(thing: object) -> str:
    """The top-level package that defines something."""
    package, _, _ = _module_name(thing).partition(".")
    return package


def _module_name(thing: object) -> str:
    if isinstance(thing, ModuleType):
        return thing.__name__
    if isinstance(thing, FunctionType):
        # Not `__module__`, which a decorator copies from the function that it wraps.
        return str(thing.__globals__.get("__name__", "__main__"))
    return getattr(thing, "__module__", None) or "builtins"
