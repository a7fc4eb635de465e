"""The faults, and the processes that suffer them."""

import json
import subprocess
import time
from contextlib import ExitStack

import psycopg

from tests.soak import journal
from tests.soak.app import LOCK_TIMEOUT
from tests.support.processes import child

_OTHERS = "backend_type = 'client backend' AND pid <> pg_backend_pid()"


class Slot:
    """A role that a new process takes up whenever the last one has ended."""

    def __init__(self, role, number, folder, **settings):
        self.role, self._label, self._folder = role, f"{role}{number}", folder
        self._settings = {"role": role, "folder": str(folder), **settings}
        self._life, self._stack = 0, ExitStack()

    def __enter__(self):
        self._start()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _name(self, life):
        return f"{self._label}-{life}"

    def _start(self):
        self._life += 1
        names = {"name": self._name(self._life), "predecessor": self._name(self._life - 1)}
        arguments = json.dumps(self._settings | names)
        self._process = self._stack.enter_context(
            # Its own session, so that Ctrl-C reaches the parent alone.
            child(
                "-m", "tests.soak.roles", arguments, stdin=subprocess.PIPE, start_new_session=True
            )
        )

    def has_died(self):
        return self._process.poll() is not None

    def is_working(self):
        file = journal.path(self._folder, self._name(self._life))
        return file.exists() and file.stat().st_size > 0

    def kill(self):
        self._stack.close()
        self._start()


def faults(slots, server, random):
    """By name, functions that say whether the fault found anything to hit."""

    def kill(role):
        # To kill a process that is still importing would test nothing.
        working = [slot for slot in slots if slot.role == role and slot.is_working()]
        if working:
            random.choice(working).kill()
        return bool(working)

    def cut():
        with psycopg.connect(server.url, autocommit=True) as connection:
            sql = f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {_OTHERS}"
            return any(hit for (hit,) in connection.execute(sql))

    def crash(seconds):
        server.stop("immediate")
        time.sleep(seconds)
        server.start()
        return True

    found = {
        "writer killed": lambda: kill("writer"),
        "worker killed": lambda: kill("worker"),
        "rebuild killed": lambda: kill("rebuild"),
    }
    if server:
        found["connections cut"] = cut
        found["server crashed"] = lambda: crash(0)
        found["server crashed and stayed away"] = lambda: crash(LOCK_TIMEOUT * 1.2)
    return found


def schedule(names, random):
    """Every fault in each round. Those that catch a commit in flight come more often."""
    often = [name for name in names if name in ("writer killed", "connections cut")]
    round = [*names, *often, *often]
    while True:
        yield from random.sample(round, len(round))
