"""Work counts as done only if the log still has what it wrote."""

import asyncio
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import timedelta

import pytest

from erstwhile import Aggregate, AsyncEngine, Engine, Event, Lifecycle, Retries, Transition
from tests.storage.test_rewinding import back_up  # noqa: F401

MOMENT = timedelta(microseconds=1)


class Paid(Event): ...


class Issued(Event): ...


class Receipt(Aggregate):
    lifecycle = Lifecycle(Transition(Issued, to="issued"))


def orders(**options):
    class Order(Aggregate):
        lifecycle = Lifecycle(Transition(Paid, to="paid", **options))

    return Order


@pytest.fixture
def losing(back_up):  # noqa: F811
    """Wraps a write, so that a restore takes it away the first time."""

    def wrap(write):
        def call(*_):
            call.count += 1
            put_back = back_up() if call.count == 1 else None
            write()
            if put_back:
                put_back()

        call.count = 0
        return call

    return wrap


def issue(engine, id="r"):
    engine.fire(Receipt, id, Issued(), key=id)


def joined(engine, connect, ending="COMMIT"):
    with closing(connect()) as connection:
        connection.execute("BEGIN")
        with engine.transaction(connection=connection):
            issue(engine)
        connection.execute(ending)


@pytest.mark.parametrize("concurrency", [1, 2])
@pytest.mark.parametrize("through", ["itself", "another engine", "a thread", "a host"])
def test_an_effect_whose_write_is_lost_runs_again(
    open_engine, url, connect, losing, through, concurrency
):
    def write():
        if through == "another engine":
            with Engine(url, [Receipt]) as other:
                issue(other)
        elif through == "a thread":
            with ThreadPoolExecutor() as threads:
                threads.submit(issue, engine).result()
        elif through == "a host":
            joined(engine, connect)
        else:
            issue(engine)

    cls = orders(deferred={"issue": (effect := losing(write))})
    engine = open_engine([cls, Receipt], retries=Retries(attempts=1))
    engine.rebuild()
    engine.fire(cls, "o", Paid())
    assert engine.work(concurrency=concurrency) == []
    outbox = engine.status().outbox
    assert (effect.count, engine.count(Receipt), outbox.depth, outbox.dead_letters) == (2, 1, 0, 0)


@pytest.mark.parametrize("kept", [1000, 2])
def test_later_commits_in_the_place_of_a_lost_one_do_not_hide_it(
    open_engine, losing, monkeypatch, kept
):
    monkeypatch.setattr("erstwhile.infrastructure.store.receipts._MOST_KEPT", kept)
    first = losing(lambda: issue(engine))

    def effect(*_):
        first()
        for id in "abcde":
            issue(engine, id)

    engine = open_engine([cls := orders(deferred=[effect]), Receipt])
    engine.rebuild()
    engine.fire(cls, "o", Paid())
    assert (engine.work(), first.count, engine.count(Receipt)) == ([], 2, 6)


def test_an_async_engines_write_that_is_lost_is_made_again(open_engine, url, losing):
    async def write():
        async with AsyncEngine(url, [Receipt]) as other:
            await other.fire(Receipt, "r", Issued(), key="r")

    cls = orders(deferred={"issue": (effect := losing(lambda: asyncio.run(write())))})
    engine = open_engine([cls, Receipt])
    engine.rebuild()
    engine.fire(cls, "o", Paid())
    assert (engine.work(), effect.count, engine.count(Receipt)) == ([], 2, 1)


def test_a_records_later_effects_follow_one_that_runs_again(open_engine, losing):
    def first(order, record):
        calls.append("first")
        if order.id == "last":
            lose()

    calls, lose = [], losing(lambda: issue(engine))
    cls = orders(deferred={"first": first, "second": lambda *_: calls.append("second")})
    engine = open_engine([cls, Receipt])
    engine.rebuild()
    # The others teach the worker that these effects are quick, so that it leases both at once.
    for ids in (range(20), ["last"]):
        engine.fire_many(cls, [(id, Paid()) for id in ids])
        engine.work()
    assert (calls[-2:], lose.count) == (["first", "second"], 2)


def test_a_listener_in_the_worker_whose_write_is_lost_runs_again(open_engine, connect, losing):
    engine = open_engine([cls := orders(), Receipt])
    engine.rebuild()
    engine.listen(listener := losing(lambda: engine.fire(cls, "o", Paid())), Receipt)
    joined(engine, connect)
    assert (engine.work(), listener.count, engine.count(cls)) == ([], 2, 1)


def test_a_cards_handler_whose_write_is_lost_runs_again(open_engine, losing):
    engine = open_engine([Receipt])
    engine.rebuild()
    engine.cards.on("integrate_with_delay")(handler := losing(lambda: issue(engine)))
    engine.cards.create("Acme")
    assert (engine.work(), handler.count, engine.count(Receipt)) == ([], 2, 1)


def test_a_timer_whose_event_is_lost_fires_again(open_engine, back_up):  # noqa: F811
    def guard(order, event):
        backups.append(None if backups else back_up())
        return True

    class Order(Aggregate):
        lifecycle = Lifecycle(
            Transition(Paid, to="paid"),
            Transition(Issued, source="paid", to="over", after=MOMENT, guards=[guard]),
        )

    backups, engine = [], open_engine([Order])
    engine.fire(Order, "o", Paid())
    engine.listen(lambda *_: backups[-1] and backups[-1]())
    assert (engine.work(), len(backups), engine.get(Order, "o").state) == ([], 2, "over")


@pytest.mark.parametrize("is_joined", [False, True])
def test_a_write_to_another_store_is_not_taken_for_a_lost_one(
    open_engine, new_url, kind, is_joined
):
    def effect(*_):
        calls.append(None)
        with Engine(elsewhere, [Receipt]) as other:
            joined(other, lambda: sqlite3.connect(elsewhere)) if is_joined else issue(other)

    calls, elsewhere = [], new_url("sqlite")
    engine = open_engine([cls := orders(deferred=[effect])])
    engine.fire(cls, "o", Paid())
    assert (engine.work(), len(calls), engine.status().outbox.depth) == ([], 1, 0)


def test_an_effect_that_rolls_its_own_transaction_back_comes_to_an_end(open_engine, connect):
    cls = orders(deferred={"try": lambda *_: joined(engine, connect, "ROLLBACK")})
    engine = open_engine([cls, Receipt])
    engine.fire(cls, "o", Paid())
    assert (engine.work(), engine.count(Receipt), engine.status().outbox.depth) == ([], 0, 0)
