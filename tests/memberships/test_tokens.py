"""Invitations by their token and by their address, and the rules for who may give what."""

from datetime import date

import pytest
from pydantic import BaseModel

from erstwhile import (
    SYSTEM,
    AccessDenied,
    Aggregate,
    InvalidInput,
    InvitationRefused,
    Lifecycle,
    Transition,
)
from tests.support.models import Added, Drafted, Order


class Product(Aggregate):
    lifecycle = Lifecycle(
        Transition(Drafted, to="listed"), Transition(Added, source="listed", roles=["buyer"])
    )


@pytest.fixture
def engine(open_engine, clock):
    return open_engine([Order, Product], clock=clock)


@pytest.fixture
def team(engine):
    with engine.scope("acme", "north"):
        engine.fire(Order, "o", Drafted())
        return engine.memberships.of(Order, "o")


def reason(call, *arguments, **options):
    with pytest.raises(InvitationRefused) as caught:
        call(*arguments, **options)
    return caught.value.reason


def test_a_token_alone_is_previewed_and_accepted_from_outside_any_tenant(engine, team):
    token, memberships = (
        team.invite("kim@x.org", role="editor", actor="ada").token,
        engine.memberships,
    )
    seen = memberships.preview(token)
    assert (seen.tenant, seen.target.id, seen.role, seen.invited_by) == (
        "acme",
        "o",
        "editor",
        "ada",
    )
    for scope, expected in {("globex",): "other_tenant", ("acme", "south"): "other_target"}.items():
        with engine.scope(*scope):
            assert reason(memberships.accept, token, member="kim") == expected
    assert reason(memberships.preview, token[:-1]) == "unknown"
    assert [memberships.accept(token, member="kim")] == team.members()
    assert reason(memberships.preview, token) == "used"


def test_an_address_lists_its_invitations_and_declines_one(engine, team):
    first = team.invite("Kim@x.org", role="r")
    with engine.scope("globex"):
        second = engine.memberships.of().invite("kim@x.org", role="r")
        assert [each.id for each in engine.memberships.invitations("kim@x.org")] == [second.id]
    assert [each.id for each in engine.memberships.invitations("KIM@x.org")] == [
        first.id,
        second.id,
    ]
    engine.memberships.decline(first.token)
    assert (team.pending(), reason(team.accept, first.token, member="kim")) == ([], "declined")


@pytest.mark.parametrize(
    ("one", "other", "are_same"),
    [
        ("jos\u00e9@x.org", "JOSE\u0301@x.org", True),
        ("a@stra\u00dfe.de", "a@xn--strae-oqa.de", True),
        ("a\u200b@x.org", "a@\uff58.org", True),
        ("\u039f\u03a3@x.\u039f\u03a3", "\u03bf\u03c3@x.\u03bf\u03c3", True),
        ("a@stra\u00dfe.de", "a@strasse.de", False),
    ],
)
def test_an_address_is_one_in_all_its_forms(team, one, other, are_same):
    team.invite(one, role="r")
    team.invite(other, role="r")
    assert len(team.pending()) == (1 if are_same else 2)


def test_every_token_of_a_bulk_invitation_is_live_and_has_its_own_role(engine, team):
    issued = team.invite_many({"a@x": "owner", "b@x": ["viewer", "payer"], "A@x": "owner"})
    roles = [engine.memberships.preview(each.token).roles for each in issued]
    assert roles == [("owner",), ("viewer", "payer"), ("owner",)]
    for addresses in ({"a@x": "owner", "A@x": "viewer"}, ["a@x"]):
        with pytest.raises(InvalidInput):
            team.invite_many(addresses)


def test_the_acceptor_can_be_held_to_the_invited_address(engine, team):
    token = team.invite("kim@x.org", role="r").token
    assert reason(team.accept, token, member="eve", address="eve@x.org") == "other_address"
    engine.memberships.policy(Order, require_address=True)
    assert reason(engine.memberships.accept, token, member="eve") == "other_address"
    assert team.accept(token, member="kim", address=["k@y.org", "KIM@x.org"]).member == "kim"


def test_attributes_that_no_member_could_have_are_refused_when_inviting(engine, team):
    class Profile(BaseModel):
        seats: int
        name: str

    engine.memberships.policy(attributes=Profile)
    with pytest.raises(InvalidInput, match="seats"):
        team.invite("k", role="r", attributes={"seats": "many"})
    token = team.invite("k", role="r", attributes={"seats": "2"}).token
    with pytest.raises(InvalidInput, match="name"):
        engine.memberships.accept(token, member="kim", carry=["seats"])


def test_an_invitation_takes_the_attributes_that_add_takes(engine, team):
    class Profile(BaseModel):
        since: date

    given = {"since": date(2020, 1, 1)}
    with pytest.raises(InvalidInput):
        team.invite("k", role="r", attributes=given)
    engine.memberships.policy(attributes=Profile)
    token = team.invite("k", role="r", attributes=given).token
    accepted = team.accept(token, member="kim", carry=["since"])
    assert accepted.attributes == team.add("lee", role="r", attributes=given).attributes
    with pytest.raises(InvalidInput):
        team.invite("k", role="r", attributes={"since": object()})


@pytest.fixture
def ruled(engine, team):
    may_grant = {"owner": ["owner", "viewer"], "viewer": "viewer"}
    engine.memberships.policy(Order, may_grant=may_grant)
    team.add("ada", role="owner", actor=SYSTEM)
    team.add("vic", role="viewer", actor="ada")
    return team


