import gc
import json
import os
import re
import shutil
import sqlite3
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from uuid import uuid4

import psycopg
import pytest
from hypothesis import HealthCheck, settings

from erstwhile import Engine
from erstwhile.cli import run
from erstwhile.testing import Clock
from tests.support.models import TYPES
from tests.support.postgres import Server
from tests.support.processes import PATIENCE
from tests.support.schemas import Schemas

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure():
    """Keep the stores in memory if there is room, since each new one waits for many syncs."""
    memory = Path("/dev/shm")
    if "TMPDIR" not in os.environ and memory.is_dir() and shutil.disk_usage(memory).free > 2**32:
        os.environ["TMPDIR"] = tempfile.tempdir = str(memory)


def pytest_make_parametrize_id(val, argname):
    """Bytes go by their argument's name, since those of an archive hold the time of its making."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, since tests often wait for a disk or a server."""
    return min(os.cpu_count() or 1, 7) + 1


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Parallel workers refuse to run unless they find the same tests.

    They look for them in zones that are 26 hours apart, so a test whose id holds today's date
    is refused on every run, and not only at midnight.
    """
    is_first = os.environ.get("PYTEST_XDIST_WORKER") == "gw0"
    gc.disable()
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "EAST-14" if is_first else "WEST+12")
            time.tzset()
            return (yield)
    finally:
        time.tzset()
        # Otherwise every full collection of garbage walks all that the suite has imported.
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def without_the_developers_settings():
    with pytest.MonkeyPatch.context() as patch:
        for name in ("ERSTWHILE_DB", "ERSTWHILE_APP", "ERSTWHILE_TOKEN"):
            patch.delenv(name, raising=False)
        yield


@pytest.fixture(scope="session")
def own_server():
    # Tests kill processes and never cut the power, and each new index would wait for the disk.
    with Server(syncs=False) as server:
        yield server


@pytest.fixture(scope="session")
def postgres(request):
    return os.environ.get("ERSTWHILE_TEST_POSTGRES") or request.getfixturevalue("own_server").url


@pytest.fixture(scope="session")
def schemas(postgres):
    with closing(Schemas(postgres)) as schemas:
        yield schemas


@pytest.fixture(params=["sqlite", "postgres"])
def kind(request):
    return request.param


@pytest.fixture
def new_url(kind, request, tmp_path):
    """Makes the URL of another empty store, by default of the kind under test."""
    numbers = count()
    with ExitStack() as stack:

        def make(kind=kind):
            if kind == "sqlite":
                return str(tmp_path / f"store{next(numbers)}.db")
            return stack.enter_context(request.getfixturevalue("schemas").new())

        yield make


@pytest.fixture
def url(new_url):
    return new_url()


@pytest.fixture
def open_engine(url, request):
    """Opens one more engine on the store under test."""
    with ExitStack() as stack:

        def open_one(types=TYPES, url=url, lock_timeout=PATIENCE, **options):
            if str(url).startswith("postgres"):
                _prepare(request.getfixturevalue("schemas"), url, types, options.get("clock"))
            return stack.enter_context(Engine(url, types, lock_timeout=lock_timeout, **options))

        yield open_one


def _prepare(schemas, url, types, clock):
    """Give an empty schema a store, with the tables of its types if another test can share them."""
    is_plain = isinstance(types, list | tuple) and isinstance(clock, Clock | None)
    if not (is_plain and all(map(_is_importable, types))):
        types, clock = (), None
    key = (tuple(types), clock and clock.now)
    schemas.fill(url, key, lambda: Engine(url, types, clock=clock).close())


def _is_importable(thing):
    module = sys.modules.get(getattr(thing, "__module__", None))
    return getattr(module, getattr(thing, "__name__", ""), None) is thing


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def engine(open_engine, clock):
    return open_engine(clock=clock)


@pytest.fixture
def connect(url, kind):
    """Opens a plain connection, as another program would."""
    if kind == "sqlite":
        return lambda: sqlite3.connect(url, isolation_level=None, check_same_thread=False)
    return lambda: psycopg.connect(url, autocommit=True)


@pytest.fixture
def sql(connect):
    """Runs a statement. `{present invoice}` stands for the newest present table of that type."""

    def present(connection, type):
        newest = f"SELECT max(id) FROM erstwhile_generations WHERE name = '{type}'"
        [(generation,)] = connection.execute(newest).fetchall()
        return f"erstwhile_present_{generation:x}"

    def execute(statement):
        with closing(connect()) as connection:
            if isinstance(statement, str):
                statement = re.sub(
                    r"{present ([\w.]+)}", lambda m: present(connection, m[1]), statement
                )
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    return execute


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def error(self):
        assert self.status != 0
        assert self.err.count("\n") == 1, self.err
        return self.err


@pytest.fixture
def cli(url, capsys, monkeypatch):
    monkeypatch.setenv("ERSTWHILE_DB", url)
    monkeypatch.setenv("ERSTWHILE_APP", "tests.support.models:TYPES")

    def invoke(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return invoke


@pytest.fixture
def new_role(url, sql):
    """Makes a role that may use the store's schema, and returns its name and its URL."""

    def drop(name):
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute(f"DROP OWNED BY {name} CASCADE; DROP ROLE {name}")

    with ExitStack() as stack:

        def make(rights="USAGE"):
            name, [(schema,)] = f"role_{uuid4().hex}", sql("SELECT current_schema()")
            sql(f"CREATE ROLE {name}; GRANT {rights} ON SCHEMA {schema} TO {name}")
            stack.callback(drop, name)
            return name, f"{url}%20-crole%3D{name}"

        yield make
