"""All tenants share the team of a shared record, and none is told of another's people."""

from contextlib import nullcontext

import pytest

from erstwhile import SYSTEM, Aggregate, Event, Lifecycle, Transition, to_json_data


class Listed(Event): ...


class Withdrawn(Event): ...


class Product(Aggregate):
    lifecycle = Lifecycle(
        Transition(Listed, to="listed"),
        Transition(Withdrawn, source="listed", to="gone", roles=["owner"]),
        creator="owner",
    )


class Note(Aggregate):
    lifecycle = Lifecycle(Transition(Listed, to="listed"))


@pytest.fixture
def engine(open_engine):
    engine = open_engine([Product, Note])
    with engine.scope("zoo"):
        engine.fire(Product, "p", Listed(), actor="zebra")
    return engine


def team(engine):
    return engine.memberships.of(Product, "p")


def members(engine, tenant, **moment):
    with engine.scope(tenant):
        return [each.member for each in team(engine).members(**moment)]


def reads_that_tell_of_zebras(engine):
    memberships, then = engine.memberships, engine.position()
    reads = {
        "members": team(engine).members(),
        "owners": team(engine).members(role="owner", position=then),
        "pending": team(engine).pending(),
        "history": team(engine).history(),
        "who_can": memberships.who_can(Product, "p", Withdrawn),
        "targets": memberships.targets("zebra"),
        "consequences": engine.consequences(engine.history(Product, "p")[0]),
    }
    return {name for name, found in reads.items() if "zebra" in str(to_json_data(found))}


def test_a_tenant_is_told_of_no_member_or_invitation_that_another_has_made(engine):
    with engine.scope("zoo", "north"):
        team(engine).invite("zebra@pending", role="owner", actor="zebra")
        token = team(engine).invite("zebra@accepted", role="owner", actor="zebra").token
    engine.memberships.accept(token, member="zebra-2")  # as a page that has no scope does
    team(engine).add("operator", role="owner", actor=SYSTEM)
    team(engine).invite("auditor@x", role="owner", actor=SYSTEM)

    every = {"members", "owners", "pending", "history", "who_can", "targets"}
    assert reads_that_tell_of_zebras(engine) >= every
    with engine.scope("zoo"):
        assert reads_that_tell_of_zebras(engine) == every
    with engine.scope("acme"):
        assert reads_that_tell_of_zebras(engine) == set()
        assert [each.address for each in team(engine).pending()] == ["auditor@x"]
        assert [each.name for each in team(engine).history()] == ["joined", "invited"]
    assert members(engine, "acme") == ["operator"]
    assert members(engine, "zoo") == ["operator", "zebra", "zebra-2"]


def test_a_change_with_no_actor_belongs_to_its_tenant_too_and_a_team_keeps_its_scope(engine):
    engine.fire(Note, "n", Listed())
    with engine.scope("zoo"):
        theirs = engine.memberships.of(Note, "n")
        theirs.add("zebra", role="reader")
    theirs.invite("zebra@x", role="reader")
    assert (len(theirs.members()), len(theirs.pending())) == (1, 1)
    with engine.scope("acme"):
        ours = engine.memberships.of(Note, "n")
        assert (ours.members(), ours.pending(), ours.history()) == ([], [], [])
        assert theirs.members() == []


def test_a_member_is_listed_wherever_they_were_given_a_role_until_they_leave(engine):
    team(engine).add("zebra", role="owner", actor=SYSTEM)  # It changes nothing.
    with engine.scope("zoo"):
        team(engine).add("zebra", role=["buyer", "seller"], actor=SYSTEM)
    team(engine).remove("zebra", role="seller", actor=SYSTEM)
    before = engine.position()
    assert members(engine, "acme") == []

    with engine.scope("acme"):
        team(engine).add("zebra", role="owner", actor=SYSTEM)
    assert (members(engine, "acme"), members(engine, "zoo")) == (["zebra"], ["zebra"])
    assert (members(engine, "acme", position=before), members(engine, "other")) == ([], [])

    with engine.scope("acme"):
        assert team(engine).remove("zebra", actor=SYSTEM)
    with engine.scope("zoo"):
        team(engine).add("zebra", role="owner", actor=SYSTEM)
    with engine.scope("acme"):
        assert [each.name for each in team(engine).history()] == ["joined", "left"]
    assert members(engine, "acme") == []

    team(engine).change("zebra", role="buyer", actor=SYSTEM)
    assert members(engine, "acme") == ["zebra"]


