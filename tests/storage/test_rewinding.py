"""The log can go back under a running engine."""

import os
import shutil
import sqlite3
from contextlib import closing
from contextvars import Context

import psycopg
import pytest

from erstwhile import Conflict, GuardFailed, Lifecycle, LogRewound, StoreError, Transition
from erstwhile.infrastructure.store import log
from tests.support.models import Added, Box, Counter, Put
from tests.support.projections import Trail, counted, trail


class Account(Counter):
    lifecycle = Lifecycle(
        Transition(Added, to="open"),
        Transition(Added, source="open", guards=[lambda self, event: self.total + event.n >= 0]),
    )


@pytest.fixture
def back_up(url, kind, tmp_path):
    """Takes a backup, and returns the function that puts it back while engines are open."""

    def of_file():
        def copy(source, target):
            with closing(sqlite3.connect(source)) as one, closing(sqlite3.connect(target)) as other:
                one.backup(other)

        copy(url, tmp_path / "backup.db")
        return lambda: copy(tmp_path / "backup.db", url)

    def of_schema():
        with psycopg.connect(url) as connection:
            listed = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"
            tables = [table for (table,) in connection.execute(listed)]
            for table in tables:
                connection.execute(f"CREATE TABLE old_{table} AS TABLE {table}")

        def put_back():
            with psycopg.connect(url) as connection:
                connection.execute("SET session_replication_role = replica")
                for table in tables:
                    connection.execute(
                        f"DELETE FROM {table}; INSERT INTO {table} TABLE old_{table}"
                    )

        return put_back

    return of_file if kind == "sqlite" else of_schema


@pytest.fixture
def rewound(open_engine, clock, back_up):
    """Returns an engine that has seen three balances of 1,010, and what makes each 11."""
    stayed, other = (open_engine([Account], clock=clock) for _ in range(2))

    def add(engine, n):
        with engine.transaction():
            for id in "abc":
                engine.fire(Account, id, Added(n=n))

    add(stayed, 10)
    put_back = back_up()
    add(stayed, 1000)

    def go_back():
        put_back()
        add(other, 1)

    return stayed, go_back


def test_a_guard_judges_the_log_and_not_the_cache(rewound):
    engine, go_back = rewound
    go_back()
    with pytest.raises(GuardFailed):
        engine.fire(Account, "a", Added(n=-500))
    assert engine.fire(Account, "b", Added(n=-5)).total == 6
    assert engine.verify() == []


def test_a_large_transaction_does_not_take_lost_state_from_the_cache(rewound):
    engine, go_back = rewound
    go_back()
    with engine.transaction():
        assert [engine.fire(Account, id, Added()).total for id in "abc"] == [12, 12, 12]


def test_a_transaction_that_read_a_lost_event_stores_nothing(rewound):
    engine, go_back = rewound
    with pytest.raises(Conflict, match="the log has gone back"), engine.transaction():
        engine.fire(Account, "copy", Added(n=engine.get(Account, "a").total))
        Context().run(go_back)
    assert engine.position() == 6


def test_a_subscription_says_so_and_how_far_the_log_still_holds(open_engine, back_up):
    engine = open_engine([Counter])
    engine.fire(Counter, "a", Added())
    put_back = back_up()
    with engine.subscribe() as shorter, engine.subscribe() as as_long, engine.subscribe() as safe:
        assert [next(each).position for each in (shorter, as_long, safe)] == [1, 1, 1]
        engine.fire(Counter, "a", Added())
        assert [next(each).position for each in (shorter, as_long)] == [2, 2]
        put_back()
        for each in (shorter, as_long):
            with pytest.raises(LogRewound) as caught:
                each.poll()
            assert caught.value.position == 1
            engine.fire(Counter, "a", Added(n=7))
        assert next(safe).event.n == 7
    with pytest.raises(LogRewound), engine.subscribe(after=4) as beyond:
        beyond.poll()


def test_a_projection_is_not_given_events_that_were_lost_while_it_folded(open_engine, back_up):
    class Interrupted(Trail):
        def fold(self, key, row, record):
            while interruptions:
                Context().run(interruptions.pop())
            return super().fold(key, row, record)

    interruptions = []
    engine = open_engine([Counter, Box, Interrupted])
    engine.fire(Counter, "a", Added())
    engine.work()
    put_back = back_up()
    engine.fire(Counter, "a", Added())
    interruptions += [lambda: engine.fire(Box, "b", Put()), put_back]
    assert engine.work() == []
    assert trail(engine) == counted(engine) == [1]


def test_a_new_projection_skips_nothing_though_the_log_was_longer_at_the_start(
    open_engine, back_up
):
    writer = open_engine([Counter])
    writer.fire(Counter, "a", Added())
    put_back = back_up()
    writer.fire(Counter, "a", Added())
    engine = open_engine([Counter, Trail])
    put_back()
    assert trail(engine) == [1]
    engine.fire(Counter, "a", Added())
    engine.work()
    assert trail(engine) == [1, 2]


@pytest.mark.parametrize("kind", ["sqlite"])
def test_nothing_is_acknowledged_once_another_file_has_taken_the_stores_place(engine, url):
    engine.fire(Counter, "a", Added())
    os.replace(shutil.copy(url, f"{url}.copy"), url)
    with pytest.raises(StoreError, match="replaced while it was open"):
        engine.fire(Counter, "a", Added())


def test_a_subscription_notices_a_loss_before_its_first_poll(rewound):
    engine, go_back = rewound
    with engine.subscribe(after=6) as events:
        go_back()
        with pytest.raises(LogRewound):
            events.poll()


def test_an_entry_is_not_delivered_with_the_event_that_took_its_position(
    open_engine, back_up, monkeypatch
):
    delivered = []

    def deliver(counter, record):
        delivered.append(record.event.n)

    class Noted(Counter):
        lifecycle = Lifecycle(Transition(Added, to="open", deferred=[deliver]))

    engine, other = open_engine([Noted]), open_engine([Noted])
    put_back, read = back_up(), log.at_positions
    engine.fire(Noted, "lost", Added(n=1))

    def fail_over_first(*arguments):
        monkeypatch.undo()
        put_back()
        Context().run(other.fire, Noted, "kept", Added(n=2))
        return read(*arguments)

    monkeypatch.setattr(log, "at_positions", fail_over_first)
    assert engine.work() == engine.work() == []
    assert delivered == [2]


@pytest.mark.parametrize("call", ["work", "read"])
def test_catching_up_goes_on_when_its_goal_is_lost(open_engine, back_up, monkeypatch, call):
    writer = open_engine([Counter])
    writer.fire(Counter, "a", Added())
    put_back, find = back_up(), log.marker_at
    writer.fire(Counter, "a", Added())
    engine = open_engine([Counter, Trail])

    def fail_over_first(*arguments):
        monkeypatch.undo()
        put_back()
        return find(*arguments)

    monkeypatch.setattr(log, "marker_at", fail_over_first)
    if call == "work":
        assert engine.work() == []
    assert trail(engine) == [1]


def test_a_rebuild_that_has_lost_its_run_and_its_rows_starts_again(open_engine, back_up):
    engine = open_engine([Counter])
    engine.fire(Counter, "a", Added())
    fail_overs = [back_up()]

    def progress(*_):
        while fail_overs:
            fail_overs.pop()()

    assert engine.rebuild("state", progress=progress) == ["state"]
    assert (engine.count(Counter), engine.verify()) == (1, [])
