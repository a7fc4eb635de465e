"""`transact` runs a function again until it has not conflicted."""

import asyncio
from contextvars import Context

import pytest

from erstwhile import AsyncEngine, Conflict, DefinitionError
from tests.support.models import TYPES, Added, Counter
from tests.support.processes import PATIENCE, in_threads


def test_on_a_busy_record_nobody_starves_and_no_update_is_lost(engine):
    engine.fire(Counter, "a", Added(n=0))

    def note_and_add(tx):
        seen = tx.get(Counter, "a").total
        tx.fire(Counter, f"after {seen}", Added())
        return tx.fire(Counter, "a", Added()).total

    results = in_threads(*[lambda: [engine.transact(note_and_add) for _ in range(10)]] * 6)
    assert sorted(total for totals in results for total in totals) == list(range(1, 61))
    assert engine.count(Counter) == 61


def test_the_last_attempt_cannot_lose(engine):
    attempts = []

    def always_overtaken():
        attempts.append(engine.fire(Counter, "a", Added()).version)
        if not engine.internals.store.in_transaction():
            Context().run(engine.fire, Counter, "a", Added())

    engine.transact(always_overtaken)
    assert attempts == list(range(1, 8))
    assert engine.get(Counter, "a").version == 7


def test_an_error_that_rests_on_a_stale_read_is_not_final(engine):
    engine.fire(Counter, "a", Added())

    def needs_two():
        if (total := engine.get(Counter, "a").total) < 2:
            Context().run(engine.fire, Counter, "a", Added())
            raise ValueError("too few")
        return total

    assert engine.transact(needs_two) == 2
    with pytest.raises(Conflict):
        engine.transact(lambda: engine.fire(Counter, "a", Added(), expected_version=1))


def test_inside_a_transaction_it_is_an_inner_block(engine):
    def fail():
        engine.fire(Counter, "b", Added())
        raise KeyError

    with engine.transaction():
        engine.transact(lambda: engine.fire(Counter, "a", Added()))
        with pytest.raises(KeyError):
            engine.transact(fail)
        assert engine.position() == 0
    assert [each.id for each in engine.find(Counter)] == ["a"]


def test_an_async_function_needs_the_async_engine(engine):
    async def block(): ...

    with pytest.raises(DefinitionError, match="nothing would run"):
        engine.transact(block)


def test_many_tasks_transact_at_once_and_a_cancelled_one_stores_nothing(url):
    async def main():
        async with AsyncEngine(url, TYPES, lock_timeout=PATIENCE) as engine:

            async def add(tx):
                counter = await tx.fire(Counter, "a", Added())
                await asyncio.sleep(0)
                return counter.total

            async def hang():
                await engine.fire(Counter, "b", Added())
                began.set()
                await asyncio.sleep(PATIENCE)

            totals = await asyncio.gather(*(engine.transact(add) for _ in range(40)))
            began, task = asyncio.Event(), asyncio.create_task(engine.transact(hang))
            await began.wait()
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
            return sorted(totals), await engine.position()

    assert asyncio.run(main()) == (list(range(1, 41)), 40)
