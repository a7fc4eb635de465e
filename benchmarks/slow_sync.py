"""Runs the benchmark again, with a library preloaded that slows every sync. It needs Linux."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

_LIBRARY = "erstwhile-slow-sync.so"


def is_on() -> bool:
    """Whether this process, and the server that it starts, sync slowly."""
    return _LIBRARY in os.environ.get("LD_PRELOAD", "")


def run_again(milliseconds: float) -> int:
    """Returns the exit status."""
    compiler = shutil.which("cc")
    if sys.platform != "linux" or compiler is None:
        sys.exit("--slow-sync needs Linux and a C compiler")
    if os.environ.get("ERSTWHILE_TEST_POSTGRES"):
        sys.exit("--slow-sync cannot slow a server that is running: unset ERSTWHILE_TEST_POSTGRES")
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)  # PostgreSQL may run as another user.
        library, source = Path(folder, _LIBRARY), Path(__file__).with_suffix(".c")
        delay = f"-DSYNC_MICROS={round(1000 * milliseconds)}"
        subprocess.check_call([compiler, "-shared", "-fPIC", delay, "-o", library, source, "-ldl"])
        command = [sys.executable, "-m", "benchmarks", *sys.argv[1:]]
        return subprocess.call(command, env=os.environ | {"LD_PRELOAD": str(library)})
