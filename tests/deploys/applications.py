"""Imports one version of an application from real files."""

import importlib
import re
import sys
from collections import defaultdict
from contextlib import contextmanager

from erstwhile.infrastructure.codec import fingerprint
from tests.deploys.fingerprint_cases import APP, IMPORTS

OLD, NEW = r"\1", r"\2"


def write(folder, case, side=OLD):
    chosen = {
        name: re.sub(r"<<(.*?)~(.*?)>>", side, text, flags=re.S) for name, text in case.items()
    }
    slots = defaultdict(str, chosen)

    def fill(slot):
        indent, name = slot.groups()
        return indent + slots[name].replace("\n", "\n" + indent)

    folder.mkdir(exist_ok=True)
    (folder / "app.py").write_text(IMPORTS + re.sub(r"( *)\$(\w+)", fill, APP))
    (folder / "other.py").write_text(IMPORTS + slots["other"])
    for name in (name for name in chosen if name.endswith(".py")):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(chosen[name])
    return folder


@contextmanager
def imported(folder):
    sys.path.insert(0, str(folder))
    try:
        yield importlib.import_module("app")
    finally:
        sys.path.remove(str(folder))
        for name in ("app", "other"):
            sys.modules.pop(name, None)


def fingerprints(app):
    """That of the type, and that of the projection."""
    types = {cls.__stored_name__: cls for cls in app.PROJECTION.types}
    return fingerprint.of_type(app.TYPE), fingerprint.of_projection(app.PROJECTION, types)
