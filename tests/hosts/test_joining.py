import sqlite3
from contextlib import closing

import psycopg
import pytest
import sqlalchemy
from psycopg.rows import dict_row
from sqlalchemy.orm import Session

from erstwhile import (
    Conflict,
    DefinitionError,
    InvalidInput,
    NotFound,
    StoreBusy,
    TimeInState,
    Upload,
)
from tests.support.models import TYPES, Added, Addressed, Counter, Drafted, Invoice, User

INSERT = "INSERT INTO orders VALUES (1)"


def as_a_host_would(kind, url):
    if kind == "postgres":
        return psycopg.connect(url, row_factory=dict_row)
    connection = sqlite3.connect(url)
    connection.row_factory = lambda cursor, row: dict(enumerate(map(str, row)))
    return connection


@pytest.fixture
def host(engine, kind, url, sql):
    sql("CREATE TABLE orders (id integer)")
    with closing(as_a_host_would(kind, url)) as connection:
        yield connection


@pytest.mark.parametrize(("ending", "stored"), [("commit", 1), ("rollback", 0)])
def test_events_and_the_hosts_rows_end_together(engine, host, sql, ending, stored):
    with engine.transaction(connection=host):
        host.execute(INSERT)
        engine.fire(Counter, "a", Added())
    assert engine.position() == 0
    getattr(host, ending)()
    assert (engine.position(), len(sql("SELECT * FROM orders"))) == (stored, stored)
    assert engine.verify() == []


@pytest.mark.parametrize(("ending", "stored"), [("commit", 1), ("rollback", 0)])
def test_a_sqlalchemy_session_can_be_joined(engine, host, kind, url, sql, ending, stored):
    driver = psycopg if kind == "postgres" else sqlite3
    dialect = "postgresql+psycopg://" if kind == "postgres" else f"sqlite:///{url}"
    theirs = sqlalchemy.create_engine(dialect, creator=lambda: driver.connect(url))
    with Session(theirs) as session:
        with engine.transaction(connection=session.connection().connection.driver_connection):
            session.execute(sqlalchemy.text(INSERT))
            engine.fire(Counter, "a", Added())
        getattr(session, ending)()
    theirs.dispose()
    assert (engine.position(), len(sql("SELECT * FROM orders"))) == (stored, stored)


def test_nothing_is_remembered_of_a_transaction_that_the_host_rolled_back(
    engine, host, open_engine
):
    with engine.transaction(connection=host):
        engine.fire(Counter, "a", Added(n=100))
        engine.fire(User, "u", Addressed(email="a@b"))
    host.rollback()
    open_engine().fire(Counter, "a", Added(n=1))
    assert engine.fire(Counter, "a", Added(n=1)).total == 2
    engine.fire(User, "v", Addressed(email="a@b"))
    assert [user.id for user in open_engine().lookup(User, "email", "a@b")] == ["v"]


def test_a_later_block_sees_an_earlier_one_and_a_failed_block_takes_its_rows(engine, host, sql):
    with engine.transaction(connection=host):
        engine.fire(Counter, "a", Added())
    with pytest.raises(Conflict), engine.transaction(connection=host):
        host.execute(INSERT)
        assert engine.counts(Counter) == {"open": 1}
        engine.fire(Counter, "a", Added(), expected_version=0)
    with engine.transaction(connection=host), engine.transaction(connection=host):
        engine.fire(Counter, "a", Added())
    host.commit()
    assert (engine.get(Counter, "a").version, sql("SELECT * FROM orders")) == (2, [])


@pytest.mark.parametrize("kind", ["sqlite"])
def test_the_write_lock_of_sqlite_is_held_until_the_host_ends(engine, host, open_engine):
    other = open_engine(lock_timeout=0.1)
    other.fire(Counter, "b", Added())
    with engine.transaction(connection=host):
        engine.fire(Counter, "a", Added())
    with pytest.raises(StoreBusy):
        other.fire(Counter, "b", Added())
    host.rollback()
    other.fire(Counter, "b", Added())
    assert [record.position for record in other.history(Counter, "b")] == [1, 2]


