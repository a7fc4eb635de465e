"""Finds the newest Python on this machine."""

import os
import re
import shutil
import subprocess
from pathlib import Path

# A pre-release or another implementation may have no wheels of our dependencies.
_ASK_VERSION = """
import ensurepip, sys
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
print("%d %d %d" % sys.version_info[:3])
"""


def newest_python():
    versions = {python: version for python in _candidates() if (version := _version(python))}
    return max(versions, key=versions.get, default="python3")


def _candidates():
    for folder in os.get_exec_path():
        for path in sorted(Path(folder).glob("python3*")):
            if re.fullmatch(r"python3(\.\d+)?", path.name):
                yield path
    for folder in sorted(_pyenv_root().glob("versions/*")):
        # A name with a suffix is a special build, such as the free-threaded 3.13.0t.
        if re.fullmatch(r"3[.\d]+", folder.name):
            yield folder / "bin/python3"


def _pyenv_root():
    if shutil.which("pyenv"):
        return Path(subprocess.check_output(["pyenv", "root"], text=True).strip())
    return Path.home() / ".pyenv"


def _version(python):
    """None if it will not do. A pyenv shim, for one, fails unless its version is selected."""
    try:
        printed = subprocess.check_output([python, "-c", _ASK_VERSION], stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        return None
    return tuple(map(int, printed.split()))
