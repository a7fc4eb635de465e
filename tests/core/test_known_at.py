"""Each service tells what was so at a time from what the store knew then."""

import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta
from threading import Semaphore

import psycopg
import pytest

from erstwhile import F, InvalidInput, Lifecycle, NotFound, Transition
from erstwhile.testing import Clock
from tests.support.models import Added, Counter, day
from tests.support.processes import PATIENCE, eventually


class Safe(Counter):
    lifecycle = Lifecycle(
        Transition(Added, to="open"),
        Transition(Added, source="open", roles=["keeper"]),
        creator="keeper",
    )


TYPES = [Counter, Safe]
THEN = day(5)


@pytest.fixture
def engine(open_engine, clock, monkeypatch, cli):
    monkeypatch.setenv("ERSTWHILE_APP", f"{__name__}:TYPES")
    engine = open_engine(TYPES, clock=clock)
    engine.fire(Counter, "a", Added())
    return engine


@pytest.fixture
def backdate(engine, clock):
    """From this call on, events are dated on day 2 and known from day 10, with no `at=`."""

    def set_the_clock_back():
        clock.now = day(10)
        engine.fire(Counter, "later", Added())
        clock.now = day(2)

    return set_the_clock_back


def both(read):
    """What a call gives as it was, and as it was known."""
    return read(at=THEN), read(known_at=THEN)


def printed(cli, *command):
    return [cli(*command, option, THEN, "--json").json for option in ("--at", "--known-at")]


def test_a_backdated_value_was_not_yet_known(engine, clock, cli):
    values = engine.values
    engine.fields.define(Counter, "size", "integer")
    values.set(Counter, "a", {"size": 1})
    clock.now = day(10)
    values.set(Counter, "a", {"size": 2}, at=day(2))

    assert both(lambda **then: values.get(Counter, "a", **then)) == ({"size": 2}, {"size": 1})
    assert values.get_many(Counter, ["a"], known_at=THEN) == {"a": {"size": 1}}
    assert both(lambda **then: values.distinct(Counter, "size", **then)) == ({2: 1}, {1: 1})
    assert values.sum(Counter, "size", where=F("size") == 1, known_at=THEN) == 1
    for total in (values.sum, values.min, values.max):
        assert (total(Counter, "size", at=THEN), total(Counter, "size", known_at=THEN)) == (2, 1)
    assert [each["values"]["size"] for each in printed(cli, "show", "counter", "a")] == [2, 1]
    assert [each["values"]["size"] for [each] in printed(cli, "list", "counter")] == [2, 1]
    values.restore(Counter, "a", known_at=THEN)
    assert values.get(Counter, "a") == {"size": 1}


def test_a_record_that_was_not_yet_known_has_no_values(engine, clock):
    clock.now = day(10)
    engine.fire(Counter, "b", Added(), at=day(2))
    assert engine.values.get(Counter, "b", at=THEN) == {}
    with pytest.raises(NotFound, match="as known at"):
        engine.values.get(Counter, "b", known_at=THEN)


def test_a_backdated_field_was_not_yet_known(engine, backdate, cli):
    backdate()
    engine.fields.define(Counter, "size", "integer")
    assert both(lambda **then: len(engine.fields.list(Counter, **then))) == (1, 0)
    assert engine.fields.get(Counter, "size", known_at=day(10)).name == "size"
    with pytest.raises(InvalidInput, match="unknown field"):
        engine.fields.get(Counter, "size", known_at=THEN)
    assert list(map(len, printed(cli, "fields", "list", "counter"))) == [1, 0]


def test_a_backdated_member_was_not_yet_known(engine, backdate, cli):
    memberships = engine.memberships
    engine.fire(Safe, "s", Added(), actor="ada")
    backdate()
    team = memberships.of(Safe, "s")
    team.add("lee", role="keeper", actor="ada")
    assert both(lambda **then: len(team.members(**then))) == (2, 1)
    assert both(lambda **then: len(team.members(role="keeper", **then))) == (2, 1)
    assert both(lambda **then: len(memberships.who_can(Safe, "s", Added, **then))) == (2, 1)
    assert both(lambda **then: len(memberships.targets("lee", **then))) == (1, 0)
    assert list(map(len, printed(cli, "members", "list", "safe", "s"))) == [2, 1]
    assert list(map(len, printed(cli, "members", "who-can", "safe", "s", "added"))) == [2, 1]
    assert list(map(len, printed(cli, "members", "targets", "lee"))) == [1, 0]


