"""Each version gets what a replay with its own code would give."""

from functools import partial

import pytest

from erstwhile import Aggregate, ClaimTaken, Event, F, Lifecycle, NotFound, Transition, snapshots
from tests.deploys.steps import generations, ids, join, own_generation
from tests.deploys.versions import TRANSITIONS, WEEK, Joined, Moved, New, Old, Visited
from tests.support.processes import in_threads


class Newer(New, name="user"):
    middle_name: str = ""


@pytest.mark.parametrize("warm_up", [False, True])
def test_an_added_field_stops_no_query_and_no_create_in_either_version(deploy, warm_up):
    before, after = deploy(New), deploy(Newer)
    join(before, New, "first")
    if warm_up:
        after.rebuild()
    everyone = ["first"]
    for turn, (engine, cls) in enumerate([(after, Newer), (before, New)] * 2):
        assert ids(engine.lookup(cls, "domain", "x")) == everyone
        assert ids(engine.find(cls, where=F("email") == f"{everyone[-1]}@x")) == everyone[-1:]
        assert engine.counts(cls) == {"trial": len(everyone)}
        join(engine, cls, f"user{turn}")
        everyone.append(f"user{turn}")
    assert before.verify() == after.verify() == []


def test_what_old_code_writes_after_a_warm_up_is_found_claimed_and_timed(old, new, clock):
    join(old, Old, "ada")
    new.rebuild()
    join(old, Old, "kim")
    with pytest.raises(ClaimTaken):
        new.fire(New, "lee", Joined(email="kim@x"))
    assert ids(new.lookup(New, "email", "kim@x")) == ["kim"]
    clock.advance(WEEK)
    assert new.work() == []
    assert new.counts(New) == {"lapsed": 2}


def test_a_commit_first_folds_in_what_other_code_has_written(old, new):
    join(new, New, "ada", "kim")
    old.fire(Old, "ada", Visited())
    old.fire(Old, "kim", Moved(email="moved@x"))
    assert new.fire(New, "ada", Visited()).visits == 2
    assert new.verify() == []
    assert new.fire(New, "lee", Joined(email="kim@x")).version == 1


def test_the_worker_folds_in_what_other_code_has_written(old, new):
    join(new, New, "ada")
    join(old, Old, "kim")
    assert new.work() == []
    [as_others_see_it] = [each for each in generations(old) if not each.ours]
    assert as_others_see_it.position == 2


def test_versions_that_derive_the_same_share_a_generation(old, deploy):
    class Same(Old, name="user"):
        """Only the name of the class and this text differ."""

    same = deploy(Same)
    join(old, Old, "ada")
    join(same, Same, "kim")
    assert generations(old) == generations(same) == [own_generation(same)]


def test_a_deploy_builds_only_the_types_that_it_has_changed(deploy):
    class Page(Aggregate):
        lifecycle = Lifecycle(Transition(Visited, to="seen"))

    old = deploy(Old, Page)
    join(old, Old, "ada")
    old.fire(Page, "home", Visited())
    assert deploy(New, Page).status().stale == ["user"]


def priced_in(default):
    class Priced(Event):
        currency: str | None = default

    class Item(Aggregate):
        currency: str | None = None
        lifecycle = Lifecycle(Transition(Priced, to="live"), Transition(Priced, source="live"))

        def apply(self, event):
            self.currency = event.currency

    return Item, Priced


def test_after_a_changed_default_the_present_agrees_with_the_past(deploy):
    OldItem, OldPriced = priced_in(None)
    NewItem, _ = priced_in("EUR")
    old, new = deploy(OldItem), deploy(NewItem)
    old.fire(OldItem, "a", OldPriced())
    old.fire(OldItem, "a", OldPriced())
    assert new.check().due == ["state"]
    [found] = new.find(NewItem)
    [event, _] = [record.event for record in new.history(NewItem, "a")]
    assert found.currency == new.get(NewItem, "a", version=1).currency == event.currency
    assert old.get(OldItem, "a").currency is None


def test_each_version_reads_the_past_with_its_own_code(old, new):
    join(old, Old, "ada")
    old.fire(Old, "ada", Visited())
    old.fire(Old, "ada", Moved(email="ada@y"))
    old.fire(Old, "ada", Visited())
    assert [new.get(New, "ada", version=n).visits for n in (1, 2, 3, 4)] == [0, 1, 1, 2]
    assert ids(new.lookup(New, "email", "ada@x", position=2)) == ["ada"]
    assert ids(new.lookup(New, "email", "ada@x", position=3)) == []
    assert ids(new.find(New, where=F("visits") == 1, position=3)) == ["ada"]
    assert new.blame(New, "ada")["visits"].version == 4


def test_a_version_never_starts_from_another_versions_snapshot(deploy):
    class Plain(Old, name="user"):
        lifecycle = Lifecycle(*TRANSITIONS, snapshots=[snapshots.Every()])

    class Shouting(Old, name="user"):
        lifecycle = Lifecycle(*TRANSITIONS, snapshots=[snapshots.Count(2)])

        def apply(self, event):
            if isinstance(event, Joined):
                self.email = event.email.upper()

    plain, shouting = deploy(Plain), deploy(Shouting)
    join(plain, Plain, "ada")
    for _ in range(3):
        plain.fire(Plain, "ada", Visited())
    assert shouting.get(Shouting, "ada", version=3).email == "ADA@X"
    assert [each.version for each in shouting.snapshots(Shouting, "ada")] == [2, 4]
    assert [each.version for each in plain.snapshots(Plain, "ada")] == [1, 2, 3, 4]


def test_a_new_generation_keeps_tenants_and_workspaces_apart(old, new, small_batches):
    for tenant in ("acme", "globex"):
        for workspace in ("north", "south"):
            with old.scope(tenant, workspace):
                join(old, Old, f"{workspace}1", f"{workspace}2", f"{workspace}-{tenant}")
    with new.scope("acme", "north"):
        assert ids(new.find(New)) == ["north-acme", "north1", "north2"]
        assert new.lookup(New, "email", "south1@x") == []
        assert not new.can(New, "other", Joined(email="south1@x"))
        assert new.can(New, "other", Joined(email="north-globex@x"))
        with pytest.raises(NotFound):
            new.get(New, "south1")
    with new.scope("globex"):
        assert new.counts(New) == {"trial": 6}
    assert (new.status().duplicate_claims, new.verify()) == ([], [])


def test_of_two_versions_that_race_for_a_key_exactly_one_gets_it(deploy):
    versions = [(deploy(cls), cls) for cls in (New, Newer, New, Newer)]
    for round in range(8):
        joined = Joined(email=f"{round}@x")
        outcomes = in_threads(
            *(
                partial(engine.fire, cls, f"{round}-{number}", joined)
                for number, (engine, cls) in enumerate(versions)
            )
        )
        [winner] = [each for each in outcomes if not isinstance(each, ClaimTaken)]
        for engine, cls in versions:
            assert ids(engine.lookup(cls, "email", joined.email)) == [winner.id]


def test_two_versions_that_write_one_record_at_once_lose_no_event(old, new):
    def visit(engine, cls):
        for _ in range(20):
            engine.fire(cls, "ada", Visited())

    join(old, Old, "ada")
    assert in_threads(partial(visit, old, Old), partial(visit, new, New)) == [None, None]
    assert new.get(New, "ada").visits == 40
    assert old.verify() == new.verify() == []
