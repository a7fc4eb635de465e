"""Commits that wait together are stored together, and each succeeds or fails alone."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from subprocess import PIPE
from uuid import uuid4

import psycopg
import pytest
from pydantic import BaseModel

from erstwhile import ClaimTaken, Projection, StoreBusy
from tests.support.models import TYPES, Added, Addressed, Counter, User
from tests.support.processes import child, eventually

on_postgres = pytest.mark.parametrize("kind", ["postgres"], indirect=True)
WAITING_FOR_THE_LOG = (
    "SELECT count(*) FROM pg_locks WHERE NOT granted AND classid = 'erstwhile_meta'::regclass"
)
FIRE_AND_WAIT = """
import sys
from erstwhile import Engine
from tests.support.models import TYPES, Added, Counter
engine = Engine(sys.argv[1], TYPES, lock_timeout=60)
engine.fire(Counter, "warm", Added())
print(flush=True)
input()
engine.fire(Counter, "theirs", Added())
"""


@pytest.fixture
def pool():
    with ThreadPoolExecutor(8) as threads:
        yield threads


@pytest.fixture
def log_held(open_engine):
    """Holds the log's lock as another process would."""
    return open_engine().internals.store.locked


def warmed(engine):
    engine.fire(Counter, "warm", Added())
    return engine


@contextmanager
def in_line(engine, pool, log_held):
    """Gives a function that starts a call, and returns once its commit is waiting."""
    line = engine.internals.store._queue

    def start(call, *arguments):
        ahead = len(line._waiting)
        future = pool.submit(call, *arguments)
        eventually(lambda: len(line._waiting) > ahead)
        return future

    with log_held():
        first = pool.submit(engine.fire, Counter, "first", Added())
        eventually(lambda: line._is_led)
        yield start
    first.result()


def transactions_of(sql, type):
    return sql(f"SELECT count(DISTINCT xmin::text) FROM erstwhile_events WHERE type = '{type}'")


def test_threads_that_wait_together_each_succeed_or_fail_alone(engine, pool, log_held, sql, kind):
    engine.fire_many(User, [(id, Addressed(email=id)) for id in "abcd"])
    with in_line(warmed(engine), pool, log_held) as start:
        emails = {"a": "x", "b": "x", "c": "y", "d": "z"}
        a, b, c, d = (start(engine.fire, User, id, Addressed(email=e)) for id, e in emails.items())
    assert [each.result().email for each in (a, c, d)] == ["x", "y", "z"]
    assert isinstance(b.exception(), ClaimTaken)
    events = [engine.history(User, id)[-1] for id in "acd"]
    assert [each.position for each in events] == [7, 8, 9]
    assert sql("SELECT txn FROM erstwhile_events WHERE position > 6 ORDER BY 1") == [
        (7,),
        (8,),
        (9,),
    ]
    if kind == "postgres":
        assert transactions_of(sql, "user") == [(2,)]
    assert engine.verify() == []


def test_threads_on_one_record_lose_no_update(engine, pool, log_held):
    with in_line(warmed(engine), pool, log_held) as start:
        futures = [start(engine.fire, Counter, "warm", Added()) for _ in range(5)]
    assert sorted(each.result().total for each in futures) == [2, 3, 4, 5, 6]


class Sum(BaseModel):
    total: int = 0


class Totals(Projection[Sum]):
    name = "totals"
    row = Sum
    types = [Counter]
    inline = True

    def keys(self, record):
        return ["all"]

    def fold(self, key, row, record):
        if record.event.n < 0:
            raise ValueError("negative")
        return Sum(total=(row.total if row else 0) + record.event.n)


def test_an_inline_projection_that_fails_takes_only_its_own_commit(open_engine, pool, log_held):
    engine = warmed(open_engine([*TYPES, Totals]))
    with in_line(engine, pool, log_held) as start:
        good, bad, other = (start(engine.fire, Counter, n, Added(n=n)) for n in (10, -1, 100))
    assert (good.result().total, other.result().total) == (10, 100)
    assert bad.exception() is not None
    assert (engine.position(), engine.projection(Totals).get("all").total) == (4, 112)


def test_all_in_line_give_up_when_their_time_is_up(open_engine, pool, log_held):
    engine = warmed(open_engine(lock_timeout=0.3))
    with log_held():
        futures = [pool.submit(engine.fire, Counter, n, Added()) for n in range(6)]
        assert {type(each.exception()) for each in futures} == {StoreBusy}
    assert engine.fire(Counter, "later", Added()).version == 1
    assert engine.position() == 2


