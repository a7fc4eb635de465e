import asyncio
import inspect
import threading
from contextlib import suppress
from functools import wraps

import pytest

from erstwhile import (
    AsyncEngine,
    DefinitionError,
    Engine,
    Lifecycle,
    NotFound,
    TimeInState,
    Transition,
    current,
)
from tests.support.models import TYPES, Added, Counter, Drafted, Invoice, Order, Sent
from tests.support.processes import PATIENCE

reached, released = threading.Event(), threading.Event()


def held(*_):
    reached.set()
    return released.wait(PATIENCE)


class Slow(Counter):
    lifecycle = Lifecycle(Transition(Added, to="open", guards=[held]))


@pytest.fixture
def engine(url):
    reached.clear()
    released.clear()
    engine = AsyncEngine(url, [*TYPES, Slow, TimeInState(Invoice)], lock_timeout=PATIENCE)
    yield engine
    engine.sync.close()


def in_a_loop(test):
    return wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


def calls(thing):
    """Each public name, with its parameters if it has any."""
    found = {
        name: getattr(thing, name) for name in dir(thing) if name[0] != "_" and name != "internals"
    }
    return {
        name: callable(each) and [(p.name, p.kind, p.default) for p in parameters(each)]
        for name, each in found.items()
        if name != "sync"
    }


def parameters(function):
    return inspect.signature(function).parameters.values()


@in_a_loop
async def test_it_has_the_same_calls_as_the_engine(engine):
    sync, times = engine.sync, TimeInState(Invoice)
    assert list(parameters(AsyncEngine)) == list(parameters(Engine))
    pairs = [(getattr(engine, n), each) for n, each in vars(sync).items() if n != "internals"]
    pairs += [(engine, sync), (engine.memberships.of(Invoice), sync.memberships.of(Invoice))]
    pairs += [(engine.projection(times), sync.projection(times))]
    pairs += [(engine.subscribe(Invoice), sync.subscribe(Invoice))]
    run = await engine.runs.queue("sync")
    async with engine.runs.working(run.id) as work, engine.transaction() as transaction:
        for ours, theirs in (*pairs, (work, work._blocking()), (transaction, current())):
            assert calls(ours) == calls(theirs)


@in_a_loop
async def test_the_loop_runs_on_while_a_call_waits(engine):
    firing = asyncio.create_task(engine.fire(Slow, "a", Added()))
    await asyncio.to_thread(reached.wait)
    assert (await engine.fire(Counter, "a", Added())).total == 1
    assert not firing.done()
    released.set()
    assert (await firing).version == 1


@in_a_loop
async def test_tasks_keep_their_scopes_contexts_and_transactions_apart(engine):
    together = asyncio.Barrier(6)

    async def request(n):
        with engine.scope(f"t{n}"), engine.context(actor=f"a{n}", request=n), suppress(KeyError):
            async with engine.transaction():
                await together.wait()
                await engine.fire(Order, "o", Drafted())
                await together.wait()
                if n % 2:
                    raise KeyError

    await asyncio.gather(*map(request, range(6)))
    with engine.unscoped():
        assert [order.tenant for order in await engine.find(Order)] == ["t0", "t2", "t4"]
    with engine.scope("t2"):
        [record] = await engine.history(Order, "o")
    assert (record.actor, record.metadata) == ("a2", {"request": 2})


@in_a_loop
async def test_a_cancelled_transaction_stores_nothing_even_of_the_call_in_flight(engine):
    async def request():
        async with engine.transaction():
            await engine.fire(Counter, "a", Added())
            await engine.fire(Slow, "a", Added())

    task = asyncio.create_task(request())
    await asyncio.to_thread(reached.wait)
    for _ in range(3):
        task.cancel()
        await asyncio.sleep(0)
    released.set()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert await engine.position() == 0


