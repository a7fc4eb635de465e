"""Finds the application's code from `module:attribute`, in the command line and in workers."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from erstwhile.domain.errors import ErstwhileError, InvalidInput
from erstwhile.domain.model.fields import signature_of
from erstwhile.infrastructure.store.urls import hide_passwords

E = TypeVar("E")


def open_app(cls: type[E], app: str | Sequence[object], url: str) -> E:
    """An engine of class `cls`, for a list of types or for the attribute that `app` names."""
    make: Callable[..., Any] = cls
    try:
        # Standard output is for the command's result alone.
        with redirect_stdout(sys.stderr):
            found: Any = _attribute(app) if isinstance(app, str) else app
            if isinstance(found, list | tuple):
                engine = make(url, found)
            else:
                engine = found(url) if _takes_a_url(found) else None
    except ErstwhileError:
        raise
    except Exception as error:
        problem = hide_passwords(f"{type(error).__name__}: {error}", url)
        advice = "run from the folder that has the module, and name its list of types"
        raise InvalidInput(f"cannot load --app {app}: {problem}; {advice}") from error
    if not isinstance(engine, cls):
        raise InvalidInput(
            f"--app {app} must be a list of types, or a function from a URL to an Engine"
        )
    return engine


def _takes_a_url(found: Any) -> bool:
    """A web application can be called too, but not like this."""
    try:
        signature_of(found).bind("url")
    except (TypeError, ValueError):
        return False
    return not isinstance(found, type)


def _attribute(app: str) -> Any:
    module, _, attribute = app.rpartition(":")
    if not module or not attribute:
        raise InvalidInput(f"--app takes module:attribute, not {app!r}")
    folder = os.getcwd()
    if module.endswith(".py"):
        folder, module = str(Path(module).absolute().parent), Path(module).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    return getattr(import_module(module), attribute)
