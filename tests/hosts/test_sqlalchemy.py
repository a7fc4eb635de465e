import asyncio
from contextlib import ExitStack, asynccontextmanager, suppress
from datetime import UTC, datetime
from decimal import Decimal

import asyncpg
import psycopg
import pytest
from sqlalchemy import text
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from erstwhile import AsyncEngine, Conflict, DefinitionError, F, InvalidInput, TimeInState, Upload
from tests.hosts.conftest import for_asyncpg
from tests.support.models import TYPES, Added, Addressed, Counter, Drafted, Invoice, User


class Base(DeclarativeBase): ...


class Row(Base):
    __tablename__ = "orders"
    id: Mapped[int] = mapped_column(primary_key=True)


def ids(engine):
    return [counter.id for counter in engine.find(Counter)]


@pytest.mark.parametrize("form", ["session", "connection"])
@pytest.mark.parametrize(("ending", "stored"), [("commit", [1]), ("rollback", [])])
def test_events_and_rows_end_together(engine, alchemy, orders, form, ending, stored):
    with Session(alchemy) if form == "session" else alchemy.connect() as host:
        with engine.transaction(session=host):
            host.execute(text("INSERT INTO orders VALUES (1)"))
            engine.fire(Counter, 1, Added())
        getattr(host, ending)()
    assert (orders(), ids(engine)) == (stored, [str(id) for id in stored])


def test_savepoints_are_honoured_inside_a_block_and_around_one(engine, alchemy, orders):
    def write(id):
        session.add(Row(id=id))
        engine.fire(Counter, id, Added())

    with Session(alchemy) as session, session.begin():
        with engine.transaction(session=session):
            write(1)
            with suppress(KeyError), session.begin_nested():
                write(2)
                engine.fire(Counter, 1, Added())
                raise KeyError
            with session.begin_nested():
                write(3)
            assert engine.get(Counter, 1).version == 1
        with suppress(KeyError), session.begin_nested():
            with engine.transaction(session=session):
                write(4)
            raise KeyError
        with suppress(KeyError), engine.transaction(session=session):
            write(5)
            raise KeyError
        with engine.transaction(session=session):
            assert ids(engine) == ["1", "3"]
    assert (orders(), ids(engine), engine.verify()) == ([1, 3], ["1", "3"], [])


@pytest.mark.parametrize("form", ["session", "connection"])
@pytest.mark.parametrize("depth", [1, 2])
def test_a_savepoint_that_comes_first_commits_nothing(engine, alchemy, orders, form, depth):
    with Session(alchemy) if form == "session" else alchemy.connect() as host:
        for id, ending in enumerate(["rollback", "commit", "rollback", "commit"]):
            with ExitStack() as savepoints:
                for _ in range(depth):
                    savepoints.enter_context(host.begin_nested())
                host.execute(text(f"INSERT INTO orders VALUES ({id})"))
                with engine.transaction(session=host):
                    engine.fire(Counter, id, Added())
            assert str(id) not in ids(engine)
            getattr(host, ending)()
    assert (orders(), ids(engine)) == ([1, 3], ["1", "3"])


@pytest.mark.parametrize("ending", ["commit", "rollback"])
def test_an_end_inside_the_block_stores_neither_rows_nor_events(engine, alchemy, orders, ending):
    with Session(alchemy) as session:
        with (
            pytest.raises(DefinitionError, match="commit after the block"),
            engine.transaction(session=session),
        ):
            session.add(Row(id=1))
            engine.fire(Counter, 1, Added())
            getattr(session, ending)()
        with Session(alchemy) as next_request:
            assert next_request.get(Row, 1) is None
        session.rollback()
        session.commit()
    assert (orders(), ids(engine)) == ([], [])


