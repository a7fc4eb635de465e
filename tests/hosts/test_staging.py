"""On PostgreSQL a joined transaction holds the log's lock only while it commits."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import timedelta

import psycopg
import pytest
from sqlalchemy.orm import Session

from erstwhile import ClaimTaken, Conflict, F, StoreBusy, TimeInState, Upload
from erstwhile.infrastructure.store.postgres import staging
from tests.support.models import TYPES, Added, Addressed, Counter, Drafted, Invoice, User

pytestmark = pytest.mark.parametrize("kind", ["postgres"])


class Bare:
    def __init__(self, url):
        self.own = psycopg.connect(url)
        self.keywords = {"connection": self.own}


class Alchemy:
    def __init__(self, alchemy):
        self.own = Session(alchemy)
        self.keywords = {"session": self.own}


@pytest.fixture
def bare(url):
    with closing((host := Bare(url)).own):
        yield host


@pytest.fixture
def session(alchemy):
    with closing((host := Alchemy(alchemy)).own):
        yield host


@pytest.fixture(params=["bare", "session"])
def host(request, engine):
    return request.getfixturevalue(request.param)


@pytest.fixture
def other(engine, open_engine):
    """Another process, which gives up at once if the log is locked."""
    return open_engine(lock_timeout=0.2)


def fire(engine, host, *command, **options):
    with engine.transaction(**host.keywords):
        return engine.fire(*command, **options)


def test_writers_of_other_records_do_not_wait_for_the_host(engine, host, other):
    for n in range(3):
        fire(engine, host, Counter, "a", Added())
        fire(engine, host, User, f"u{n}", Addressed(email=f"{n}@x"))
        other.fire(Counter, "b", Added())
    host.own.commit()
    assert [record.position for record in other.history(Counter, "a")] == [4, 6, 8]
    assert (other.get(Counter, "a").total, engine.verify()) == (3, [])


def test_a_race_that_is_lost_at_the_commit_is_a_conflict_and_stores_nothing(
    engine, host, other, sql
):
    fire(engine, host, Counter, "first", Added())
    fire(engine, host, Counter, "a", Added(n=1))
    other.fire(Counter, "a", Added(n=10))
    with pytest.raises(Conflict, match="'a' is at version 1") as lost:
        host.own.commit()
    assert (lost.value.id, lost.value.expected, lost.value.actual) == ("a", 0, 1)
    host.own.rollback()
    assert fire(engine, host, Counter, "a", Added(n=1)).total == 11
    host.own.commit()
    assert (engine.position(), sql("SELECT * FROM erstwhile_staged")) == (2, [])


def test_a_record_that_was_only_read_is_checked_at_the_commit_too(engine, host, other):
    other.fire(Counter, "read", Added())
    with engine.transaction(**host.keywords):
        engine.fire(Counter, "a", Added(n=engine.get(Counter, "read").total))
    other.fire(Counter, "read", Added())
    with pytest.raises(Conflict, match="'read'"):
        host.own.commit()


def test_a_claim_that_is_lost_at_the_commit_is_named(engine, host, other):
    fire(engine, host, User, "u", Addressed(email="a@b"))
    other.fire(User, "v", Addressed(email="a@b"))
    with pytest.raises(ClaimTaken, match="another user already has the email 'a@b'"):
        host.own.commit()


def test_a_staged_claim_is_held_against_the_same_transaction_and_can_be_passed_on(engine, host):
    fire(engine, host, User, "u", Addressed(email="a@b"))
    with pytest.raises(ClaimTaken):
        fire(engine, host, User, "v", Addressed(email="a@b"))
    fire(engine, host, User, "u", Addressed(email="c@d"))
    fire(engine, host, User, "v", Addressed(email="a@b"))
    host.own.commit()
    assert ([user.id for user in engine.lookup(User, "email", "a@b")], engine.verify()) == (
        ["v"],
        [],
    )


def test_a_second_host_waits_its_turn_and_so_loses_before_its_commit(engine, bare, url, sql):
    fire(engine, bare, Counter, "a", Added())
    second = Bare(url)
    with closing(second.own), ThreadPoolExecutor(1) as thread:
        losing = thread.submit(fire, engine, second, Counter, "a", Added())
        while not losing.done() and not sql("SELECT 1 FROM pg_locks WHERE NOT granted"):
            pass
        bare.own.commit()
        with pytest.raises(Conflict):
            losing.result()
            second.own.commit()  # On a machine so slow that it had stopped waiting.


def test_every_read_sees_what_is_staged_and_gives_the_lock_back(engine, session, other, clock):
    with engine.transaction(**session.keywords):
        engine.fire(Counter, "a", Added(n=2), key="k")
        engine.fire(User, "u", Addressed(email="a@b"))
        engine.fields.define(Counter, "note", "file")
        engine.values.set(Counter, "a", {"note": Upload(b"text", "a.txt")})
        engine.memberships.of(Counter, "a").add("ada", role="owner")
        engine.cards.create("A")
    with engine.transaction(**session.keywords):
        assert engine.fire(Counter, "a", Added(n=2), key="k").version == 1
        assert [found.id for found in engine.find(Counter, where=F("total") == 2)] == ["a"]
        assert engine.count(Counter, at=clock(), where=F("total") == 2) == 1
        assert [found.id for found in engine.iterate(Counter)] == ["a"]
        assert len(engine.history(Counter, "a")) == 1
        for moment in ({"position": engine.position()}, {"at": clock()}, {"known_at": clock()}):
            assert list(engine.values.get(Counter, "a", **moment)) == ["note"]
            assert engine.cards.get("A", **moment).name == "A"
        assert [user.id for user in engine.lookup(User, "email", "a@b")] == ["u"]
        assert (
            engine.values.content(Counter, "a", engine.values.get(Counter, "a")["note"]) == b"text"
        )
        assert [each.member for each in engine.memberships.of(Counter, "a").members()] == ["ada"]
        engine.cards.update("A", name="B")
    other.fire(Counter, "b", Added())
    assert other.position() == 1
    session.own.commit()
    assert (other.cards.get("B").name, engine.verify()) == ("B", [])


def test_an_inline_projection_is_folded_as_the_session_commits(session, open_engine, sql):
    times = TimeInState(Invoice)
    times.inline = True
    engine = open_engine([*TYPES, times], lock_timeout=0.2)
    fire(engine, session, Invoice, "a", Drafted())
    with engine.transaction(**session.keywords):
        assert len(engine.projection(times).find()) == 1
    engine.fire(Invoice, "b", Drafted())
    session.own.commit()
    assert len(sql(f"SELECT * FROM erstwhile_rows_{times.name}")) == 2
    assert engine.verify() == []


def test_a_query_on_a_bare_connection_places_what_is_staged_for_good(engine, bare, other):
    fire(engine, bare, Counter, "a", Added())
    with engine.transaction(**bare.keywords):
        assert engine.count(User) == 0
    other.fire(Counter, "b", Added())
    with engine.transaction(**bare.keywords):
        assert engine.count(Counter) == 2
    with pytest.raises(StoreBusy):
        other.fire(Counter, "b", Added())
    fire(engine, bare, Counter, "a", Added())
    bare.own.commit()
    assert (engine.get(Counter, "a").total, engine.verify()) == (2, [])


def test_what_was_placed_in_a_savepoint_waits_again_once_that_is_undone(engine, bare, other):
    fire(engine, bare, Counter, "a", Added())
    with bare.own.transaction(force_rollback=True), engine.transaction(**bare.keywords):
        assert engine.count(Counter) == 1
    other.fire(Counter, "b", Added())
    assert fire(engine, bare, Counter, "a", Added()).total == 2
    bare.own.commit()
    assert (engine.position(), engine.verify()) == (3, [])


def test_a_transaction_of_very_many_commits_stops_staging(engine, host, other, monkeypatch):
    monkeypatch.setattr(staging, "MOST_BATCHES", 3)
    for _ in range(5):
        fire(engine, host, Counter, "a", Added())
    with pytest.raises(StoreBusy):
        other.fire(Counter, "b", Added())
    host.own.commit()
    fire(engine, host, Counter, "a", Added())
    other.fire(Counter, "b", Added())
    host.own.commit()
    assert (engine.get(Counter, "a").total, engine.verify()) == (6, [])


def test_two_engines_on_one_connection_see_each_others_events(engine, host, other):
    fire(engine, host, Counter, "a", Added())
    assert fire(other, host, Counter, "a", Added()).total == 2
    with other.transaction(**host.keywords):
        assert other.count(Counter, where=F("total") == 2) == 1
    host.own.commit()
    assert engine.verify() == []


def test_a_rebuild_between_staging_and_commit_loses_nothing(engine, bare, other):
    engine.fire(Counter, "a", Added())
    fire(engine, bare, Counter, "a", Added())
    other.rebuild("state")
    bare.own.commit()
    assert (engine.count(Counter, where=F("total") == 2), engine.verify()) == (1, [])


def test_the_recorded_time_is_that_of_the_commit(open_engine, host):
    engine = open_engine()
    fire(engine, host, Counter, "a", Added())
    time.sleep(0.06)
    host.own.commit()
    [record] = engine.history(Counter, "a")
    assert record.recorded_at - record.at >= timedelta(milliseconds=50)


def test_a_session_with_triggers_turned_off_still_stores_its_events(engine, bare):
    bare.own.execute("SET session_replication_role = replica")
    fire(engine, bare, Counter, "a", Added())
    bare.own.commit()
    assert engine.position() == 1
