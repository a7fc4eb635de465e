"""Versions of a projection, side by side, and the table that outside readers get."""

from datetime import timedelta

import pytest
from pydantic import BaseModel

from erstwhile import ProjectionFailed, StoreError
from tests.deploys.steps import CROWD, generations, join, rows
from tests.deploys.versions import (
    New,
    NewActivity,
    NewInlineActivity,
    Old,
    OldActivity,
    OldInlineActivity,
    Visited,
)

OLD_ROWS = [("ada", 1)]
NEW_ROWS = [("ada", "joined")]


@pytest.fixture(params=["worker", "inline"])
def runs(request):
    return request.param


@pytest.fixture
def old(deploy, runs):
    """The running version, which has a row for ada."""
    engine = deploy(Old, OldInlineActivity if runs == "inline" else OldActivity)
    join(engine, Old, "ada")
    engine.work()
    return engine


@pytest.fixture
def new(old, deploy, runs):
    return deploy(New, NewInlineActivity if runs == "inline" else NewActivity)


@pytest.fixture
def public(sql):
    """What an outside reader gets: each row's key and value."""
    return lambda: [(row[1], row[-1]) for row in sql("SELECT * FROM erstwhile_rows_activity")]


def test_each_version_serves_its_own_rows_whoever_wrote_the_events(old, new):
    new.fire(New, "ada", Visited())
    old.fire(Old, "ada", Visited())
    assert old.work() == new.work() == []
    assert rows(old, OldActivity) == {"ada": 3}
    assert rows(new, NewActivity) == {"ada": "joined visited visited"}
    assert old.verify() == new.verify() == []


def test_a_read_is_as_fresh_as_the_other_version_with_no_worker_of_its_own(old, new, small_batches):
    join(old, Old, *CROWD)
    old.work()
    assert list(rows(new, NewActivity)) == ["ada", *CROWD]
    new.fire(New, "ada", Visited())
    new.work()
    assert rows(old, OldActivity)["ada"] == 2


@pytest.mark.parametrize("runs", ["worker"])
def test_past_rows_are_folded_with_the_readers_own_code(old, new):
    old.fire(Old, "ada", Visited())
    assert new.projection(NewActivity).get("ada", position=1).names == "joined"
    assert old.projection(OldActivity).get("ada", position=1).events == 1


@pytest.mark.parametrize("runs", ["inline"])
def test_a_writer_does_not_wait_for_an_inline_projection_that_is_far_behind(
    old, deploy, small_batches
):
    join(old, Old, *CROWD)
    impatient = deploy(New, NewInlineActivity, catch_up_timeout=0)
    assert impatient.fire(New, "ada", Visited()).visits == 1
    assert impatient.status().projections[0].due
    assert rows(deploy(New, NewInlineActivity), NewActivity)["ada"] == "joined visited"


@pytest.mark.parametrize("runs", ["worker"])
def test_new_rows_stay_with_their_tenant_and_workspace(old, new):
    for tenant, workspace in [("acme", "north"), ("acme", "south"), ("globex", "north")]:
        with old.scope(tenant, workspace):
            join(old, Old, f"{tenant}-{workspace}")
    new.work()
    with new.scope("acme", "north"):
        assert list(rows(new, NewActivity)) == ["acme-north"]
    with new.scope("acme"):
        assert list(rows(new, NewActivity)) == ["acme-north", "acme-south"]


class Step(BaseModel):
    name: str


class CostedStep(Step):
    cost: int = 1


def holding(annotation, given):
    class Row(BaseModel):
        value: annotation

    class Holding(OldActivity):
        row = Row

        def fold(self, key, row, record):
            return self.row(value=given)

    return Holding


