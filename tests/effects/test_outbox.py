import random
import subprocess
import threading
import time
from contextlib import suppress
from datetime import timedelta

import pytest

from erstwhile import Agent, Engine, NotFound, Retries, current
from tests.effects.test_effects import counter
from tests.support.models import T0, Added, Drafted, Order, day
from tests.support.processes import child, eventually, in_threads


def test_a_deferred_effect_gets_its_events_state_actor_scope_and_context(open_engine):
    def order(aggregate, record):
        current().fire(Order, f"total {aggregate.total}", Drafted(), key=record.delivery_id)

    cls = counter(deferred={"place": order})
    engine = open_engine([cls, Order])
    with engine.scope("t", "w"), engine.context(actor=Agent("bot"), request="r"):
        for _ in range(2):
            engine.fire(cls, "a", Added())
        assert engine.find(Order) == []
    open_engine([cls, Order]).work()
    with engine.scope("t"):
        assert [(o.id, o.workspace) for o in engine.find(Order)] == [
            ("total 1", "w"),
            ("total 2", "w"),
        ]
        [record] = engine.history(Order, "total 2")
    assert (repr(record.actor), record.metadata, record.cause) == (
        "Agent('bot')",
        {"request": "r"},
        2,
    )


@pytest.fixture
def flaky(open_engine, clock):
    """An engine whose deferred effect fails for a negative amount, until `calls.mended`."""

    class Calls(list):
        mended = False

    def send(aggregate, record):
        calls.append((record.id, record.version, record.delivery_id))
        if record.event.n < 0 and not calls.mended:
            raise OSError("mail is down")

    calls, cls = Calls(), counter(deferred=[send])
    engine = open_engine([cls], clock=clock, retries=Retries(attempts=3))
    for id, n in [("a", -1), ("a", 1), ("b", 1)]:
        engine.fire(cls, id, Added(n=n))
    return engine, calls


def test_retries_back_off_and_hold_up_only_their_own_record(flaky, clock):
    engine, calls = flaky
    for seconds, expected in [(0, 2), (0.9, 2), (1, 3), (3.9, 3)]:
        clock.now = T0 + timedelta(seconds=seconds)
        engine.work()
        assert len(calls) == expected
    assert (engine.status().outbox.depth, engine.status().outbox.oldest) == (2, T0)
    calls.mended, clock.now = True, day(1)
    engine.work()
    assert [call[:2] for call in calls] == [("a", 1), ("b", 1), ("a", 1), ("a", 1), ("a", 2)]
    assert len({call[2] for call in calls}) == 3


@pytest.mark.parametrize(("action", "deliveries"), [("retry", 1), ("discard", 0)])
def test_a_dead_letter_can_be_listed_retried_or_discarded(flaky, clock, cli, action, deliveries):
    engine, calls = flaky
    for n in range(3):
        clock.now = day(n)
        engine.work()
    [letter] = engine.outbox.dead_letters()
    assert (letter.id, letter.attempts, letter.error) == (calls[0][2], 3, "OSError: mail is down")
    assert calls[-1][:2] == ("a", 2)
    assert "0 waiting; 1 dead letters" in cli("status").out
    assert cli("dead-letters", "list", "--json").json[0]["handler"] == "effect send"
    with engine.scope("other"), pytest.raises(NotFound):
        engine.outbox.discard(letter.id)
    assert cli("dead-letters", action, letter.id).status == 0
    calls.clear()
    calls.mended = True
    engine.work()
    assert (len(calls), engine.outbox.dead_letters()) == (deliveries, [])


def test_several_workers_deliver_each_entry_once_and_in_order(open_engine, monkeypatch):
    monkeypatch.setattr("erstwhile.worker.leasing._BATCH", 7)
    seen = []
    cls = counter(deferred={"note": lambda counter, _: seen.append((counter.id, counter.total))})
    engines = [open_engine([cls]) for _ in range(3)]
    with engines[0].transaction():
        for n in range(150):
            engines[0].fire(cls, "abcde"[n // 3 % 5], Added())
    in_threads(*(engine.work for engine in engines))
    assert sorted(seen, key=lambda pair: pair[0]) == [(i, n) for i in "abcde" for n in range(1, 31)]


@pytest.mark.parametrize("stale_owner_fails", [True, False])
def test_a_worker_that_lost_its_lease_cannot_record_a_result(open_engine, stale_owner_fails):
    ids, holding, release = [], threading.Event(), threading.Event()

    def slow(aggregate, record):
        ids.append(record.delivery_id)
        stale = len(ids) == 1
        if stale:
            holding.set()
            release.wait(60)
        if stale == stale_owner_fails:
            raise OSError("failed")

    def take_over():
        holding.wait(60)
        open_engine([cls], clock=lambda: T0).work()
        assert len(ids) == 1
        open_engine([cls], clock=lambda: day(1)).work()
        release.set()

    cls = counter(deferred=[slow])
    engine = open_engine([cls], clock=lambda: T0)
    engine.fire(cls, "a", Added())
    assert in_threads(engine.work, take_over) == [[], None]
    assert (len(ids), len(set(ids))) == (2, 1)
    assert engine.status().outbox.depth == (0 if stale_owner_fails else 1)


def test_the_worker_can_run_on_a_thread_of_the_host(open_engine):
    seen = []
    cls = counter(deferred={"note": lambda counter, _: seen.append(counter.id)})
    engine = open_engine([cls])
    with engine.start_worker():
        engine.fire(cls, "a", Added())
        eventually(lambda: seen == ["a"])


def nothing(aggregate, record): ...


Killed = counter(deferred=[nothing])


def write_for_ever(url):
    engine = Engine(url, [Killed])
    while True:
        print(engine.fire(Killed, "a", Added()).version, flush=True)


def test_a_killed_writer_leaves_event_state_and_entry_or_none_of_them(open_engine, url):
    engine, moments = open_engine([Killed]), random.Random(1)
    for _ in range(3):
        program = f"from {__name__} import write_for_ever; write_for_ever({url!r})"
        with child("-c", program, stdout=subprocess.PIPE) as writer:
            first = writer.stdout.readline()
            time.sleep(moments.uniform(0, 0.1))
            writer.kill()
            acknowledged = int((first + writer.stdout.read()).split()[-1])
        # Under the log's lock, since the server may still be finishing the last commit.
        with engine.internals.store.locked():
            stored = engine.find(Killed)[0].total
            assert acknowledged <= stored == engine.position() == engine.status().outbox.depth
    assert engine.verify() == []


def test_a_delivery_that_kills_its_worker_takes_no_other_with_it(open_engine, clock):
    def fatal(aggregate, record):
        if record.id == "a":
            raise KeyboardInterrupt

    cls = counter(deferred=[fatal])
    engine = open_engine([cls], clock=clock, retries=Retries(attempts=1))
    for id in "abc":
        engine.fire(cls, id, Added())
    for n in range(3):
        clock.now = day(n)
        with suppress(KeyboardInterrupt):
            engine.work()
    assert [letter.record_id for letter in engine.outbox.dead_letters()] == ["a"]
    assert engine.status().outbox.depth == 0
