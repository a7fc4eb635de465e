import asyncio
import threading
from contextlib import aclosing
from decimal import Decimal

import pytest

from erstwhile import AsyncEngine, Engine, F, InvalidInput, TimeInState
from tests.hosts.test_async import in_a_loop
from tests.support.models import day
from tests.support.processes import PATIENCE
from tests.support.sales import Made, Sale, sell


@pytest.fixture
def engine(url, clock, monkeypatch):
    monkeypatch.setattr("erstwhile.aio.handles._BATCH", 2)
    engine = AsyncEngine(url, [Sale, TimeInState(Sale)], clock=clock, lock_timeout=PATIENCE)
    sell(engine.sync, clock)
    yield engine
    engine.sync.close()


async def ids(records):
    return "".join([record.id async for record in records])


@in_a_loop
async def test_a_backdated_record_is_seen_by_at_and_not_by_known_at(engine):
    for moment, expected in (({"at": day(45)}, "bd"), ({"known_at": day(45)}, "b")):
        asked = {"where": F("total") > 1, **moment}
        assert await ids(engine.iterate(Sale, order_by="-total", **asked)) == expected
        assert len(await engine.find(Sale, **asked)) == len(expected)
        assert await engine.count(Sale, **asked) == len(expected)
        assert await engine.counts(Sale, **asked) == {"open": len(expected)}
    totals = {"revenue": F("total").sum()}
    [found] = await engine.summarize(Sale, totals, known_at=day(45))
    assert found == {"count": 2, "revenue": Decimal("30.10")}


@in_a_loop
async def test_an_iteration_sees_the_store_as_it_was_at_its_first_record(engine):
    records = engine.iterate(Sale)
    assert (await anext(records)).id == "a"
    await engine.fire(Sale, "e", Made())
    assert await ids(records) == "bcd"
    assert await ids(engine.iterate(Sale)) == "abcde"


@in_a_loop
async def test_an_iteration_keeps_the_scope_of_its_call(engine):
    with engine.scope("acme"):
        await engine.fire(Sale, "z", Made())
        records = engine.iterate(Sale)
    with engine.scope("globex"):
        assert await ids(records) == "z"


@in_a_loop
async def test_the_loop_runs_on_during_a_batch_and_a_cancelled_wait_loses_nothing(
    engine, monkeypatch
):
    reached, released, iterate = threading.Event(), threading.Event(), Engine.iterate

    def slowly(*arguments, **keywords):
        for record in iterate(*arguments, **keywords):
            reached.set()
            assert released.wait(PATIENCE)
            yield record

    monkeypatch.setattr(Engine, "iterate", slowly)
    records = engine.iterate(Sale)
    waiting = asyncio.ensure_future(anext(records))
    await asyncio.to_thread(reached.wait)
    waiting.cancel()
    await asyncio.wait([waiting])
    released.set()
    assert await ids(records) == "abcd"


@in_a_loop
async def test_tasks_that_share_an_iteration_get_each_record_once(engine):
    records = engine.iterate(Sale)
    assert sorted("".join(await asyncio.gather(ids(records), ids(records)))) == list("abcd")


@in_a_loop
async def test_an_iteration_ends_when_it_is_closed_or_has_failed(engine):
    async with aclosing(engine.iterate(Sale)) as records:
        await anext(records)
    assert await ids(records) == ""
    records = engine.iterate(Sale, order_by="totl")
    with pytest.raises(InvalidInput, match="did you mean 'total'"):
        await anext(records)
    assert await ids(records) == ""


@in_a_loop
async def test_a_projections_rows_are_paged_counted_and_summarized(engine):
    await engine.work()
    rows = engine.projection(TimeInState(Sale))
    first, *rest = await rows.find()
    assert await rows.find(after=first) == rest
    assert await rows.count() == len(rest) + 1
    assert await rows.summarize(position=1) == [{"count": 1}]
