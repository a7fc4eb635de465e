"""Deliveries run side by side, and a slow one holds up nothing but its own record."""

import threading
from collections import defaultdict
from datetime import timedelta

import pytest

from erstwhile import (
    Aggregate,
    Event,
    InvalidInput,
    Lifecycle,
    Retries,
    TimeInState,
    Transition,
    current,
)
from erstwhile.worker.leasing import Leaser
from erstwhile.worker.pool import DeliveryPool
from tests.support.models import day
from tests.support.processes import PATIENCE, eventually


class Placed(Event): ...


class Expired(Event): ...


def orders(effect):
    class Order(Aggregate, scoped="optional"):
        lifecycle = Lifecycle(
            Transition(Placed, to="placed", deferred={"notify": effect}),
            Transition(Placed, source="placed", deferred={"notify": effect}),
            Transition(Expired, source="placed", to="expired", after=timedelta(days=30)),
        )

    return Order


def place(engine, cls, ids):
    with engine.transaction():
        for id in ids:
            engine.fire(cls, str(id), Placed())


class Held:
    """An effect that does not end for the record "slow" until it is released."""

    def __init__(self):
        self.began, self.release, self.calls = threading.Event(), threading.Event(), []

    def __call__(self, order, record):
        self.calls.append(order.id)
        if order.id == "slow":
            self.began.set()
            self.release.wait(PATIENCE)


@pytest.fixture
def held(open_engine):
    yield (effect := Held())
    effect.release.set()


@pytest.mark.parametrize("on_a_thread", [False, True])
def test_records_are_delivered_side_by_side_and_each_in_order(open_engine, on_a_thread):
    together, seen = threading.Barrier(4), defaultdict(list)

    def effect(order, record):
        if order.version == 1:
            together.wait(PATIENCE)
        seen[order.id].append(order.version)

    engine = open_engine([cls := orders(effect)])
    place(engine, cls, sorted("abcdefgh" * 20))
    if on_a_thread:
        with engine.start_worker(concurrency=4):
            eventually(lambda: not engine.status().outbox.depth)
    else:
        assert engine.work(concurrency=4) == []
    assert seen == {id: list(range(1, 21)) for id in "abcdefgh"}


def test_a_thread_that_loses_the_last_record_to_another_gets_more(open_engine, monkeypatch):
    together, run = threading.Barrier(2), DeliveryPool._run

    def effect(order, record):
        if order.version == 1:
            together.wait(PATIENCE)

    def ending_together(pool, held):
        is_in_time = run(pool, held)
        if held.task.entry.position <= 2:
            together.wait(PATIENCE)
        return is_in_time

    # The first batch is a, b, c, c. Both threads see c waiting, and c needs d beside it.
    monkeypatch.setattr(Leaser, "share", lambda _: 2)
    monkeypatch.setattr(DeliveryPool, "_run", ending_together)
    engine = open_engine([cls := orders(effect)])
    place(engine, cls, "abccd")
    engine.work(concurrency=2)
    assert (together.broken, engine.status().outbox.depth) == (False, 0)


def test_unless_asked_effects_run_on_the_workers_one_thread(open_engine):
    threads = set()
    engine = open_engine([cls := orders(lambda *_: threads.add(threading.current_thread()))])
    place(engine, cls, range(50))
    engine.work()
    assert threads == {threading.current_thread()}
    with pytest.raises(InvalidInput, match="concurrency"):
        engine.start_worker(concurrency=0)


@pytest.mark.parametrize("quick_ones_before", [0, 50])
def test_a_second_worker_gets_what_waits_behind_a_slow_effect(open_engine, held, quick_ones_before):
    cls = orders(held)
    first, second = (open_engine([cls]) for _ in range(2))
    place(first, cls, [*range(100, 100 + quick_ones_before), "slow", *range(50)])
    first.start_worker()
    assert held.began.wait(PATIENCE)
    eventually(lambda: second.work() or first.status().outbox.depth == 1)
    assert len(held.calls) == len(set(held.calls)) == 51 + quick_ones_before


@pytest.mark.parametrize("concurrency", [1, 2])
def test_timers_and_projections_go_on_while_every_thread_is_held(
    open_engine, clock, held, concurrency
):
    cls = orders(held)
    engine = open_engine([cls, stays := TimeInState(cls)], clock=clock)
    for tenant in "abc":
        with engine.scope(tenant):
            place(engine, cls, ["slow"])
    engine.start_worker(concurrency=concurrency)
    eventually(lambda: len(held.calls) == concurrency)
    clock.now = day(31)
    with engine.scope("c"):
        eventually(lambda: engine.get(cls, "slow").state == "expired")
        engine.projection(stays).wait(timeout=PATIENCE)
    assert len(held.calls) == concurrency