@in_a_loop
async def test_cancelling_at_any_turn_stores_all_or_nothing(engine):
    async def request(id):
        async with engine.transaction():
            await engine.fire(Counter, id, Added())
            await engine.fire(Counter, id, Added())

    for turns in range(60):
        task = asyncio.create_task(request(str(turns)))
        for _ in range(turns):
            await asyncio.sleep(0.0001 * (turns % 2))
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled() or task.exception() is None
    await request("whole")
    assert {counter.version for counter in await engine.find(Counter)} == {2}


@in_a_loop
async def test_a_task_that_outlives_a_failed_transaction_cannot_store_its_part(engine):
    failed = asyncio.Event()

    async def straggler():
        await failed.wait()
        await engine.fire(Counter, "a", Added())

    with pytest.raises(NotFound):
        async with engine.transaction():
            task = asyncio.create_task(straggler())
            await engine.fire(Invoice, "none", Sent())
    failed.set()
    with pytest.raises(DefinitionError, match="has failed"):
        await task
    assert await engine.position() == 0


@in_a_loop
async def test_it_opens_follows_and_works_inside_a_loop(url):
    async with AsyncEngine(url, [Invoice, times := TimeInState(Invoice)]) as engine:
        async with engine.start_worker(), engine.subscribe(Invoice) as events:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(events), 0.01)
            await engine.fire(Invoice, "a", Drafted())
            assert (await anext(events)).name == "drafted"
            await engine.projection(times).wait(timeout=PATIENCE)
        run = await engine.runs.queue("sync")
        with pytest.raises(KeyError):
            async with engine.runs.working(run.id) as work:
                await work.progress(total=2)
                raise KeyError
        assert (await engine.runs.get(run.id)).outcome == "failed"


@in_a_loop
async def test_it_joins_a_hosts_transaction(engine, connect):
    host = connect()
    for ending in ("ROLLBACK", "COMMIT"):
        host.execute("BEGIN")
        async with engine.transaction(connection=host):
            await engine.fire(Counter, "a", Added())
        host.execute(ending)
    host.close()
    assert await engine.position() == 1


@in_a_loop
async def test_a_transaction_that_ends_around_a_tasks_block_stores_neither_half(engine):
    halfway, ended = asyncio.Event(), asyncio.Event()

    def transfer():
        with engine.sync.transaction():
            engine.sync.fire(Counter, "debit", Added())
            loop.call_soon_threadsafe(halfway.set)
            asyncio.run_coroutine_threadsafe(ended.wait(), loop).result()
            engine.sync.fire(Counter, "credit", Added())

    loop = asyncio.get_running_loop()
    with pytest.raises(DefinitionError, match="inside a block"):
        async with engine.transaction():
            task = asyncio.create_task(asyncio.to_thread(transfer))
            await halfway.wait()
    ended.set()
    with pytest.raises(DefinitionError, match="inside a block"):
        await task
    assert await engine.position() == 0


@in_a_loop
async def test_the_holder_of_the_lock_never_waits_for_a_thread(engine, connect):
    host = connect()
    host.execute("BEGIN")
    async with engine.transaction(connection=host):
        await engine.fire(Counter, "ours", Added())
    waiting = asyncio.gather(*(engine.fire(Counter, str(n), Added()) for n in range(40)))
    await asyncio.sleep(0)
    async with engine.transaction(connection=host):
        await engine.fire(Counter, "ours", Added())
    host.execute("COMMIT")
    host.close()
    assert (len(await waiting), await engine.position()) == (40, 42)


def test_subscribing_runs_no_statement_on_the_loop(url):
    async def main():
        async with AsyncEngine(url, [Counter]) as engine:
            await engine.fire(Counter, "a", Added())
            store, threads = engine.sync.internals.store, set()
            execute = store._execute
            store._execute = lambda *args: threads.add(threading.get_ident()) or execute(*args)
            async with engine.subscribe(Counter) as events:
                assert (await anext(events)).id == "a"
            assert threads and threading.get_ident() not in threads

    asyncio.run(main())