def test_what_follows_a_commit_is_left_to_the_worker(engine, host):
    heard = []
    engine.listen(lambda counter, record: heard.append((counter.total, record.position)))
    engine.values.on_change(lambda change: heard.append(change.field))
    for stage in ("integrate", "after_integrate", "integrate_with_delay"):
        engine.cards.on(stage, name=stage)(lambda card, act: heard.append(act.stage))
    for ending in (host.rollback, host.commit):
        with engine.transaction(connection=host):
            engine.fire(Counter, "a", Added(n=5))
            engine.cards.create("A")
            engine.fields.define(Counter, "scan", "file")
            engine.values.set(Counter, "a", {"scan": Upload(b"text", "a.txt")})
        ending()
        assert heard == []
        assert engine.work() == []
    assert heard == [(5, 1), "integrate", "after_integrate", "integrate_with_delay", "scan"]


def test_an_inline_projection_is_written_in_the_hosts_transaction(host, open_engine):
    times = TimeInState(Invoice)
    times.inline = True
    engine = open_engine([*TYPES, times])
    for id, ending in (("a", host.rollback), ("b", host.commit)):
        with engine.transaction(connection=host):
            engine.fire(Invoice, id, Drafted())
        ending()
    assert (engine.status().projections[0].position, engine.verify()) == (1, [])


def test_a_commit_inside_the_block_is_refused_rather_than_losing_events(engine, host):
    with (
        pytest.raises(DefinitionError, match="commit after the block"),
        engine.transaction(connection=host),
    ):
        engine.fire(Counter, "a", Added())
        host.commit()
    host.commit()
    with pytest.raises(NotFound):
        engine.get(Counter, "a")


def test_a_connection_that_cannot_be_joined_is_refused(engine, kind, new_url, open_engine, connect):
    open_engine(url=(other := new_url()))
    with closing(as_a_host_would(kind, other)) as elsewhere, closing(connect()) as autocommit:
        for connection, why in ((elsewhere, "store's"), (autocommit, "autocommit"), (1, "joins a")):
            with pytest.raises(InvalidInput, match=why), engine.transaction(connection=connection):
                pass


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_transaction_with_a_fixed_snapshot_is_refused(engine, host):
    host.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
    with pytest.raises(InvalidInput, match="READ COMMITTED"), engine.transaction(connection=host):
        pass


def test_an_inner_joined_block_that_fails_takes_its_rows_too(engine, host, sql):
    with engine.transaction(connection=host):
        engine.fire(Counter, "a", Added())
        with pytest.raises(KeyError), engine.transaction(connection=host):
            host.execute(INSERT)
            engine.fire(Counter, "a", Added())
            raise KeyError
    host.commit()
    assert (engine.position(), sql("SELECT * FROM orders")) == (1, [])


def test_a_subscription_never_sees_what_the_host_has_not_committed(engine, host):
    with engine.subscribe(Counter) as events:
        for _ in range(2):
            with engine.transaction(connection=host):
                engine.fire(Counter, "ghost", Added())
                assert events.poll() is None
        host.rollback()
        engine.fire(Counter, "real", Added())
        assert events.poll().id == "real"


@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_shared_database_in_memory_makes_no_file_and_can_be_joined(
    open_engine, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    name = "file:{}?mode=memory&cache=shared"
    engine, _ = (open_engine(url=name.format(each)) for each in ("ours", "another"))
    with closing(sqlite3.connect(name.format("ours"), uri=True)) as host:
        with engine.transaction(connection=host):
            engine.fire(Counter, "a", Added())
        host.commit()
    with (
        closing(sqlite3.connect(name.format("another"), uri=True)) as elsewhere,
        pytest.raises(InvalidInput, match="store's"),
        engine.transaction(connection=elsewhere),
    ):
        pass
    assert (engine.position(), list(tmp_path.iterdir())) == (1, [])