def test_a_lease_is_renewed_while_its_effect_is_alive(open_engine, clock, held, sql):
    cls = orders(held)
    first, second = (open_engine([cls], clock=clock) for _ in range(2))
    place(first, cls, ["slow"])
    with first.start_worker():
        assert held.began.wait(PATIENCE)
        for _ in range(3):
            before = sql("SELECT due FROM erstwhile_deliveries")
            clock.advance(timedelta(seconds=40))
            eventually(lambda: sql("SELECT due FROM erstwhile_deliveries") > before)  # noqa: B023
            second.work()
        held.release.set()
    assert (held.calls, first.status().outbox.depth) == (["slow"], 0)


def test_a_worker_that_is_stopped_gives_back_what_it_has_not_begun(open_engine):
    def stop(order, record):
        calls.append(order.id)
        if order.id == "10":
            eventually(lambda: workers)[0].stop()

    calls, workers = [], []
    engine = open_engine([cls := orders(stop)])
    place(engine, cls, range(500))
    workers.append(engine.start_worker(concurrency=3))
    eventually(lambda: "10" in calls)
    workers[0].stop()
    engine.work()
    assert sorted(map(int, calls)) == list(range(500))


def test_one_tenants_backlog_does_not_starve_the_others(open_engine, clock, monkeypatch):
    monkeypatch.setattr("erstwhile.worker.leasing._BATCH", 10)
    monkeypatch.setattr("erstwhile.projections.state.lookups.DUE_AT_ONCE", 10)
    delivered, expired = [], []
    cls = orders(lambda order, _: delivered.append(order.tenant))
    engine = open_engine([cls], clock=clock)
    engine.listen(lambda order, record: record.name == "expired" and expired.append(order.tenant))
    for tenant, count in {"m": 100, "n": 100, "a": 1, "z": 1}.items():
        clock.advance(timedelta(hours=1))
        with engine.scope(tenant):
            place(engine, cls, range(count))
    engine.work()
    clock.now = day(40)
    engine.work()
    for served in (delivered, expired):
        assert (len(served), set(served[:70])) == (202, {*"mnaz"})


def test_a_shared_records_deliveries_stay_in_order_while_tenants_take_turns(
    open_engine, monkeypatch
):
    monkeypatch.setattr("erstwhile.worker.leasing._BATCH", 3)
    seen = []

    class Shared(orders(lambda order, _: seen.append(order.version)), scoped=False): ...

    engine = open_engine([Shared])
    for tenant in "zzzzazzaab":
        with engine.scope(tenant):
            place(engine, Shared, ["one"])
    engine.work(concurrency=3)
    assert seen == list(range(1, 11))


def test_status_points_out_a_chain_that_runs_away_until_it_ends(open_engine, cli):
    def again(order, record):
        if order.version < 150:
            current().fire(cls, order.id, Placed())

    engine = open_engine([cls := orders(again)])
    place(engine, cls, ["a"])
    assert engine.status().outbox.runaways == []
    engine.work()
    [chain] = engine.status().outbox.runaways
    assert (chain.handler, chain.events) == ("effect notify", ["order.placed"])
    assert "runaway: effect notify" in cli("status").out
    engine.work()
    assert engine.status().outbox.runaways == []


def test_dead_letters_are_retried_and_discarded_by_filter(open_engine, clock, cli, monkeypatch):
    monkeypatch.setattr("erstwhile.infrastructure.store.outbox._PAGE", 2)

    def fail(order, record):
        raise OSError("Mail is down" if order.id < "3" else "no such address")

    engine = open_engine([cls := orders(fail)], clock=clock, retries=Retries(attempts=1))
    for tenant in "ab":
        clock.advance(timedelta(days=1))
        with engine.scope(tenant):
            place(engine, cls, range(5))
    engine.work()
    outbox = engine.outbox
    assert len(outbox.dead_letters(handler="notify", type="order", until=day(1))) == 5
    assert outbox.discard_all(handler="webhook") == []
    with engine.scope("a"):
        assert len(outbox.retry_all(error="mail is")) == 3
    assert "either ids" in cli("dead-letters", "discard").error
    assert len(cli("dead-letters", "discard", "--record", "4", "--json").json["discarded"]) == 2
    assert len(cli("dead-letters", "retry", "--all", "--json").json["retried"]) == 5
    assert (engine.status().outbox.depth, outbox.dead_letters()) == (8, [])