@pytest.mark.parametrize(
    ("before", "after", "given", "expected"),
    [
        (int, timedelta, 90, timedelta(seconds=90)),
        (list[Step], list[CostedStep], [{"name": "a"}], [CostedStep(name="a")]),
    ],
    ids=["a column", "inside a list"],
)
def test_a_row_whose_type_has_changed_is_built_again(deploy, before, after, given, expected):
    Before, After = holding(before, given), holding(after, given)
    old, new = deploy(Old, Before), deploy(Old, After)
    join(old, Old, "ada")
    old.work()
    assert new.check().due == ["activity"]
    assert rows(new, After) == {"ada": expected}
    assert old.projection(Before).get("ada") == Before.row(value=given)


def test_a_warm_up_leaves_the_public_name_and_the_deploy_takes_it(old, new, public):
    new.rebuild()
    assert public() == OLD_ROWS
    new.work()
    assert public() == NEW_ROWS
    old.work()
    assert public() == NEW_ROWS
    assert rows(old, OldActivity) == dict(OLD_ROWS)


def test_the_public_name_returns_at_once_when_the_new_version_has_closed(old, new, public):
    new.work()
    new.close()
    old.work()
    assert public() == OLD_ROWS


def test_the_public_name_returns_a_minute_after_the_new_version_fell_silent(
    old, new, public, clock
):
    new.work()
    clock.advance(timedelta(seconds=59))
    old.work()
    assert public() == NEW_ROWS
    clock.advance(timedelta(seconds=2))
    old.work()
    assert public() == OLD_ROWS
    new.work()
    assert public() == NEW_ROWS


@pytest.mark.parametrize("runs", ["worker"])
def test_the_public_name_stays_while_another_engine_of_the_new_version_runs(
    old, new, deploy, public
):
    leaving = deploy(New, NewActivity)
    leaving.work()
    new.work()
    leaving.close()
    new.work()
    old.work()
    assert public() == NEW_ROWS


@pytest.mark.parametrize("runs", ["worker"])
def test_a_new_version_that_fails_serves_nothing_and_leaves_the_public_name(old, deploy, public):
    class Failing(NewActivity):
        def fold(self, key, row, record):
            raise LookupError("no such row")

    new = deploy(New, Failing)
    assert [type(error) for error in new.work()] == [ProjectionFailed]
    with pytest.raises(ProjectionFailed):
        rows(new, Failing)
    assert public() == OLD_ROWS


@pytest.mark.parametrize("runs", ["worker"])
def test_a_view_on_the_public_name_follows_it_to_the_new_version(old, new, sql):
    sql("CREATE VIEW users AS SELECT _key FROM erstwhile_rows_activity")
    new.work()
    join(new, New, "kim")
    new.work()
    assert sorted(sql("SELECT * FROM users")) == [("ada",), ("kim",)]


@pytest.mark.parametrize("runs", ["worker"])
def test_a_view_that_needs_a_dropped_column_keeps_the_name_and_status_says_why(
    old, new, sql, public, clock
):
    sql("CREATE VIEW totals AS SELECT events FROM erstwhile_rows_activity")
    assert new.work() == []
    assert sql("SELECT * FROM totals") == [(1,)]
    assert "cannot take the name erstwhile_rows_activity" in new.status().projections[0].error
    assert rows(old, OldActivity) == dict(OLD_ROWS)
    assert rows(new, NewActivity) == dict(NEW_ROWS)
    sql("DROP VIEW totals")
    clock.advance(timedelta(minutes=1))
    new.work()
    assert (public(), new.status().projections[0].error) == (NEW_ROWS, None)


@pytest.mark.parametrize("kind", ["postgres"])
def test_a_role_that_cannot_create_tables_is_served_after_the_owners_warm_up(
    old, new_role, new, deploy, runs
):
    projection = NewInlineActivity if runs == "inline" else NewActivity
    restricted = deploy(New, projection, url=new_role())
    with pytest.raises(StoreError, match="permission denied"):
        rows(restricted, projection)
    new.rebuild()
    restricted.fire(New, "ada", Visited())
    assert restricted.work() == []
    assert rows(restricted, projection) == {"ada": "joined visited"}
    assert len(generations(restricted, "activity")) == 2
