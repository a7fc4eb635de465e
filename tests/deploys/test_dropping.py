"""Generations that nothing uses are dropped, and come back with their code."""

import sqlite3
from datetime import timedelta

import psycopg
import pytest

from erstwhile import ClaimTaken
from tests.deploys.steps import generations, ids, join, own_generation, rows
from tests.deploys.versions import (
    NEW_APP,
    OLD_APP,
    WEEK,
    Joined,
    New,
    NewActivity,
    NewInlineActivity,
    Old,
    Visited,
)
from tests.support.processes import in_threads

HOUR = timedelta(hours=1)


@pytest.fixture
def old(deploy):
    return deploy(*OLD_APP)


@pytest.fixture
def new(deploy):
    return deploy(*NEW_APP)


@pytest.fixture(autouse=True)
def both_have_run(old, new):
    join(new, New, "ada")
    assert old.work() == new.work() == []


def owners(engine):
    """For each generation of the type, and of the projection, whether it is this engine's."""
    return [
        sorted(each.ours for each in generations(engine, name)) for name in ("user", "activity")
    ]


BOTH = [[False, True], [False, True]]
ONLY_OURS = [[True], [True]]


def test_the_worker_drops_a_generation_after_seven_unused_days(old, new, clock, sql):
    table = own_generation(old, "activity").table
    clock.advance(WEEK - HOUR)
    new.work()
    assert owners(new) == BOTH
    clock.advance(HOUR)
    new.work()
    assert owners(new) == ONLY_OURS
    assert sql("SELECT count(DISTINCT generation) FROM erstwhile_lookup_keys") == [(1,)]
    assert len(new.internals.store.admin.tables_named("erstwhile_present_")) == 1
    with pytest.raises((sqlite3.Error, psycopg.Error), match=table):
        sql(f"SELECT * FROM {table}")


@pytest.mark.parametrize(
    "use",
    [
        lambda engine: engine.get(Old, "ada"),
        lambda engine: engine.counts(Old),
        lambda engine: engine.lookup(Old, "domain", "x"),
        lambda engine: engine.fire(Old, "ada", Visited()),
        lambda engine: engine.work(),
    ],
    ids=["get", "counts", "lookup", "fire", "work"],
)
def test_any_use_keeps_a_generation(old, new, clock, use):
    clock.advance(WEEK - HOUR)
    use(old)
    clock.advance(2 * HOUR)
    new.work()
    assert len(generations(new)) == 2


def test_a_types_last_used_generation_and_a_projections_public_one_are_kept(new, deploy, clock):
    clock.advance(2 * HOUR)
    new.work()
    clock.advance(10 * WEEK)
    assert deploy().work() == []
    assert owners(new) == ONLY_OURS


@pytest.fixture
def rolled_back(both_have_run, old, clock):
    """Old code alone has run for a week, and has dropped the rows of the new code."""
    clock.advance(WEEK)
    join(old, Old, "kim")
    old.work()
    assert owners(old) == ONLY_OURS


def test_code_that_comes_back_builds_its_rows_again(rolled_back, deploy):
    back = deploy(*NEW_APP)
    assert ids(back.lookup(New, "email", "kim@x")) == ["kim"]
    assert rows(back, NewActivity) == {"ada": "joined", "kim": "joined"}


@pytest.mark.parametrize("first_call", ["fire", "claim", "lookup", "projection", "work"])
def test_an_engine_that_stayed_open_builds_its_dropped_rows_again(rolled_back, new, first_call):
    match first_call:
        case "fire":
            assert new.fire(New, "ada", Visited()).visits == 1
        case "claim":
            with pytest.raises(ClaimTaken):
                new.fire(New, "lee", Joined(email="kim@x"))
        case "lookup":
            assert ids(new.lookup(New, "email", "kim@x")) == ["kim"]
        case "projection":
            assert rows(new, NewActivity) == {"ada": "joined", "kim": "joined"}
        case "work":
            assert new.work() == []
            assert new.get(New, "ada").state == "lapsed"
    assert ids(new.lookup(New, "domain", "x")) == ["ada", "kim"]
    assert new.verify() == []


def test_a_transaction_commits_though_its_generation_was_dropped_meanwhile(old, new, clock):
    with new.transaction():
        new.fire(New, "kim", Joined(email="kim@x"))
        clock.advance(WEEK)
        assert in_threads(old.work) == [[]]
        assert in_threads(lambda: owners(old)) == [ONLY_OURS]
    assert ids(new.lookup(New, "email", "kim@x")) == ["kim"]
    assert new.verify() == []


def test_an_inline_projection_whose_table_was_dropped_is_built_again_by_a_commit(
    old, deploy, clock
):
    inline = deploy(New, NewInlineActivity)
    inline.fire(New, "ada", Visited())
    clock.advance(WEEK)
    old.work()
    assert owners(old) == ONLY_OURS
    inline.fire(New, "ada", Visited())
    assert rows(inline, NewActivity) == {"ada": "joined visited visited"}


def test_the_status_command_lists_every_generation(old, cli):
    listed = cli("status", "--app", "tests.deploys.versions:OLD_APP").out
    assert len(old.status().generations) == 4
    for generation in old.status().generations:
        assert generation.fingerprint in listed
