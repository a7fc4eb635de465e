"""Starts, stops and kills the processes of a soak."""

import multiprocessing
from contextlib import suppress

from tests.soak import journal, roles
from tests.support.processes import PATIENCE

# Each process is forked from one that has only done the imports, which would otherwise take up
# most of a run. It defines its own version's classes, and opens its own engine.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload([roles.__name__, "pytest"])


class Slot:
    """A role that a new process takes up whenever the last one has ended."""

    def __init__(self, role, number, version, folder, **settings):
        self.role, self.version = role, version
        self._label, self._folder = f"{role}{number}", folder
        self._settings = {"role": role, "folder": folder, **settings}
        self._life = 0

    def __enter__(self):
        self._start()
        return self

    def __exit__(self, *_):
        self._kill()

    @property
    def name(self):
        """That of the present process, and of its journal."""
        return self._name(self._life)

    def _name(self, life):
        return f"{self._label}-{life}"

    def _start(self):
        self._life += 1
        names = {"name": self.name, "predecessor": self._name(self._life - 1)}
        orders, self._orders = _PROCESSES.Pipe(duplex=False)
        arguments = self._settings | names | {"version": self.version, "orders": orders}
        self._process = _PROCESSES.Process(target=roles.main, kwargs=arguments)
        with orders:
            self._process.start()

    def _kill(self):
        if not self.has_ended():
            self._process.kill()
        self._process.join()
        self._orders.close()

    def has_ended(self):
        return self._process.exitcode is not None

    def has_succeeded(self):
        return self._process.exitcode == 0

    def is_working(self):
        file = journal.path(self._folder, self.name)
        return file.exists() and file.stat().st_size > 0

    def stop(self):
        """Let the process finish what it is doing and close its engine, and wait for that."""
        with suppress(BrokenPipeError):
            self._orders.send("stop")
        self._process.join(PATIENCE)

    def restart(self, version):
        """Kill the process if it still runs, and start the next."""
        self._kill()
        self.version = version
        self._start()
