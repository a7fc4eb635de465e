import os
import socket
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from erstwhile import Engine, StoreBusy, StoreError, StoreUnavailable
from tests.support.models import TYPES, Added, Box, Counter, Put
from tests.support.postgres import Server
from tests.support.processes import ROOT, in_threads


def in_child(function, url):
    program = f"from {__name__} import {function.__name__} as run; run({str(url)!r})"
    return subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)


def fill_the_disk(url):
    import resource

    with Engine(url, TYPES) as engine:
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, resource.RLIM_INFINITY))
        try:
            for _ in range(100):
                box = engine.fire(Box, "a", Put(value="x" * 50_000))
        except StoreError as error:
            print(box.version, error)
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        engine.fire(Box, "a", Put())


@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_full_disk_is_named_and_loses_nothing(url, open_engine):
    acknowledged, message = in_child(fill_the_disk, url).split(" ", 1)
    assert "full" in message
    assert (open_engine().position(), open_engine().verify()) == (int(acknowledged) + 1, [])


def write_without_permission(url):
    Engine(":memory:", TYPES).close()  # Everything is imported while it still can be.
    if os.geteuid() == 0:
        os.setuid(65534)
    try:
        with Engine(url, TYPES) as engine:
            engine.fire(Counter, "a", Added())
    except StoreError as error:
        print(error)


def test_a_read_only_file_is_named_and_left_as_it_is():
    with tempfile.TemporaryDirectory() as folder:
        Engine(file := Path(folder, "store.db")).close()
        before = file.read_bytes()
        file.chmod(0o444)
        Path(folder).chmod(0o777)
        assert "must both be writable" in in_child(write_without_permission, file)
        assert file.read_bytes() == before


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_read_only_database_is_named_and_can_be_read(engine, url, open_engine):
    engine.fire(Counter, "a", Added())
    reader = open_engine(url=f"{url}%20-cdefault_transaction_read_only%3Don")
    with pytest.raises(StoreError, match="read-only"):
        reader.fire(Counter, "a", Added())
    assert reader.get(Counter, "a").version == 1


def test_a_file_that_is_not_a_database_is_left_as_it_is(tmp_path):
    (file := tmp_path / "notes.db").write_text("my notes\n" * 100)
    for path, cause in [
        (file, "not a database"),
        (tmp_path / "no" / "x.db", "does its folder exist"),
    ]:
        with pytest.raises(StoreError, match=cause):
            Engine(path)
    assert (file.read_text(), list(tmp_path.iterdir())) == ("my notes\n" * 100, [file])


@pytest.mark.parametrize("table", ["erstwhile_meta", "erstwhile_events"])
def test_someone_elses_table_of_our_name_is_refused(open_engine, sql, table):
    sql(f"CREATE TABLE {table} (theirs integer)")
    with pytest.raises(StoreError, match=f"{table} that is not Erstwhile's"):
        open_engine()
    assert sql(f"SELECT count(theirs) FROM {table}") == [(0,)]


def test_the_hosts_tables_are_left_alone(open_engine, sql, cli):
    for table in ("events", "state", "tracking"):
        sql(f"CREATE TABLE {table} AS SELECT 7 AS n")
    assert "no Erstwhile store" in cli("status").error
    engine = open_engine()
    engine.fire(Counter, "a", Added())
    engine.rebuild()
    assert sql("SELECT * FROM events, state, tracking") == [(7, 7, 7)]


def test_a_wrong_password_is_named_and_never_shown():
    with Server() as server:
        with psycopg.connect(server.url, autocommit=True) as connection:
            connection.execute("ALTER ROLE postgres PASSWORD 'right'")
        (server.folder / "pg_hba.conf").write_text("host all all 127.0.0.1/32 scram-sha-256\n")
        server.stop()
        server.start()
        with pytest.raises(StoreUnavailable, match="authentication failed") as caught:
            Engine(server.tcp_url.replace("postgres@", "postgres:hunter2@"))
        assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(("listening", "cause"), [(False, "refused"), (True, "timeout")])
def test_a_server_that_does_not_answer_is_given_up_on(listening, cause):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        with pytest.raises(StoreUnavailable, match=cause):
            Engine(f"postgresql://127.0.0.1:{silent.getsockname()[1]}/x?connect_timeout=2")


def test_a_lock_held_too_long_is_given_up_on(engine, open_engine, connect, kind):
    impatient = open_engine(lock_timeout=0.2)
    with engine.internals.store.locked():
        [error] = in_threads(lambda: impatient.fire(Counter, "a", Added()))
    assert isinstance(error, StoreBusy)
    with closing(connect()) as other:
        other.execute("BEGIN EXCLUSIVE" if kind == "sqlite" else "BEGIN; LOCK erstwhile_events")
        with pytest.raises(StoreBusy, match=r"0\.2 s"):
            impatient.fire(Counter, "a", Added())
    assert impatient.fire(Counter, "a", Added()).version == 1