@pytest.mark.parametrize("actor", ["vic", "eve", None])
def test_a_role_is_given_and_taken_only_by_those_who_may(ruled, actor):
    pending = ruled.invite("new@x", role="owner", actor="ada")
    for change in (
        lambda: ruled.invite("vic@x", role="owner", actor=actor),
        lambda: ruled.invite("new@x", role="viewer", actor=actor),
        lambda: ruled.revoke(pending.id, actor=actor),
        lambda: ruled.add("vic", role="owner", actor=actor),
        lambda: ruled.change("ada", role="viewer", actor=actor),
        lambda: ruled.remove("ada", actor=actor),
        lambda: ruled.protect("owner", actor=actor),
        lambda: ruled.add("vic", role="unheard of", actor="ada"),
    ):
        with pytest.raises(AccessDenied):
            change()
    ruled.add("lee", role="viewer", actor="vic")
    assert ruled.remove("vic", actor="vic")


def test_a_removed_owner_cannot_return_by_their_own_invitation(engine, ruled):
    token = ruled.invite("ada@private", role="owner", actor="ada").token
    ruled.remove("ada", actor=SYSTEM)
    assert reason(engine.memberships.preview, token) == "not_permitted"
    assert reason(ruled.accept, token, member="ada", actor=SYSTEM) == "not_permitted"


def test_an_invitation_that_would_be_refused_is_not_listed(engine, ruled):
    ruled.invite("new@x", role="owner", actor="ada")
    good = ruled.invite("other@x", role="viewer", actor="vic")
    assert len(engine.memberships.invitations("new@x")) == 1
    ruled.remove("ada", actor=SYSTEM)
    assert [each.id for each in ruled.pending()] == [good.id]
    assert engine.memberships.invitations("new@x") == []


def test_an_invitation_replaces_only_what_its_inviter_may_take_away(ruled):
    ruled.add("ada", role="owner", attributes={"limit": 9}, actor=SYSTEM)
    token = ruled.invite("ada@x", role="viewer", attributes={"limit": 0}, actor="vic").token
    accepted = ruled.accept(token, member="ada", carry=["limit"])
    assert (accepted.roles, accepted.attributes) == (("owner", "viewer"), {"limit": 9})
    token = ruled.invite("vic@x", role="owner", actor="ada").token
    assert ruled.accept(token, member="vic").roles == ("owner",)


def test_whoever_accepts_overwrites_no_attribute_that_is_carried_or_out_of_reach(ruled):
    own = {"limit": 9, "name": "Kim"}
    offered = {"limit": 1, "name": "Kimberly"}
    token = ruled.invite("kim@x", role="viewer", attributes=offered, actor="vic").token
    accepted = ruled.accept(token, member="kim", carry=["limit"], attributes=own)
    assert accepted.attributes == {"limit": 1, "name": "Kim"}
    ruled.add("ada", role="owner", attributes={"limit": 2}, actor=SYSTEM)
    token = ruled.invite("ada@x", role="viewer", actor="vic").token
    accepted = ruled.accept(token, member="ada", attributes=own)
    assert accepted.attributes == {"limit": 2, "name": "Kim"}


def test_attributes_are_changed_only_by_who_may_give_all_of_the_members_roles(ruled):
    with pytest.raises(AccessDenied):
        ruled.add("ada", role="viewer", attributes={"limit": 0}, actor="vic")
    assert ruled.add("ada", role="viewer", actor="vic").attributes == {}
    assert ruled.add("vic", role="viewer", attributes={"limit": 1}, actor="ada").attributes


def test_a_role_that_holds_in_one_tenant_cannot_change_a_shared_records_team(engine):
    engine.memberships.policy(may_grant={"buyer": "buyer"})
    engine.fire(Product, "p", Drafted())
    engine.memberships.of(Product, "p").add("ada", role="buyer", actor=SYSTEM)
    with engine.scope("acme"):
        engine.memberships.of(Product).add("eve", role="buyer", actor=SYSTEM)
        engine.memberships.of(Product).add("kim", role="buyer", actor="eve")
        team = engine.memberships.of(Product, "p")
        for change in (
            lambda: team.add("eve", role="buyer", actor="eve"),
            lambda: team.invite("eve@x", role="buyer", actor="eve"),
            lambda: team.remove("ada", actor="eve"),
        ):
            with pytest.raises(AccessDenied):
                change()
        token = team.invite("lee@x", role="buyer", actor="ada").token
    assert engine.memberships.accept(token, member="lee").role == "buyer"


def test_a_tenants_team_for_a_shared_type_is_its_own(engine):
    engine.fire(Product, "p", Drafted())
    older = engine.memberships.of(Product).invite("old@x", role="viewer", actor=SYSTEM).token
    with engine.scope("acme"):
        team = engine.memberships.of(Product)
        token = team.invite("kim@acme", role="buyer", actor=SYSTEM).token
        team.invite("lee@acme", role="buyer", actor=SYSTEM)
        assert team.accept(older, member="old").tenant is None
    engine.memberships.accept(token, member="kim")
    with engine.scope("acme", "north"):
        engine.fire(Product, "p", Added(), actor="kim")
        engine.memberships.of(Product, "p").require("buyer", actor="kim")
        assert [each.member for each in engine.memberships.who_can(Product, "p", Added)] == ["kim"]
    with engine.scope("globex"):
        assert engine.memberships.of(Product).pending() == []
        assert not engine.can(Product, "p", Added(), actor="kim")
    assert not engine.can(Product, "p", Added(), actor="kim")
