"""Two records may hold a key of a claim that is newer than they are."""

import pytest

from erstwhile import ClaimTaken
from tests.deploys.steps import ids
from tests.deploys.versions import Joined, Moved, New, Old, Visited

SHARED = "shared@x"


@pytest.fixture(autouse=True, params=["before the deploy", "by old code after it"])
def two_holders(request, old, new):
    first, cls = (old, Old) if request.param == "before the deploy" else (new, New)
    first.fire(cls, "ada", Joined(email=SHARED))
    old.fire(Old, "kim", Joined(email=SHARED))


def test_both_holders_keep_working(new):
    assert [new.fire(New, id, Visited()).visits for id in ("ada", "kim")] == [1, 1]
    assert new.fire(New, "kim", Moved(email=SHARED)).version == 3
    assert ids(new.lookup(New, "email", SHARED)) == ["ada", "kim"]


def test_no_third_record_takes_the_key_even_as_one_holder_leaves(new):
    with pytest.raises(ClaimTaken):
        new.fire(New, "lee", Joined(email=SHARED))
    with pytest.raises(ClaimTaken), new.transaction():
        new.fire(New, "ada", Moved(email="ada@x"))
        new.fire(New, "lee", Joined(email=SHARED))
    assert new.position() == 2


def test_check_verify_and_status_name_both_until_one_has_changed(new):
    both = "user 'ada' and 'kim' hold the same email, 'shared@x'"
    assert new.check().problems == [both]
    assert [difference.problem for difference in new.verify()] == [both]
    new.work()
    assert list(map(str, new.status().duplicate_claims)) == [both]
    new.fire(New, "kim", Moved(email="kim@x"))
    assert new.check().problems == new.verify() == new.status().duplicate_claims == []
