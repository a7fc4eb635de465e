"""Backups, old versions, and a server that freezes."""

import os
import signal
import sqlite3
from contextlib import closing, contextmanager

import pytest

from erstwhile import Engine, StoreError, StoreUnavailable
from erstwhile.infrastructure.store.postgres import store as postgres_store
from erstwhile.infrastructure.store.sqlite import store as sqlite_store
from tests.support.models import TYPES, Added, Counter
from tests.support.postgres import new_schema

on_sqlite = pytest.mark.parametrize("kind", ["sqlite"])


@on_sqlite
def test_a_backup_gets_its_write_ahead_log_back(engine, open_engine, sql, tmp_path):
    sql(f"VACUUM INTO '{tmp_path / 'backup.db'}'")
    open_engine(url=tmp_path / "backup.db")
    with closing(sqlite3.connect(tmp_path / "backup.db")) as backup:
        assert backup.execute("PRAGMA journal_mode").fetchall() == [("wal",)]


@on_sqlite
@pytest.mark.parametrize("kept", ["position", "version", "key"])
def test_replace_cannot_take_an_events_place_by_any_of_its_keys(engine, sql, kept):
    engine.fire(Counter, "a", Added(), key="k")
    values = {"position": "9", "version": "9", "key": "'other'", kept: kept}
    with pytest.raises(sqlite3.IntegrityError, match="append-only"):
        sql(
            "REPLACE INTO erstwhile_events SELECT {position}, txn, recorded_at, token, type, "
            "tenant, id, {version}, workspace, event, data, source, target, at, actor, metadata, "
            "{key}, cause, extra, erasure FROM erstwhile_events".format(**values)
        )
    assert engine.position() == 1


def test_a_database_that_is_too_old_is_refused_by_its_version(open_engine, monkeypatch):
    for module in (sqlite_store, postgres_store):
        monkeypatch.setattr(module, "_LEAST_VERSION", (99,))
    with pytest.raises(StoreError, match=r"is on \w+ \d.*needs 99 or later"):
        open_engine()


@contextmanager
def frozen(*processes):
    """They belong to the server that the tests have started."""
    for process in processes:
        os.kill(process, signal.SIGSTOP)
    try:
        yield
    finally:
        for process in processes:
            os.kill(process, signal.SIGCONT)


@pytest.fixture
def impatient(own_server):
    with new_schema(own_server.url) as url:
        Engine(url, TYPES).close()
        with Engine(url, TYPES, lock_timeout=0.3) as engine:
            engine.fire(Counter, "a", Added())
            yield engine


def test_a_frozen_session_is_given_up_for_another_and_its_write_is_stored_once(impatient):
    with frozen(impatient.internals.store.value("SELECT pg_backend_pid()")):
        assert impatient.fire(Counter, "a", Added()).version == 2
    assert (impatient.position(), impatient.verify()) == (2, [])


def test_a_frozen_server_is_given_up_on(impatient, own_server):
    postmaster, *_ = (own_server.folder / "postmaster.pid").read_text().split()
    session = impatient.internals.store.value("SELECT pg_backend_pid()")
    with frozen(int(postmaster), session), pytest.raises(StoreUnavailable):
        impatient.get(Counter, "a")
    assert impatient.get(Counter, "a").version == 1


def test_a_statement_that_the_server_is_working_on_is_waited_for(impatient):
    assert impatient.internals.store.write("SELECT 1 FROM pg_sleep(2)") == [(1,)]