@on_postgres
def test_the_locks_holder_commits_for_other_processes(open_engine, pool, log_held, sql):
    engines = [open_engine() for _ in range(4)]
    for id, engine in zip("abcd", engines, strict=True):
        engine.fire(User, id, Addressed(email=id))
    futures = []
    with log_held():
        for id, engine, email in zip("abcd", engines, "xxyz", strict=True):
            futures.append(pool.submit(engine.fire, User, id, Addressed(email=email)))
            eventually(lambda: sql(WAITING_FOR_THE_LOG) == [(len(futures),)])
    a, b, c, d = futures
    assert [each.result().version for each in (a, c, d)] == [2, 2, 2]
    assert isinstance(b.exception(), ClaimTaken)
    assert sql("SELECT count(DISTINCT xmin::text) FROM erstwhile_events WHERE version = 2") in (
        [(1,)],
        [(2,)],
    )
    assert sql("SELECT count(*) FROM erstwhile_waiting") == [(0,)]
    assert engines[0].verify() == []


@on_postgres
def test_nobody_commits_for_a_waiter_that_has_timed_out(open_engine, pool, log_held, sql):
    patient, hasty = warmed(open_engine()), warmed(open_engine(lock_timeout=0.2))
    with log_held():
        waiting = pool.submit(patient.fire, Counter, "patient", Added())
        with pytest.raises(StoreBusy):
            hasty.fire(Counter, "hasty", Added())
    waiting.result()
    assert [each.id for each in patient.find(Counter)] == ["patient", "warm"]
    assert sql("SELECT count(*) FROM erstwhile_waiting") == [(0,)]


@on_postgres
@pytest.mark.parametrize("then", ["commit", "erase"])
def test_a_dead_waiters_batch_is_dropped(open_engine, url, pool, log_held, sql, then):
    engine = warmed(open_engine())
    with child("-c", FIRE_AND_WAIT, url, stdin=PIPE, stdout=PIPE) as process:
        process.stdout.readline()
        with log_held():
            print(file=process.stdin, flush=True)
            eventually(lambda: sql(WAITING_FOR_THE_LOG) == [(1,)])
            process.send_signal(signal.SIGKILL)
            process.wait()
            sql(WAITING_FOR_THE_LOG.replace("count(*)", "pg_terminate_backend(pid, 20000)"))
            assert sql("SELECT count(*) FROM erstwhile_waiting") == [(1,)]
            if then == "commit":
                ours = pool.submit(engine.fire, Counter, "ours", Added())
                eventually(lambda: sql(WAITING_FOR_THE_LOG) == [(1,)])
    if then == "commit":
        ours.result()
    else:
        engine.erase(Counter, "warm", whole=True, reason="asked")
    assert "theirs" not in [each.id for each in engine.find(Counter)]
    assert sql("SELECT count(*) FROM erstwhile_waiting") == [(0,)]


@on_postgres
def test_a_waiter_whose_connection_is_cut_commits_once(open_engine, pool, log_held, sql):
    engine = warmed(open_engine())
    with log_held():
        ours = pool.submit(engine.fire, Counter, "ours", Added())
        eventually(lambda: sql(WAITING_FOR_THE_LOG) == [(1,)])
        sql(WAITING_FOR_THE_LOG.replace("count(*)", "pg_terminate_backend(pid, 20000)"))
    assert ours.result().version == engine.get(Counter, "ours").version == 1


@on_postgres
def test_a_host_can_commit_in_two_phases(engine, url):
    warmed(engine)
    with closing(psycopg.connect(url)) as connection:
        if connection.execute("SHOW max_prepared_transactions").fetchone() == ("0",):
            pytest.skip("the server allows no prepared transactions")
        connection.rollback()
        for id, finish in (("kept", connection.tpc_commit), ("dropped", connection.tpc_rollback)):
            connection.tpc_begin(uuid4().hex)
            with engine.transaction(connection=connection):
                engine.fire(Counter, id, Added())
            connection.tpc_prepare()
            assert id not in [each.id for each in engine.find(Counter)]
            finish()
    assert [each.id for each in engine.find(Counter)] == ["kept", "warm"]