def test_a_token_that_crosses_tenants_tells_both_of_the_member_and_not_of_the_inviter(engine):
    with engine.scope("zoo"):
        token = team(engine).invite("lee@x", role="owner", actor="zebra").token
    with engine.scope("acme"):
        assert engine.memberships.preview(token).invited_by is None
        engine.memberships.accept(token, member="lee")
        assert reads_that_tell_of_zebras(engine) == set()
    listed = [members(engine, tenant) for tenant in ("acme", "zoo", "other")]
    assert listed == [["lee"], ["lee", "zebra"], []]


def told(engine):
    memberships = engine.memberships
    reads = [team(engine).members(), team(engine).history(), memberships.targets("kim")]
    return str(to_json_data([*reads, team(engine).members(role="zebra-keeper")]))


def accept(engine, **attributes):
    token = team(engine).invite("kim@x", role="viewer", attributes=attributes, actor=SYSTEM).token
    return team(engine).accept(token, member="kim", carry=list(attributes))


GIVING = {
    "add": lambda engine, **attributes: team(engine).add(
        "kim", role="viewer", attributes=attributes, actor=SYSTEM
    ),
    "accept": accept,
}


@pytest.mark.parametrize("give", GIVING.values(), ids=GIVING)
@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize("held", [["zebra-keeper"], ["zebra-keeper", "viewer"]])
def test_a_tenant_is_told_only_of_the_roles_and_attributes_that_it_or_no_tenant_gave(
    engine, give, inside, held
):
    with engine.scope("zoo"):
        team(engine).add("kim", role=held, attributes={"grade": "zebra"}, actor=SYSTEM)
    with engine.scope("acme") if inside else nullcontext():
        assert ("zebra" in str(to_json_data(give(engine, desk=4)))) is not inside
    with engine.scope("zoo"):
        team(engine).add("kim", role="zebra-vet", attributes={"desk": "zebra"}, actor=SYSTEM)
    with engine.scope("acme"):
        [kim] = team(engine).members()
        assert (kim.roles, kim.attributes) == (("viewer",), {"desk": 4})
        assert "zebra" not in told(engine)
        team(engine).remove("kim", role="viewer", actor=SYSTEM)
        assert (team(engine).members(), team(engine).history()[-1].name) == ([], "left")
    with engine.scope("zoo"):
        [kim] = team(engine).members(role="zebra-vet")
        assert kim.attributes["desk"] == "zebra"
    [kim] = team(engine).members(role="zebra-vet")
    assert kim.attributes == {"grade": "zebra", "desk": "zebra"}


def test_a_role_that_two_tenants_gave_is_listed_in_each_with_its_own_granter(engine):
    team(engine).add("ada", role="owner", actor=SYSTEM)
    with engine.scope("zoo"):
        team(engine).add("kim", role=["owner", "zebra-keeper"], actor="zebra")
    with engine.scope("acme"):
        assert team(engine).add("kim", role="viewer", actor="ada").roles == ("viewer",)
        assert [each.member for each in team(engine).members(role="owner")] == ["ada"]
        assert team(engine).change("kim", role="owner", actor="ada").roles == ("owner",)
    for tenant, granter in ("acme", "ada"), ("zoo", "zebra"):
        with engine.scope(tenant):
            grants = engine.memberships.who_can(Product, "p", Withdrawn)
            assert [each.granted_by for each in grants if each.member == "kim"] == [granter]
