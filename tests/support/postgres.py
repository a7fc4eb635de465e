"""A real PostgreSQL server of our own, on a Unix socket and on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from urllib.parse import quote
from uuid import uuid4

import psycopg

from tests.support.processes import ROOT

# PostgreSQL refuses to run as root.
USER = "nobody" if os.geteuid() == 0 else None


@contextmanager
def reserved_port():
    """A port for a server of ours, which nothing else is given while that server is down.

    Linux lets a server listen beside a socket that is only bound, if both set SO_REUSEADDR.
    Other systems do not, so there the port is merely free at first.
    """
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        _, port = holder.getsockname()
        if sys.platform != "linux":
            holder.close()
        yield port


@cache
def programs():
    """The folder of PostgreSQL's own programs."""
    find = [ROOT / ".ci/postgres", *os.environ.get("ERSTWHILE_TEST_POSTGRES_VERSION", "").split()]
    return Path(subprocess.check_output(find, text=True).strip())


class Server:
    def __init__(self, syncs=True, *, copy_of=None, follows=False):
        self._syncs = syncs
        self.folder = Path(tempfile.mkdtemp(prefix="erstwhile-pg-"))
        self._held = ExitStack()
        self.port = self._held.enter_context(reserved_port())
        self.url = f"postgresql://postgres@/postgres?host={self.folder}&port={self.port}"
        self.tcp_url = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"
        if USER:
            shutil.chown(self.folder, USER)
        if copy_of:
            self._copy_data(copy_of, follows)
        else:
            self._run("initdb", "-A", "trust", "-U", "postgres", "-E", "UTF8", "--locale=C", "-N")
        self.start()

    def _copy_data(self, source, follows):
        as_standby = ["--write-recovery-conf"] if follows else []
        self._run("pg_basebackup", "-d", source.url, "--checkpoint=fast", "--no-sync", *as_standby)
        # The lock on the source's socket names a process that is not this server's.
        for lock in self.folder.glob(".s.PGSQL.*"):
            lock.unlink()

    def _control(self, *arguments):
        self._run("pg_ctl", "-w", *arguments)

    def _run(self, program, *arguments):
        subprocess.run(
            [programs() / program, "-D", self.folder, *arguments],
            user=USER,
            cwd=self.folder,
            check=True,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -k {self.folder} -c fsync={self._syncs}"
        options += " -c max_prepared_transactions=4 -c shared_preload_libraries=plpgsql"
        if not self._syncs:
            # Dropping or emptying a table looks through every buffer.
            options += " -c shared_buffers=32MB"
        self._control("-o", options, "-l", self.folder / "log", "start")

    def stop(self, mode="fast"):
        self._control("-m", mode, "stop")

    def base_backup(self):
        """A second server, on a port of its own, with what this one has committed so far."""
        return Server(syncs=False, copy_of=self)

    def standby(self):
        """A second server, which streams this one's log."""
        return Server(syncs=False, copy_of=self, follows=True)

    def promote(self):
        self._control("promote")

    def swap_data_with(self, other):
        """Both must be stopped. Each keeps its URLs, and will serve what the other had."""
        aside = self.folder.rename(f"{self.folder}-aside")
        other.folder.rename(self.folder)
        aside.rename(other.folder)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if (self.folder / "postmaster.pid").exists():
            self.stop("immediate")
        self._held.close()
        shutil.rmtree(self.folder, ignore_errors=True)


def in_schema(url, schema):
    return f"{url}{'&' if '?' in url else '?'}options={quote(f'-csearch_path={schema}')}"


@contextmanager
def new_schema(url):
    """The URL of an empty schema, which is dropped afterwards."""
    schema = f"test_{uuid4().hex}"
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"CREATE SCHEMA {schema}")
    try:
        yield in_schema(url, schema)
    finally:
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute("SET lock_timeout = '20s'")
            connection.execute(f"DROP SCHEMA {schema} CASCADE")
