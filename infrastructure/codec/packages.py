"""Tells the application's own modules from installed packages, and reads the latter's files."""

import re
import sys
import time
from collections.abc import Iterable
from functools import lru_cache
from hashlib import blake2b
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType, ModuleType
from typing import NamedTuple

KNOWN_BY_NAME = {
    *sys.stdlib_module_names,
    *("erstwhile", "django", "pydantic", "pydantic_core", "annotated_types", "typing_extensions"),
}
"""The packages whose code is never read."""

_STARTED = time.time()
_IMPORT = re.compile(rb"^([ \t]*)(?:from|import) ([A-Za-z_]\w*)", re.MULTILINE)
_NAME = re.compile(rb"""[."']([A-Za-z_]\w*)""")


class Installed(NamedTuple):
    """What a package's files show. `names` are the attributes and texts that they mention."""

    digests: list[tuple[str, str]]
    names: set[str]
    uses_django: bool


def module_of(thing: object) -> str:
    """The name of the module that a function, a class or a module belongs to."""
    if type(thing) is FunctionType:
        # Not `__module__`, which a decorator copies from the function that it wraps.
        return str(thing.__globals__.get("__name__", ""))
    name = "__name__" if issubclass(type(thing), ModuleType) else "__module__"
    return str(getattr(thing, name, None) or "builtins")


def package_of(thing: object) -> str:
    """The top-level package of the same."""
    package, _, _ = module_of(thing).partition(".")
    return package


class Application:
    """All code that pip has not installed, and the packages of `roots` wherever they are."""

    def __init__(self, roots: Iterable[type]) -> None:
        self._packages = set(map(package_of, roots)) - KNOWN_BY_NAME
        places = [place for name in self._packages for place in _places_of(name)]
        folders = {str(each.parent) for place in places for each in (place, place.resolve())}
        self._checkouts = sorted(each.removesuffix("/src") + "/" for each in folders)

    def owns(self, thing: object) -> bool:
        """Whether a function, a class or a module is the application's."""
        module, package = module_of(thing), package_of(thing)
        if package not in KNOWN_BY_NAME:
            return package in self._packages or not any(map(_is_installed, _places_of(package)))
        if module in ("builtins", "types", "abc") and issubclass(type(thing), type):
            # `exec` and `make_dataclass` give a class a module that did not define it.
            functions = [each for each in vars(thing).values() if type(each) is FunctionType]
            return any(map(self.owns, functions))
        return module.startswith("erstwhile.demo")

    def relative(self, text: str) -> tuple[bool, str]:
        """Whether a text is a path inside the checkout, and the text without that folder."""
        for checkout in self._checkouts:
            if f"{text}/".startswith(checkout):
                return True, text[len(checkout) :]
        return False, text


def _places_of(package: str) -> list[Path]:
    """A top-level package's folders, or a top-level module's file, whether or not it is loaded."""
    if held := getattr(sys.modules.get(package), "__dict__", None):
        places = held.get("__path__") or [held.get("__file__")]
    elif package.isidentifier() and (spec := find_spec(package)):
        places = spec.submodule_search_locations or [spec.origin]
    else:
        places = []
    return [Path(each) for each in places if each]


def _is_installed(place: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(place.parts)


def installed(package: str) -> Installed:
    """A package, with all that it imports, and what those import as soon as they are loaded."""
    first = _read(*_places_of(package))
    found, pending = {package: first.digest}, [*first.imports, *first.late_imports]
    while pending:
        name = pending.pop()
        if name not in found and name not in KNOWN_BY_NAME:
            files = _read(*filter(_is_installed, _places_of(name)))
            found[name] = files.digest
            pending += files.imports
    return Installed(
        sorted(found.items()), first.names, "django" in first.imports | first.late_imports
    )


class _Files(NamedTuple):
    digest: str
    names: set[str]
    imports: set[str]
    late_imports: set[str]


@lru_cache(maxsize=1024)
def _read(*places: Path) -> _Files:
    hashed, files = blake2b(digest_size=8), _Files("", set(), set(), set())
    for place in places:
        for file in (
            sorted(place.rglob("*.py")) if place.is_dir() else filter(Path.is_file, [place])
        ):
            text = file.read_bytes()
            hashed.update(bytes(file.relative_to(place)) + text)
            if file.stat().st_ctime > _STARTED:  # It may not be the code that this process runs.
                hashed.update(str(_STARTED).encode())
            files.names.update(map(bytes.decode, set(_NAME.findall(text))))
            for indent, name in _IMPORT.findall(text):
                (files.late_imports if indent else files.imports).add(name.decode())
    return files._replace(digest=hashed.hexdigest())
