"""Starts, stops and kills the processes of a soak."""

import json
import subprocess
from contextlib import ExitStack, suppress

from tests.soak import journal
from tests.support.processes import PATIENCE, child


class Slot:
    """A role that a new process takes up whenever the last one has ended."""

    def __init__(self, role, number, version, folder, **settings):
        self.role, self.version = role, version
        self._label, self._folder = f"{role}{number}", folder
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
        arguments = json.dumps(self._settings | names | {"version": self.version.number})
        self._process = self._stack.enter_context(
            # Its own session, so that Ctrl-C reaches the parent alone.
            child(
                "-m", "tests.soak.roles", arguments, stdin=subprocess.PIPE, start_new_session=True
            )
        )

    def has_ended(self):
        return self._process.poll() is not None

    def has_succeeded(self):
        return self._process.poll() == 0

    def is_working(self):
        file = journal.path(self._folder, self._name(self._life))
        return file.exists() and file.stat().st_size > 0

    def stop(self):
        """Let the process finish what it is doing and close its engine, and wait for that."""
        with suppress(BrokenPipeError, subprocess.TimeoutExpired):
            self._process.stdin.buffer.raw.write(b"\n")
            self._process.wait(PATIENCE)

    def restart(self, version):
        """Kill the process if it still runs, and start the next."""
        self._stack.close()
        self.version = version
        self._start()
