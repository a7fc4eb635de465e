import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from erstwhile import Engine, ScopeRequired
from tests.support.models import Added, Counter, Drafted, Order
from tests.support.postgres import Server
from tests.support.processes import eventually
from tests.support.projections import Trail, trail


def test_a_subscription_starts_anywhere_and_follows_other_writers(engine, open_engine):
    for id in "ab":
        engine.fire(Counter, id, Added())
    with engine.subscribe(Counter, after=1) as events, ThreadPoolExecutor(1) as thread:
        assert (next(events).id, events.poll()) == ("b", None)
        waiting = thread.submit(lambda: [record.id for record in events if not events.stop()])
        open_engine().fire(Counter, "c", Added())
        assert waiting.result(60) == ["c"]


def test_a_subscription_keeps_to_its_scope(engine):
    for tenant in "ab":
        with engine.scope(tenant):
            engine.fire(Order, tenant, Drafted())
    with pytest.raises(ScopeRequired):
        engine.subscribe()
    with engine.scope("b"), engine.subscribe() as events:
        assert (events.poll().id, events.poll()) == ("b", None)


def test_a_writer_held_open_after_its_insert_is_not_skipped(engine, open_engine):
    inserted, release = threading.Event(), threading.Event()

    class Holds(Trail):
        inline = True

        def keys(self, record):
            inserted.set()
            assert release.wait(60)
            return []

    slow, other = open_engine([Counter, Holds]), open_engine(lock_timeout=60)
    with engine.subscribe(Counter) as events, ThreadPoolExecutor(2) as threads:
        threads.submit(slow.fire, Counter, "first", Added())
        assert inserted.wait(60)
        threads.submit(other.fire, Counter, "second", Added())
        assert events.poll(0.2) is None
        release.set()
        assert [events.poll(60).id, events.poll(60).id, events.poll()] == ["first", "second", None]


def test_a_rolled_back_append_and_an_idle_transaction_stall_nobody(open_engine, connect):
    class Refuses(Trail):
        name, inline = "refuses", True

        def keys(self, record):
            raise RuntimeError

    engine = open_engine([Counter, Trail])
    with suppress(Exception):
        open_engine([Counter, Refuses]).fire(Counter, "lost", Added())
    with closing(connect()) as idle:
        idle.execute("BEGIN")
        idle.execute("SELECT count(*) FROM erstwhile_events").fetchall()
        engine.fire(Counter, "kept", Added())
        engine.work()
        assert trail(engine) == [1]


@pytest.mark.parametrize("kind", ["postgres"])
def test_notify_wakes_a_subscription_and_polling_backs_it(engine, sql, monkeypatch):
    with engine.subscribe(Counter) as events, ThreadPoolExecutor(1) as thread:
        # It starts to listen at its first wait, and a short poll can end before it has waited.
        eventually(lambda: events.poll(0.05) or events._watch._connection)
        monkeypatch.setattr(events._watch, "poll", 3600)
        waiting = thread.submit(events.poll, 3600)
        engine.fire(Counter, "woken", Added())
        assert waiting.result(60).id == "woken"
        monkeypatch.undo()
        waiting = thread.submit(events.poll, 60)
        sql(f"SELECT pg_terminate_backend({events._watch._connection.info.backend_pid})")
        engine.fire(Counter, "polled", Added())
        assert waiting.result().id == "polled"


def test_the_worker_outlives_a_restart_of_the_server():
    with Server() as server, Engine(server.url, [Counter, Trail]) as engine:
        engine.start_worker()
        engine.fire(Counter, "a", Added())
        server.stop("immediate")
        server.start()
        engine.fire(Counter, "a", Added())
        eventually(lambda: trail(engine) == [1, 2])