def test_a_flush_that_fails_undoes_its_block_alone(engine, alchemy, orders, sql):
    sql("INSERT INTO orders VALUES (1)")
    with Session(alchemy) as session, session.begin():
        session.add(Row(id=2))
        with pytest.raises(IntegrityError), engine.transaction(session=session):
            engine.fire(Counter, "raised", Added())
            session.add(Row(id=1))
            session.flush()
        with pytest.raises(DefinitionError, match="failed"), engine.transaction(session=session):
            engine.fire(Counter, "caught", Added())
            session.add(Row(id=1))
            with suppress(IntegrityError):
                session.flush()
        with engine.transaction(session=session):
            engine.fire(Counter, 2, Added())
    assert (orders(), ids(engine)) == ([1, 2], ["2"])


def test_what_cannot_be_joined_is_a_fault_of_the_code(engine, alchemy):
    for given in ({"session": alchemy}, {"session": 1}, {"session": 1, "connection": 1}):
        with pytest.raises(DefinitionError) as refused, engine.transaction(**given):
            pass
        assert isinstance(refused.value, InvalidInput)


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_savepoint_of_psycopg_inside_a_block_undoes_its_events(engine, url):
    with psycopg.connect(url) as host, engine.transaction(connection=host):
        with host.transaction():
            engine.fire(Counter, "kept", Added())
        with host.transaction():
            engine.fire(Counter, "raised", Added())
            raise psycopg.Rollback
        with host.transaction(force_rollback=True):
            engine.fire(Counter, "forced", Added())
    assert ids(engine) == ["kept"]


DRIVERS = [("sqlite", "aiosqlite"), ("postgres", "psycopg"), ("postgres", "asyncpg")]


@pytest.fixture
def run(url, driver, orders, clock):
    """Runs a test's coroutine with an engine and a session."""

    def theirs():
        if driver == "aiosqlite":
            return create_async_engine(f"sqlite+aiosqlite:///{url}")
        connect = {
            "psycopg": lambda: psycopg.AsyncConnection.connect(url),
            "asyncpg": lambda: asyncpg.connect(**for_asyncpg(url)),
        }
        return create_async_engine(f"postgresql+{driver}://", async_creator=connect[driver])

    async def main(test, types):
        database = theirs()
        try:
            async with AsyncEngine(url, types, clock=clock) as ours, AsyncSession(database) as host:
                await test(ours, host)
        finally:
            await database.dispose()

    return lambda test, types=TYPES: asyncio.run(main(test, types))


