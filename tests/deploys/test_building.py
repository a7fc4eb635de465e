"""What calls do while their generation is being built."""

import asyncio
import os
from datetime import timedelta
from functools import partial

import pytest

from erstwhile import (
    AsyncEngine,
    ClaimTaken,
    Engine,
    F,
    InvalidInput,
    RebuildRequired,
    StoreError,
)
from erstwhile.infrastructure.store import log
from erstwhile.projections.state import building
from tests.deploys.steps import CROWD, build_partly, generations, ids, join, own_generation, rows
from tests.deploys.versions import NEW_APP, Joined, New, NewActivity, Old, Visited
from tests.support.processes import PATIENCE, child, in_threads

APPLIED = []


class Counting(New, name="user"):
    def apply(self, event):
        APPLIED.append(self.id)
        super().apply(event)


@pytest.fixture(autouse=True)
def crowd(old, small_batches):
    APPLIED.clear()
    join(old, Old, *CROWD)


@pytest.fixture
def impatient(deploy):
    return deploy(*NEW_APP, catch_up_timeout=0)


def look_up_in_a_transaction(engine):
    with engine.transaction():
        return engine.lookup(New, "email", "u07@x")


NEED_ROWS = {
    "find": lambda engine: len(engine.find(New)) == 20,
    "filter": lambda engine: ids(engine.find(New, where=F("email") == "u07@x")) == ["u07"],
    "counts": lambda engine: engine.counts(New) == {"trial": 20},
    "stuck": lambda engine: len(engine.stuck(New, timedelta(seconds=1))) == 20,
    "lookup": lambda engine: ids(engine.lookup(New, "email", "u07@x")) == ["u07"],
    "lookup in a transaction": lambda engine: ids(look_up_in_a_transaction(engine)) == ["u07"],
    "snapshots": lambda engine: engine.snapshots(New, "u07").events_since == 1,
    "projection": lambda engine: list(rows(engine, NewActivity)) == CROWD,
    "new key": lambda engine: engine.fire(New, "ada", Joined(email="ada@x")).version == 1,
}


@pytest.mark.parametrize("call", NEED_ROWS)
def test_a_call_that_needs_rows_builds_them_and_gives_up_only_at_its_timeout(
    call, impatient, deploy, clock
):
    is_answered_rightly = NEED_ROWS[call]
    clock.advance(timedelta(days=1))
    with pytest.raises(RebuildRequired):
        is_answered_rightly(impatient)
    assert impatient.position() == 20
    assert is_answered_rightly(deploy(*NEW_APP))


def test_get_history_and_past_counts_answer_from_the_log(impatient):
    assert impatient.get(New, "u07").email == "u07@x"
    assert [record.name for record in impatient.history(New, "u07")] == ["joined"]
    assert impatient.counts(New, position=5) == {"trial": 5}
    assert impatient.status().stale == ["user"]


def test_a_fire_that_takes_no_new_key_commits_before_the_build_has_ended(impatient, new):
    build_partly(new, "state", events=8)
    for id in ("u00", "u19"):
        assert impatient.fire(New, id, Visited()).visits == 1
    assert impatient.status().stale == ["user"]
    assert ids(new.find(New, where=F("visits") == 1)) == ["u00", "u19"]
    assert new.verify() == []


def test_a_fire_that_needs_no_rows_helps_with_one_batch(new):
    new.fire(New, "u00", Visited())
    assert own_generation(new).events_built == 4


def test_the_error_at_the_timeout_says_how_far_the_build_is(impatient, new):
    build_partly(new, "state", events=8)
    with pytest.raises(RebuildRequired, match="user .* after 0 s, and has 8 of 20 events"):
        impatient.find(New)
    generation = own_generation(impatient)
    assert (generation.stage, generation.events_built) == ("building", 8)


def test_the_error_at_the_timeout_says_how_far_behind_a_built_generation_is(impatient, old):
    impatient.work()
    join(old, Old, *"abcdefghij")
    with pytest.raises(RebuildRequired, match="position 20 of 30.*erstwhile rebuild state"):
        impatient.find(New)


def test_a_call_that_timed_out_can_be_made_again(impatient):
    create = partial(impatient.fire, New, "ada", Joined(email="ada@x"))
    with pytest.raises(RebuildRequired):
        create()
    assert impatient.work() == []
    assert create().version == 1


@pytest.mark.parametrize("timeout", [-1, float("nan"), "30", None, True])
@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_timeout_that_is_no_number_of_seconds_is_refused(deploy, timeout):
    with pytest.raises(InvalidInput, match="catch_up_timeout"):
        deploy(New, catch_up_timeout=timeout)


def die_while_building(url):
    def die(name, done, total):
        if done >= 8:
            os._exit(9)

    building._PAGE = log.BATCH = 4
    Engine(url, [Counting]).rebuild("state", progress=die)


def test_a_build_resumes_where_a_killed_process_left_it(url, deploy):
    with child("-c", f"from {__name__} import *; die_while_building({url!r})") as process:
        assert process.wait(PATIENCE) == 9
    assert deploy(Counting).counts(Counting) == {"trial": 20}
    assert CROWD[8:] == APPLIED


