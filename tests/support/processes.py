"""Threads and real processes for tests."""

import atexit
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Seconds, for a wait that must not expire. Only a failing test waits this long.
PATIENCE = 60

# Importing is most of what a short process costs, so these are forked from one that has done it.
_WARM = multiprocessing.get_context("forkserver")
_WARM.set_forkserver_preload(
    [
        "django.contrib.admin",
        "django.core.management.commands.migrate",
        "django.test",
        "erstwhile.cli",
        "erstwhile.engine",
        "psycopg",
        "pytest",
    ]
)


def in_threads(*functions):
    """Start the functions at one moment, and return each one's result or exception."""
    barrier = threading.Barrier(len(functions))

    def run(function):
        barrier.wait()
        try:
            return function()
        except Exception as error:
            return error

    with ThreadPoolExecutor(len(functions)) as pool:
        return list(pool.map(run, functions))


def _meet(barrier):
    global _barrier
    _barrier = barrier


def _together(function, arguments):
    _barrier.wait(PATIENCE)
    return function(*arguments)


def in_processes(function, calls):
    """Call `function` with each tuple of arguments, at one moment, each in its own process."""
    barrier = _WARM.Barrier(len(calls))
    with ProcessPoolExecutor(len(calls), _WARM, _meet, (barrier,)) as pool:
        return [f.result() for f in [pool.submit(_together, function, call) for call in calls]]


def run_python(*arguments, cwd, env=None):
    """As `subprocess.run` of `python SCRIPT ...` or `python -m MODULE ...`, but far quicker."""
    arguments = list(map(str, arguments))
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:
        given = (arguments, cwd, dict(env or os.environ), out.name, err.name)
        process = _WARM.Process(target=_as_python, args=given)
        process.start()
        try:
            process.join()
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, out.read(), err.read())


def _as_python(arguments, cwd, env, out, err):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    os.dup2(os.open(out, os.O_WRONLY), 1)
    os.dup2(os.open(err, os.O_WRONLY), 2)
    multiprocessing.set_start_method(None, force=True)
    given = filter(None, env.get("PYTHONPATH", "").split(os.pathsep))
    sys.path[:] = [str(cwd), *given, *(each for each in sys.path if each not in ("", str(ROOT)))]
    try:
        if arguments[0] == "-m":
            sys.argv = arguments[1:]
            runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
        else:
            sys.argv = arguments
            runpy.run_path(sys.argv[0], run_name="__main__")
    finally:
        atexit._run_exitfuncs()


@contextmanager
def child(*arguments, **options):
    """A Python process, which is killed at the end if it still runs."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def eventually(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result