def test_an_invitation_is_pending_as_it_was_known_and_had_not_yet_expired(
    engine, backdate, clock, cli
):
    team = engine.memberships.of(Counter, "a")
    team.invite("known@example.com", role="guest", expires_in=timedelta(days=7))
    backdate()
    team.invite("late@example.com", role="guest")
    clock.now = day(20)
    assert both(lambda **then: len(team.pending(**then))) == (2, 1)
    assert [each.address for each in team.pending(known_at=THEN)] == ["known@example.com"]
    assert [each.address for each in team.pending(known_at=day(30))] == ["late@example.com"]
    assert list(map(len, printed(cli, "members", "pending", "counter", "a"))) == [2, 1]


def test_a_backdated_change_to_a_card_was_not_yet_known(engine, backdate, cli):
    cards = engine.cards
    cards.create("Home", content="old")
    backdate()
    cards.update("Home", content="[[Away]]")
    assert both(lambda **then: cards.get("Home", **then).content) == ("[[Away]]", "old")
    assert both(lambda **then: len(cards.referrers("Away", **then))) == (1, 0)
    assert [each["version"] for each in printed(cli, "show", "card", "Home")] == [2, 1]


@pytest.mark.parametrize("own_clock", [False, True], ids=["system clock", "own clock"])
@pytest.mark.parametrize("way", ["alone", "in line", "in bulk", "joined"])
def test_known_at_repeats_a_report_that_was_made_while_writers_waited(
    open_engine, url, kind, sql, own_clock, way
):
    clock = Clock() if own_clock else None
    engines = [open_engine(clock=clock) for _ in range(2)]
    for engine in engines:
        engine.fire(Counter, "warm", Added())
    if way == "in line":
        engines = engines[:1] * 2
    applied = Semaphore(0)

    def write(engine, id):
        applied.release()
        if way == "joined":
            connect = psycopg.connect if kind == "postgres" else sqlite3.connect
            with closing(connect(url)) as host, host, engine.transaction(connection=host):
                engine.fire(Counter, id, Added())
        else:
            count = 200 if way == "in bulk" else 1
            engine.fire_many(Counter, [(id, Added())] * count)

    if own_clock and way == "joined" and kind == "postgres":
        pytest.skip("a bare connection's commit cannot ask the application's clock")
    with ThreadPoolExecutor() as pool:
        with open_engine().internals.store.locked():
            writers = [pool.submit(write, engine, id) for id, engine in enumerate(engines)]
            assert all(applied.acquire(timeout=PATIENCE) for _ in writers)
            if kind == "postgres":
                eventually(lambda: sql("SELECT 1 FROM pg_locks WHERE NOT granted"))
            time.sleep(0.05)
            report = engines[0].count(Counter)
            made = clock.advance(timedelta(hours=1)) if clock else datetime.now(UTC)
            clock.advance(timedelta(hours=1)) if clock else time.sleep(0.3)
        for writer in writers:
            writer.result()
    assert (engines[0].count(Counter, known_at=made), engines[0].count(Counter)) == (report, 3)


@pytest.mark.parametrize(
    "write",
    [
        lambda engine, at: engine.fire(Counter, "a", Added(), at=at),
        lambda engine, at: engine.fire_many(Counter, [("a", Added(), {"at": at})]),
        lambda engine, at: engine.adopt(Counter, "b", state="open", at=at),
        lambda engine, at: engine.values.set(Counter, "a", {"size": 1}, at=at),
    ],
    ids=["fire", "fire_many", "adopt", "values"],
)
def test_an_event_may_be_dated_at_most_five_minutes_ahead(engine, clock, write):
    engine.fields.define(Counter, "size", "integer")
    latest, before = clock.now + timedelta(minutes=5), engine.position()
    with pytest.raises(InvalidInput, match="five minutes ahead"):
        write(engine, latest + timedelta(microseconds=1))
    assert engine.position() == before
    write(engine, latest)
    assert engine.position() == before + 1
