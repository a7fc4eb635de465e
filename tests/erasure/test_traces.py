"""The copies that a database keeps by itself: statistics, waiting batches and dead rows."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Annotated
from uuid import uuid4

import psycopg
import pytest
from pydantic import BaseModel

from erstwhile import (
    Aggregate,
    Event,
    Lifecycle,
    Personal,
    Projection,
    StoreBusy,
    StoreError,
    Transition,
)
from tests.support.processes import child, eventually

on_postgres = pytest.mark.parametrize("kind", ["postgres"], indirect=True)
SECRET = "kim.secret@example.com"
QUEUED = "FROM pg_locks WHERE NOT granted AND classid = 'erstwhile_meta'::regclass"


class Registered(Event):
    email: Annotated[str, Personal("erased")]


class Visited(Event): ...


class Customer(Aggregate, scoped="optional", indexed=["email"]):
    email: str = ""
    lifecycle = Lifecycle(
        Transition(Registered, to="active"),
        Transition(Visited, source="active"),
        indexes={"email": lambda it: it.email},
    )

    def apply(self, event):
        self.email = getattr(event, "email", self.email)


class Address(BaseModel):
    email: str


class Addresses(Projection[Address]):
    name, row, types, inline = "addresses", Address, [Customer], True

    def keys(self, record):
        return [record.event.email] if isinstance(record.event, Registered) else []

    def fold(self, key, row, record):
        return Address(email=key)


TYPES = [Customer, Addresses]


def register(engine):
    with engine.scope("acme"):
        for id, email in (("kim", SECRET), ("lee", "lee@example.com"), ("max", "max@example.com")):
            engine.fire(Customer, id, Registered(email=email), actor=email, snapshot=True)
            engine.fire(Customer, id, Visited())


@pytest.fixture
def sampled(sql):
    """The tables whose statistics quote the secret."""
    quoted = f"concat(histogram_bounds, most_common_vals) LIKE '%{SECRET}%'"
    query = f"SELECT tablename FROM pg_stats WHERE schemaname = current_schema() AND {quoted}"
    return lambda: {table for (table,) in sql(query)}


@pytest.fixture
def analyze(sql):
    def analyze():
        tables = sql("SELECT tablename FROM pg_tables WHERE schemaname = current_schema()")
        sql(f"ANALYZE {', '.join(table for (table,) in tables)}")

    return analyze


def erase_kim(engine):
    with engine.scope("acme"):
        engine.erase(Customer, "kim", reason="asked")
        engine.erase_person(SECRET, reason="asked")


def erase_everybody(engine):
    engine.erase_tenant("acme", reason="asked")


@on_postgres
@pytest.mark.parametrize("erase", [erase_kim, erase_everybody])
@pytest.mark.parametrize("who", ["owner", "application", "host"])
def test_the_planners_statistics_lose_what_is_erased(
    open_engine, url, sql, new_role, analyze, sampled, erase, who
):
    register(engine := open_engine(TYPES))
    analyze()
    assert len(sampled()) == 6
    if who == "application":
        role, url = new_role()
        [(schema,)] = sql("SELECT current_schema()")
        sql(f"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA {schema} TO {role}")
        engine = open_engine(TYPES, url=url)
    if who == "host":
        with psycopg.connect(url) as host, engine.transaction(connection=host):
            erase(engine)
        assert engine.work() == []
    else:
        erase(engine)
    assert sampled() == set()
    assert sql("SELECT count(*) FROM erstwhile_rows_addresses") == [(3 * (erase is erase_kim),)]
    assert engine.verify() == []


@on_postgres
@pytest.mark.parametrize("locked", ["erstwhile_events", "erstwhile_rows_addresses"])
@pytest.mark.parametrize("finish", ["work", "compact"])
def test_a_table_that_cannot_be_sampled_is_told_of_and_holds_up_no_other(
    open_engine, url, analyze, sampled, locked, finish
):
    register(engine := open_engine(TYPES, lock_timeout=0.3))
    analyze()
    with psycopg.connect(url) as maintenance:
        maintenance.execute(f"ANALYZE {locked}")
        assert engine.erase_tenant("acme", reason="asked").needs_resampling
        assert sampled() == {locked}
        [error] = engine.work()
        assert "statistics may still quote" in str(error)
    assert engine.status().needs_resampling
    getattr(open_engine(TYPES), finish)()
    assert (sampled(), engine.status().needs_resampling) == (set(), False)


def test_an_erasure_that_nothing_holds_up_needs_no_resampling(open_engine):
    register(engine := open_engine(TYPES))
    assert not engine.erase_tenant("acme", reason="asked").needs_resampling
    assert not engine.status().needs_resampling


@pytest.mark.parametrize("kind", ["sqlite"], indirect=True)
def test_the_samples_of_somebody_elses_analyze_go_too(open_engine, connect, sql):
    register(engine := open_engine(TYPES))
    with closing(connect()) as connection:
        # Few builds of SQLite fill this table, but one that does may have opened the file.
        connection.executescript(
            "ANALYZE; PRAGMA writable_schema = ON; "
            "CREATE TABLE IF NOT EXISTS sqlite_stat4(tbl, idx, neq, nlt, ndlt, sample); "
            f"INSERT INTO sqlite_stat4 VALUES ('erstwhile_events', 'i', 1, 1, 1, '{SECRET}')"
        )
    erase_kim(engine)
    assert sql("SELECT sample FROM sqlite_stat4") == []


VISIT_ON_REQUEST = f"""
import sys
from {__name__} import *
from erstwhile import Engine
engine = Engine(sys.argv[1], [Customer], lock_timeout=60)
engine.fire(Customer, "kim", Registered(email=SECRET))
print(flush=True)
input()
engine.fire(Customer, "kim", Visited())
"""


@on_postgres
@pytest.mark.parametrize("when", ["before", "during", "after"])
def test_a_writer_that_dies_waiting_leaves_nothing_that_is_erased(open_engine, url, sql, when):
    engine = open_engine([Customer])

    def die_waiting():
        print(file=writer.stdin, flush=True)
        eventually(lambda: sql(f"SELECT 1 {QUEUED}"))
        writer.kill()
        writer.wait()
        sql(f"SELECT pg_terminate_backend(pid, 20000) {QUEUED}")

    def waiting():
        return sql(f"SELECT 1 FROM erstwhile_waiting WHERE batches::text LIKE '%{SECRET}%'")

    with child(
        "-c", VISIT_ON_REQUEST, url, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        if when == "before":
            with engine.internals.store.locked():
                die_waiting()
            assert waiting()
        with psycopg.connect(url) as host, engine.transaction(connection=host):
            engine.erase(Customer, "kim", reason="asked")
            if when == "during":
                die_waiting()
        if when == "after":
            with engine.internals.store.locked():
                die_waiting()
    assert not waiting()


def files_with_the_secret(sql):
    sql("CHECKPOINT")
    return sql(
        "SELECT relname FROM pg_class WHERE relkind IN ('r', 'i') AND relnamespace = "
        "current_schema()::regnamespace AND "
        f"position('{SECRET}'::bytea IN pg_read_binary_file(pg_relation_filepath(oid))) > 0"
    )


@on_postgres
@pytest.mark.parametrize("older", ["SELECT 1", "SELECT txid_current()"])
def test_compact_fails_while_an_older_transaction_keeps_the_erased_rows(
    open_engine, url, sql, analyze, older
):
    register(engine := open_engine(TYPES, lock_timeout=0.3))
    analyze()
    with psycopg.connect(url) as unrelated:
        unrelated.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        unrelated.execute(older)
        erase_kim(engine)
        with pytest.raises(StoreBusy, match="older transaction"):
            engine.compact()
        assert engine.status().needs_compacting and files_with_the_secret(sql)
        statistics = sql("SELECT pg_relation_filenode('pg_statistic')")
        with ThreadPoolExecutor() as pool:
            compacted = pool.submit(open_engine(TYPES).compact)
            unrelated.rollback()
            compacted.result()
    assert not engine.status().needs_compacting and not files_with_the_secret(sql)
    assert sql("SELECT pg_relation_filenode('pg_statistic')") != statistics


@on_postgres
def test_compact_takes_the_bytes_out_of_extended_statistics(open_engine, sql, analyze):
    def file_has_it():
        sql("CHECKPOINT")
        file = "pg_read_binary_file(pg_relation_filepath('pg_statistic_ext_data'))"
        return sql(f"SELECT position('{name}'::bytea IN {file}) > 0") == [(True,)]

    # The file is the whole database's, so the name is one that no other test has.
    engine, name = open_engine(TYPES), uuid4().hex
    engine.fire_many(Customer, [(id, Registered(email=id)) for id in "abc"], actor=name)
    sql("CREATE STATISTICS by_actor (mcv) ON actor, type FROM erstwhile_events")
    analyze()
    assert file_has_it()
    engine.erase_person(name, reason="asked")
    engine.compact()
    assert not file_has_it()


@on_postgres
def test_compact_fails_for_a_role_that_may_not_rewrite_the_statistics(open_engine, new_role):
    _, url = new_role("ALL")
    register(engine := open_engine(TYPES, url=url))
    erase_kim(engine)
    with pytest.raises(StoreError, match="pg_statistic: use the database's owner"):
        engine.compact()
    assert engine.status().needs_compacting


@pytest.mark.parametrize("kind", ["sqlite"], indirect=True)
def test_compact_fails_while_a_reader_keeps_the_write_ahead_log(open_engine, connect):
    register(engine := open_engine(TYPES, lock_timeout=0.1))
    with closing(connect()) as reader:
        reader.execute("BEGIN").execute("SELECT * FROM erstwhile_events").fetchone()
        erase_kim(engine)
        with pytest.raises(StoreBusy):
            engine.compact()
        assert engine.status().needs_compacting
    engine.compact()
    assert not engine.status().needs_compacting
