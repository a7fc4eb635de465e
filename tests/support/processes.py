"""Threads and real processes for tests."""

import multiprocessing
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Seconds, for a wait that must not expire. Only a failing test waits this long.
PATIENCE = 60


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
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(len(calls))
    with ProcessPoolExecutor(len(calls), context, _meet, (barrier,)) as pool:
        return [f.result() for f in [pool.submit(_together, function, call) for call in calls]]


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
