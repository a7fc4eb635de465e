"""A call that never returns is given up, and holds up nothing for ever."""

import subprocess
import threading
import time
from datetime import timedelta

import pytest

from erstwhile import Aggregate, Engine, Lifecycle, Retries, Transition
from tests.effects.test_concurrency import Expired, Held, Placed, orders, place
from tests.support.processes import PATIENCE, child, eventually

MOMENT = timedelta(microseconds=1)
BRIEF = Retries(attempts=1, lease=timedelta(seconds=0.1))


@pytest.fixture
def held(open_engine):
    yield (effect := Held())
    effect.release.set()


def failing(engine):
    return [failure.job for failure in engine.status().failing_jobs]


@pytest.mark.parametrize("on_the_callers_thread", [False, True])
def test_a_lease_is_renewed_ten_times_and_then_another_worker_takes_over(
    open_engine, clock, held, sql, on_the_callers_thread
):
    def renew():
        before = sql("SELECT due FROM erstwhile_deliveries")
        clock.advance(timedelta(seconds=40))
        eventually(lambda: sql("SELECT due FROM erstwhile_deliveries") != before)

    taken = []
    first = open_engine([cls := orders(held)], clock=clock)
    second = open_engine([orders(lambda order, _: taken.append(order.id))], clock=clock)
    place(first, cls, ["slow"])
    working = threading.Thread(target=first.work if on_the_callers_thread else first.start_worker)
    working.start()
    assert held.began.wait(PATIENCE)
    for _ in range(10):
        renew()
    assert (second.work(), taken, failing(second)) == ([], [], [])
    renew()
    eventually(lambda: failing(second) == ["effect notify"])
    assert sql("SELECT attempts, lease FROM erstwhile_deliveries") == [(1, 0)]
    later = open_engine([orders(lambda order, _: taken.append(order.id))])
    assert (later.work(), taken, failing(later)) == ([], ["slow"], ["effect notify"])
    held.release.set()
    working.join()
    eventually(lambda: not failing(second))


@pytest.mark.parametrize("concurrency", [1, 2])
def test_the_only_worker_goes_on_with_other_tenants_and_can_be_stopped(
    open_engine, held, cli, concurrency
):
    engine = open_engine([cls := orders(held)], retries=BRIEF)
    for tenant, id in [("a", "slow"), ("b", "slow"), ("c", "quick")]:
        with engine.scope(tenant):
            place(engine, cls, [id])
    with engine.start_worker(concurrency=concurrency):
        eventually(lambda: not engine.status().outbox.depth)
    assert "quick" in held.calls
    hung = [each for each in engine.outbox.dead_letters() if each.record_id == "slow"]
    assert ["10 renewals" in each.error for each in hung] == [True, True]
    assert "effect notify: its call for position" in cli("status").out


def test_work_on_several_threads_returns_though_an_effect_hangs(open_engine, held):
    engine = open_engine([cls := orders(held)], retries=BRIEF)
    place(engine, cls, ["slow"])
    assert engine.work(concurrency=2) == []
    held.release.set()
    eventually(lambda: not failing(engine))
    assert [each.record_id for each in engine.outbox.dead_letters()] == ["slow"]


def test_a_timer_that_hangs_does_not_stop_the_others(open_engine, held):
    def guard(order, event):
        held(order, None)
        return True

    class Order(Aggregate):
        lifecycle = Lifecycle(
            Transition(Placed, to="placed"),
            Transition(Expired, source="placed", to="over", after=MOMENT, guards=[guard]),
        )

    engine = open_engine([Order], retries=Retries(lease=BRIEF.lease))
    place(engine, Order, ["slow"])
    with engine.start_worker():
        assert held.began.wait(PATIENCE)
        place(engine, Order, ["quick"])
        eventually(lambda: engine.get(Order, "quick").state == "over")
        eventually(lambda: any(job.startswith("timer @expired") for job in failing(engine)))


def test_deliveries_with_threads_of_their_own_go_on_while_a_job_hangs(open_engine, held):
    engine = open_engine([cls := orders(held)])
    in_job = threading.Event()
    engine.runs.adapter("sync", lambda run: in_job.set() or (held.release.wait(PATIENCE) and None))
    engine.runs.queue("sync")
    engine.start_worker(concurrency=2)
    assert in_job.wait(PATIENCE)
    place(engine, cls, ["quick"])
    eventually(lambda: held.calls == ["quick"])


def stop_while_hanging(url):
    began = threading.Event()
    cls = orders(lambda *_: began.set() or time.sleep(10 * PATIENCE))
    with Engine(url, [cls], retries=BRIEF, lock_timeout=PATIENCE) as engine:
        place(engine, cls, ["slow"])
        with engine.start_worker():
            began.wait()


def test_a_process_ends_though_an_effect_hangs(open_engine, url):
    program = f"from {__name__} import stop_while_hanging; stop_while_hanging({url!r})"
    with child("-c", program, stderr=subprocess.DEVNULL) as process:
        assert process.wait(PATIENCE) == 0
    assert open_engine([]).status().outbox.dead_letters == 1
