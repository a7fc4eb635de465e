import multiprocessing
import os
from contextlib import suppress
from contextvars import copy_context

import pytest

from erstwhile import (
    Conflict,
    DefinitionError,
    Engine,
    GuardFailed,
    Lifecycle,
    NotFound,
    Transition,
    current,
)
from tests.support.models import (
    TYPES,
    Added,
    Box,
    Counter,
    Drafted,
    Invoice,
    LineAdded,
    Put,
    Sent,
    day,
)
from tests.support.postgres import new_schema
from tests.support.processes import PATIENCE, in_processes, in_threads


def test_a_transaction_commits_together_or_not_at_all(engine, open_engine):
    with pytest.raises(RuntimeError), engine.transaction():
        engine.fire(Counter, "a", Added())
        engine.fire(Counter, "a", Added())
        assert engine.get(Counter, "a").total == 2
        assert engine.get(Counter, "a", version=1).total == 1
        assert len(engine.history(Counter, "a")) == 2
        assert open_engine().position() == 0
        raise RuntimeError
    assert engine.fire(Counter, "a", Added()).version == 1


def test_an_inner_block_can_fail_alone(engine):
    with engine.transaction():
        engine.fire(Counter, "a", Added(n=1))
        with suppress(RuntimeError), engine.transaction():
            engine.fire(Counter, "a", Added(n=10), key="k")
            engine.fire(Counter, "b", Added())
            raise RuntimeError
        with engine.transaction():
            engine.fire(Counter, "a", Added(n=100), key="k")
    assert [(c.id, c.version, c.total) for c in engine.find(Counter)] == [("a", 2, 101)]


@pytest.mark.parametrize("existed", [True, False])
def test_what_a_transaction_read_is_checked_at_commit(engine, open_engine, existed):
    if existed:
        engine.fire(Counter, "read", Added())
    with pytest.raises(Conflict, match="'read'"), engine.transaction():
        with suppress(NotFound):
            engine.get(Counter, "read")
        engine.fire(Counter, "written", Added())
        open_engine().fire(Counter, "read", Added())
    assert [counter.id for counter in engine.find(Counter)] == ["read"]


def test_a_lone_fire_checks_again_when_what_its_guard_read_has_changed(open_engine):
    seen = []

    def under_two(counter, event):
        seen.append(current().get(Counter, "limit").total)
        if len(seen) == 1:
            open_engine().fire(Counter, "limit", Added())
        return seen[-1] < 2

    class Limited(Counter):
        lifecycle = Lifecycle(Transition(Added, to="open", guards=[under_two]))

    engine = open_engine([Counter, Limited])
    engine.fire(Counter, "limit", Added())
    with pytest.raises(GuardFailed, match="under_two"):
        engine.fire(Limited, "a", Added())
    assert seen == [1, 2]


def test_retries_are_bounded(open_engine):
    other = open_engine(lock_timeout=0.2)

    def always_loses(counter, event):
        current().get(Counter, "busy")
        return bool(other.fire(Counter, "busy", Added()))

    class Unlucky(Counter):
        lifecycle = Lifecycle(Transition(Added, to="open", guards=[always_loses]))

    other.fire(Counter, "busy", Added())
    with pytest.raises(Conflict):
        open_engine([Counter, Unlucky]).fire(Unlucky, "a", Added())


def test_an_engine_never_acts_on_what_it_remembers_once_another_has_written(engine, open_engine):
    other = open_engine()
    engine.fire(Invoice, "a", Drafted())
    other.fire(Invoice, "a", LineAdded(amount=5))
    assert engine.fire(Invoice, "a", Sent(), expected_version=2).total == 5
    ids = [str(n) for n in range(50)]
    for writer in (engine, other, engine, engine):
        with writer.transaction():
            for id in ids:
                writer.fire(Counter, id, Added())
    assert {counter.total for counter in engine.find(Counter)} == {4}


def add(engine, times, id="shared"):
    return [engine.fire(Counter, id, Added()).version for _ in range(times)]


def add_from_a_process(url, times, id="shared"):
    with Engine(url, TYPES, lock_timeout=PATIENCE) as engine:
        return add(engine, times, id)


def test_racing_threads_lose_no_update(engine):
    results = in_threads(*[lambda: add(engine, 40)] * 8)
    assert sorted(version for result in results for version in result) == list(range(1, 321))
    assert engine.get(Counter, "shared").total == 320


def test_racing_processes_lose_no_update(url, open_engine):
    results = in_processes(add_from_a_process, [(url, 150)] * 4)
    assert sorted(version for result in results for version in result) == list(range(1, 601))
    assert open_engine().get(Counter, "shared").total == 600


def test_an_in_memory_store_is_shared_by_threads():
    with Engine(":memory:", TYPES, lock_timeout=PATIENCE) as engine:
        in_threads(*[lambda: add(engine, 30)] * 4)
        assert engine.get(Counter, "shared").total == 120


def test_threads_do_not_share_a_transaction(engine):
    with suppress(RuntimeError), engine.transaction():
        engine.fire(Counter, "mine", Added())
        in_threads(lambda: engine.fire(Counter, "theirs", Added()))
        raise RuntimeError
    assert [counter.id for counter in engine.find(Counter)] == ["theirs"]


@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize("parent_closes_first", [False, True])
def test_both_sides_of_a_fork_keep_working(engine, open_engine, parent_closes_first):
    add(engine, 1)
    wait, go = os.pipe()
    if (pid := os.fork()) == 0:
        status = 1
        try:
            add(engine, 10)
            os.read(wait, 1)
            add(engine, 10)
            engine.close()
            status = 0
        finally:
            os._exit(status)
    add(engine, 10)
    if parent_closes_first:
        engine.close()
    os.write(go, b"x")
    assert os.waitpid(pid, 0)[1] == 0
    assert add(open_engine() if parent_closes_first else engine, 1) == [32]


@pytest.mark.parametrize("transport", ["url", "tcp_url"])
def test_a_large_commit_goes_through_a_socket_and_through_tcp(own_server, transport):
    with new_schema(getattr(own_server, transport)) as url, Engine(url, TYPES) as engine:
        with engine.transaction():
            for n in range(6000):
                engine.fire(Box, str(n % 50), Put(value="x" * 500))
        assert engine.position() == 6000


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_child_forked_inside_a_transaction_commits_by_itself(engine):
    with engine.transaction():
        process = multiprocessing.get_context("fork").Process(target=add, args=(engine, 1))
        process.start()
        process.join()
    assert engine.get(Counter, "shared").total == 1


def test_a_failing_inner_block_never_silently_drops_another_tasks_events(engine):
    with pytest.raises(DefinitionError, match="another task"), engine.transaction():
        sibling = copy_context()
        with suppress(RuntimeError), engine.transaction():
            engine.fire(Counter, "mine", Added())
            sibling.run(engine.fire, Counter, "theirs", Added())
            raise RuntimeError
    assert engine.position() == 0


def test_a_past_read_that_could_still_change_is_checked_at_commit(engine, open_engine):
    add(engine, 1)
    with pytest.raises(Conflict), engine.transaction():
        engine.get(Counter, "shared", at=day(1))
        add(open_engine(), 1)
