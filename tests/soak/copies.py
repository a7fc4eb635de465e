"""A copy of the live store, which later takes its place under the engines that are open.

`position` is the copy's last. `take_over()` makes the log go back to it, and `old_log()` then
gives the log as it was at that moment.
"""

import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from erstwhile import Engine
from tests.soak.checks.log import read_log
from tests.support.processes import PATIENCE


@contextmanager
def of_server(server):
    with server.base_backup() as backup:
        yield _ServerCopy(server, backup)


@contextmanager
def of_file(path):
    with TemporaryDirectory(prefix="erstwhile-copy-") as folder:
        yield _FileCopy(path, Path(folder))


class _ServerCopy:
    def __init__(self, server, spare):
        self._server, self._spare = server, spare
        self.position = _last_position(spare.tcp_url)
        spare.stop()

    def take_over(self):
        self._server.stop("immediate")
        self._server.swap_data_with(self._spare)
        self._server.start()

    def old_log(self):
        self._spare.start()
        return _log(self._spare.tcp_url)


class _FileCopy:
    def __init__(self, live, folder):
        self._live, self._copy, self._old = live, folder / "copy.db", folder / "old.db"
        _back_up(live, self._copy)
        self.position = _last_position(self._copy)

    def take_over(self):
        def keep_old_log(status, *_):
            if status == sqlite3.SQLITE_OK and not self._old.exists():
                _back_up(self._live, self._old)

        # From its first page on, a restore holds the write lock, and readers see the old log.
        # So no commit can land between the reading of that log and its loss.
        _back_up(self._copy, self._live, pages=1, progress=keep_old_log)

    def old_log(self):
        return _log(self._old)


def _back_up(source, target, **options):
    with _connect(source) as one, _connect(target) as other:
        one.backup(other, **options)


def _connect(path):
    return closing(sqlite3.connect(path, timeout=PATIENCE))


def _last_position(url):
    with Engine(str(url), []) as engine:
        return engine.position()


def _log(url):
    with Engine(str(url), []) as engine:
        return read_log(engine)
