import pytest

from erstwhile import ClaimTaken, InvalidInput, Lifecycle, Transition
from tests.support.models import Addressed, User, day
from tests.support.processes import in_threads


def holders(engine, key, name="email", **moment):
    return [user.id for user in engine.lookup(User, name, key, **moment)]


def test_a_claim_has_one_holder_until_it_is_let_go(engine):
    engine.fire(User, "a", Addressed(email="x"))
    assert not engine.can(User, "b", Addressed(email="x"))
    with pytest.raises(ClaimTaken, match="email 'x'"):
        engine.fire(User, "b", Addressed(email="x"))
    engine.fire(User, "a", Addressed(email=None))
    engine.fire(User, "b", Addressed(email="x"))
    assert holders(engine, "x") == ["b"]


def test_claims_are_per_tenant_and_of_any_length(engine):
    for tenant in "ab":
        with engine.scope(tenant):
            engine.fire(User, tenant, Addressed(email="é" * 5000))
            engine.fire(User, "other", Addressed(email="é" * 5001))
            assert holders(engine, "é" * 5000) == [tenant]


def test_a_transaction_sees_its_own_claims_and_can_swap_them(engine):
    engine.fire(User, "a", Addressed(email="x"))
    engine.fire(User, "b", Addressed(email="y"))
    with engine.transaction():
        engine.fire(User, "a", Addressed(email="spare"))
        engine.fire(User, "b", Addressed(email="x"))
        engine.fire(User, "a", Addressed(email="y"))
        assert [holders(engine, key) for key in ("x", "y", "spare")] == [["b"], ["a"], []]
        with pytest.raises(ClaimTaken):
            engine.fire(User, "c", Addressed(email="y"))
    assert [holders(engine, key) for key in ("x", "y", "spare")] == [["b"], ["a"], []]
    assert holders(engine, "spare", position=4) == ["a"]


def test_a_claim_is_enforced_in_the_commit(engine, open_engine):
    with pytest.raises(ClaimTaken), engine.transaction():
        engine.fire(User, "a", Addressed(email="x"))
        open_engine().fire(User, "b", Addressed(email="x"))
    assert [user.id for user in engine.find(User)] == ["b"]


def test_of_racing_claims_one_wins(engine):
    results = in_threads(
        *[lambda i=i: engine.fire(User, i, Addressed(email="x")) for i in "abcdef"]
    )
    assert sorted(type(result).__name__ for result in results) == ["ClaimTaken"] * 5 + ["User"]


def test_an_index_finds_many_records_now_and_then(engine, clock):
    clock.now = day(3)
    engine.fire(User, "b", Addressed(email=None, tags=["x", "y"]), at=day(1))
    engine.fire(User, "a", Addressed(email=None, tags=["x"]), at=day(2))
    engine.fire(User, "b", Addressed(email=None, tags=["y"]), at=day(3))
    found = [holders(engine, "x", "tag", at=day(n)) for n in range(4)]
    assert found == [[], ["b"], ["a", "b"], ["a"]]
    with pytest.raises(InvalidInput, match="did you mean 'tag'"):
        holders(engine, "x", "tags")


def test_a_claim_that_changed_under_stored_records_holds_for_them_at_once(engine, open_engine):
    class Changed(User, name="user"):
        lifecycle = Lifecycle(
            Transition(Addressed, to="active"), claims={"email": lambda user: user.email.lower()}
        )

    engine.fire(User, "a", Addressed(email="X"))
    with pytest.raises(ClaimTaken):
        open_engine([Changed]).fire(Changed, "b", Addressed(email="x"))


def test_a_key_that_a_failed_inner_block_let_go_is_held_again(engine):
    with engine.transaction():
        engine.fire(User, "a", Addressed(email="x"))
        with pytest.raises(KeyError), engine.transaction():
            engine.fire(User, "a", Addressed(email=None))
            assert engine.lookup(User, "email", "x") == []
            raise KeyError
        with pytest.raises(ClaimTaken):
            engine.fire(User, "b", Addressed(email="x"))
