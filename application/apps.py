"""Finds the application's code from `module:attribute`, in the command line and in workers."""

import os
import sys
from importlib import import_module
from pathlib import Path

from erstwhile.domain.errors import ErstwhileError, InvalidInput
from erstwhile.engine import Engine


def open_app(app: str | None, url: str) -> Engine:
    """The engine that `app` describes: a list of types, or a function from a URL to an engine."""
    if app is None:
        return Engine(url)
    found = _attribute(app)
    if isinstance(found, list | tuple):
        return Engine(url, found)
    engine = found(url) if callable(found) and not isinstance(found, type) else None
    if not isinstance(engine, Engine):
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