@pytest.mark.parametrize(("kind", "driver"), DRIVERS)
class TestAsync:
    def test_events_and_rows_end_together_and_savepoints_are_honoured(self, run, engine, orders):
        async def test(ours, session):
            async def write(id):
                session.add(Row(id=id))
                await ours.fire(Counter, id, Added())

            async with ours.transaction(session=session):
                await write(1)
            await session.rollback()
            async with session.begin_nested(), ours.transaction(session=session):
                await write(1)
            await session.rollback()
            async with session.begin(), ours.transaction(session=session):
                await write(2)
                with suppress(KeyError):
                    async with session.begin_nested():
                        await write(3)
                        raise KeyError
            async with session.bind.connect() as connection:
                async with ours.transaction(session=connection):
                    await ours.fire(Counter, 4, Added())
                await connection.commit()

        run(test)
        assert (orders(), ids(engine), engine.verify()) == ([2], ["2", "4"], [])

    def test_every_kind_of_call_works_on_the_drivers_connection(self, run, clock):
        times = TimeInState(Invoice)
        times.inline = True

        async def test(ours, session):
            async with ours.transaction(session=session):
                await ours.fire(Counter, "a", Added(n=2), key="k")
                await ours.fire(User, "u", Addressed(email="é'$1@b"))
                await ours.fire(Invoice, "i", Drafted())
                await ours.fields.define(Counter, "scan", "file")
                await ours.fields.define(Counter, "price", "decimal")
                await ours.values.set(
                    Counter, "a", {"scan": Upload(b"\0", "a.bin"), "price": "1.5"}
                )
                await ours.cards.create("A")
            async with ours.transaction(session=session):
                assert await ours.count(Counter, where=F("price") > Decimal(1)) == 1
                assert await ours.count(Counter, at=clock(), where=F("total").is_in([2])) == 1
                assert await ours.summarize(Counter, {"sum": F("total").sum()}) == [
                    {"count": 1, "sum": 2}
                ]
                assert [each.id async for each in ours.iterate(Counter, order_by="-total")] == ["a"]
                assert len(await ours.lookup(User, "email", "é'$1@b")) == 1
                assert len(await ours.history(Counter, "a")) == 1
                early = F("since") > datetime(2000, 1, 1, tzinfo=UTC)
                assert len(await ours.projection(times).find(where=early)) == 1
                await ours.cards.update("A", name="B")
            await session.commit()
            assert (await ours.cards.get("B")).name == "B"
            assert await ours.verify() == []

        run(test, [*TYPES, times])

    def test_a_cancelled_block_stores_nothing(self, run, engine, orders):
        async def test(ours, session):
            fired = asyncio.Event()

            async def request():
                async with session.begin(), ours.transaction(session=session):
                    session.add(Row(id=1))
                    await ours.fire(Counter, 1, Added())
                    fired.set()
                    await asyncio.Event().wait()

            task = asyncio.create_task(request())
            await fired.wait()
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task

        run(test)
        assert (orders(), ids(engine)) == ([], [])

    def test_a_blocking_call_on_the_loop_is_refused_and_does_not_hang(self, run):
        async def test(ours, session):
            with pytest.raises(DefinitionError, match="AsyncEngine"):
                ours.sync.transaction(session=session).__enter__()
            async with ours.transaction(session=session):
                with pytest.raises(DefinitionError, match="await"):
                    ours.sync.count(Counter)

        run(test)


@pytest.mark.parametrize(("kind", "driver"), DRIVERS[1:])
def test_an_async_session_holds_up_nobody_and_hears_of_a_lost_race(run, open_engine, orders):
    other = open_engine(lock_timeout=0.2)

    async def test(ours, session):
        with pytest.raises(Conflict):
            async with session.begin():
                async with ours.transaction(session=session):
                    session.add(Row(id=1))
                    await ours.fire(Counter, "a", Added())
                other.fire(Counter, "a", Added())
        await session.commit()

    run(test)
    assert (orders(), other.position()) == ([], 1)


@pytest.mark.parametrize("kind", ["postgres"])
def test_an_async_connection_of_psycopg_can_be_joined(engine, url, orders):
    @asynccontextmanager
    async def both():
        async with AsyncEngine(url, TYPES) as ours, await psycopg.AsyncConnection.connect(url) as c:
            yield ours, c

    async def main():
        async with both() as (ours, host):
            async with ours.transaction(connection=host):
                await host.execute("INSERT INTO orders VALUES (1)")
                await ours.fire(Counter, 1, Added())
                async with host.transaction(force_rollback=True):
                    await ours.fire(Counter, 2, Added())
            await host.commit()
            async with ours.transaction(connection=host):
                await ours.fire(Counter, 1, Added())
            engine.fire(Counter, 1, Added(n=10))
            with pytest.raises(Conflict):
                await host.commit()

    asyncio.run(main())
    assert (orders(), ids(engine), engine.get(Counter, 1).total) == ([1], ["1"], 11)


@pytest.mark.parametrize("version", ["1.4.54", "2.0.9", "2.0.24"])
def test_a_sqlalchemy_that_is_too_old_is_refused_with_the_least_version(
    engine, monkeypatch, version
):
    monkeypatch.setattr("sqlalchemy.__version__", version)
    with (
        pytest.raises(DefinitionError, match="2.0.25 or later"),
        engine.transaction(session=Session()),
    ):
        engine.fire(Counter, "a", Added())
    assert ids(engine) == []
