"""Finds the application's code from `module:attribute`, in the command line and in workers."""

import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from erstwhile.domain.errors import ErstwhileError, InvalidInput

E = TypeVar("E")


def open_app(cls: type[E], app: str | Sequence[object], url: str) -> E:
    """An engine of class `cls`, for a list of types or for the attribute that `app` names."""
    found = _attribute(app) if isinstance(app, str) else app
    make: Callable[..., Any] = cls
    if isinstance(found, list | tuple):
        engine = make(url, found)
    else:
        engine = found(url) if callable(found) and not isinstance(found, type) else None
    if not isinstance(engine, cls):
        raise InvalidInput(
            f"--app {app} must be a list of types, or a function from a URL to an Engine"
        )
    return engine


def _attribute(app: str) -> object:
    module, _, attribute = app.rpartition(":")
    if not module or not attribute:
        raise InvalidInput(f"--app takes module:attribute, not {app!r}")
    folder = os.getcwd()
    if module.endswith(".py"):
        folder, module = str(Path(module).absolute().parent), Path(module).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return getattr(import_module(module), attribute)
    except ErstwhileError:
        raise
    except Exception as error:
        raise InvalidInput(f"cannot load --app {app}: {type(error).__name__}: {error}") from error