def test_after_a_warm_up_new_code_folds_in_only_what_was_written_since(old, deploy):
    deploy(Counting).rebuild()
    join(old, Old, "ada")
    APPLIED.clear()
    assert deploy(Counting, catch_up_timeout=0).counts(Counting) == {"trial": 21}
    assert APPLIED == ["ada"]


def test_the_running_version_is_served_between_any_two_batches_of_a_warm_up(deploy, new):
    running = deploy(Old, catch_up_timeout=0)
    visitors = []

    def serve(name, done, total):
        if len(visitors) < 10:
            # From both ends, so some are behind the build's cursor and some are ahead of it.
            visitors.append(CROWD[len(visitors) * (-1) ** len(visitors)])
            running.fire(Old, visitors[-1], Visited())
            assert running.counts(Old) == {"trial": 20}

    new.rebuild(progress=serve)
    assert len(visitors) > 5
    assert ids(new.find(New, where=F("visits") == 1)) == sorted(visitors)
    assert running.verify() == new.verify() == []


def test_engines_share_one_build_while_old_code_keeps_writing(old, deploy):
    def write():
        for id in CROWD:
            old.fire(Old, id, Visited())

    readers = [partial(deploy(New).counts, New) for _ in range(3)]
    assert in_threads(write, *readers) == [None, *[{"trial": 20}] * 3]
    new = deploy(New)
    assert {user.visits for user in new.find(New)} == {1}
    assert (len(generations(new)), new.verify()) == (2, [])


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_process_that_may_only_read_is_served_once_a_worker_has_built(new_role, deploy, new):
    reader = deploy(New, url=new_role("SELECT"), catch_up_timeout=0)
    assert reader.get(New, "u07").email == "u07@x"
    with pytest.raises((StoreError, RebuildRequired)):
        reader.counts(New)
    new.work()
    assert reader.counts(New) == {"trial": 20}


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_process_that_may_only_read_waits_for_the_worker_like_any_other(
    new_role, deploy, new, old
):
    reader = deploy(New, url=new_role("SELECT"), catch_up_timeout=0.05)
    new.work()
    join(old, Old, "ada")
    with pytest.raises(RebuildRequired):
        reader.counts(New)


@pytest.fixture(params=["missing", "half built", "far behind", "just behind"])
def lagging(request, deploy, old):
    """New code whose generation lacks at least the last of the log, which is kim's joining."""
    engine = deploy(*NEW_APP)
    if request.param == "half built":
        build_partly(engine, "state", events=8)
    elif request.param != "missing":
        engine.work()
    if request.param == "far behind":
        for id in CROWD[:10]:
            old.fire(Old, id, Visited())
    join(old, Old, "kim")
    return engine


@pytest.mark.parametrize(("ending", "stored"), [("commit", ["ada"]), ("rollback", [])])
def test_a_joined_transaction_builds_what_it_needs_and_ends_with_its_host(
    lagging, host, ending, stored
):
    with lagging.transaction(connection=host):
        lagging.fire(New, "ada", Joined(email="ada@x"))
        with pytest.raises(ClaimTaken):
            lagging.fire(New, "lee", Joined(email="kim@x"))
    getattr(host, ending)()
    assert ids(lagging.lookup(New, "email", "ada@x")) == stored
    assert lagging.fire(New, "kim", Visited()).visits == 1
    assert lagging.verify() == []


@pytest.mark.parametrize(("ending", "visitors"), [("commit", ["kim"]), ("rollback", [])])
@pytest.mark.parametrize("lagging", ["missing", "far behind"], indirect=True)
def test_a_host_that_has_written_already_can_still_query(lagging, host, ending, visitors):
    with lagging.transaction(connection=host):
        lagging.fire(New, "kim", Visited())
    with lagging.transaction(connection=host):
        assert "kim" in ids(lagging.find(New, where=F("visits") == 1))
        assert "u19" in rows(lagging, NewActivity)
    getattr(host, ending)()
    assert ids(lagging.find(New, where=(F("visits") == 1) & (F("email") == "kim@x"))) == visitors
    assert (lagging.work(), lagging.verify()) == ([], [])


@pytest.mark.parametrize("lagging", ["missing", "far behind"], indirect=True)
def test_concurrent_tasks_of_an_async_engine_all_get_their_rows(lagging, url, clock):
    async def serve():
        async with AsyncEngine(url, NEW_APP, clock=clock, lock_timeout=PATIENCE) as engine:
            return await asyncio.gather(
                engine.lookup(New, "email", "kim@x"),
                engine.fire(New, "ada", Joined(email="ada@x")),
                engine.fire(New, "lee", Joined(email="kim@x")),
                engine.projection(NewActivity).get("u19"),
                return_exceptions=True,
            )

    holders, created, refusal, row = asyncio.run(serve())
    assert (ids(holders), created.id, type(refusal)) == (["kim"], "ada", ClaimTaken)
    assert row.names == "joined"
    assert lagging.verify() == []
