"""Who may change a team when no policy says so."""

from datetime import timedelta
from io import BytesIO

import pytest

from erstwhile import (
    ANY,
    SYSTEM,
    AccessDenied,
    Agent,
    Aggregate,
    Card,
    Conflict,
    InvalidInput,
    InvitationRefused,
    Lifecycle,
    Transition,
)
from erstwhile.domain.memberships.membership import Joined, Membership
from tests.support.models import Added, Drafted, Order, Paid, day


class Claim(Aggregate, scoped="optional"):
    lifecycle = Lifecycle(
        Transition(Drafted, to="filed", roles=ANY),
        Transition(Added, source="filed"),
        Transition(Paid, source="filed", to="paid", roles=["payer"]),
        roles=["owner"],
        creator="owner",
    )


class OpenClaim(Aggregate, name="claim", scoped="optional"):
    """The same type, before it had roles."""

    lifecycle = Lifecycle(Transition(Drafted, to="filed"))


class Product(Aggregate):
    lifecycle = Lifecycle(
        Transition(Drafted, to="listed"), Transition(Added, source="listed", roles=["buyer"])
    )


@pytest.fixture
def engine(open_engine, clock):
    return open_engine([Claim, Product], clock=clock)


@pytest.fixture
def team(engine):
    engine.fire(Claim, "c", Drafted(), actor="ada")
    team = engine.memberships.of(Claim, "c")
    team.add("vic", role=["viewer", "payer"], actor="ada")
    return team


def roles(team):
    return {each.member: each.roles for each in team.members()}


def require_closed(engine, team, actor):
    team.add("kim", role="owner", actor=SYSTEM)
    pending = team.invite("new@x", role="viewer", actor=SYSTEM)
    before = engine.position()
    for change in (
        lambda: team.add("vic", role="auditor", actor=actor),
        lambda: team.add("vic", role="viewer", attributes={"limit": 9}, actor=actor),
        lambda: team.add("friend", role="viewer", actor=actor),
        lambda: team.change("vic", role="auditor", actor=actor),
        lambda: team.change("kim", role="viewer", actor=actor),
        lambda: team.remove("kim", actor=actor),
        lambda: team.remove("nobody", actor=actor),
        lambda: team.invite("vic@x", role="viewer", actor=actor),
        lambda: team.invite_many({"vic@x": "owner"}, actor=actor),
        lambda: team.revoke(pending.id, actor=actor),
        lambda: team.protect("viewer", actor=actor),
    ):
        with pytest.raises(AccessDenied, match="SYSTEM"):
            change()
    assert engine.position() == before


def refusal(call, *arguments, **options):
    with pytest.raises(InvitationRefused) as caught:
        call(*arguments, **options)
    return caught.value.reason


@pytest.mark.parametrize("actor", ["vic", Agent("vic"), "stranger", "SYSTEM", None])
def test_only_its_creator_changes_a_records_team(engine, team, actor):
    require_closed(engine, team, actor)


def test_only_the_system_changes_the_team_of_a_type_a_workspace_or_a_tenant(engine):
    for scope, target in [(["t"], [Claim]), (["t"], [Product]), (["t", "w"], []), (["t"], [])]:
        with engine.scope(*scope):
            team = engine.memberships.of(*target)
            team.add("vic", role="owner", actor=SYSTEM)
            require_closed(engine, team, "vic")
            assert team.remove("vic", actor="vic")


def test_a_policy_that_names_no_granters_opens_nothing(engine, team):
    engine.memberships.policy(require_address=True)
    require_closed(engine, team, "vic")


def test_a_team_is_open_until_its_roles_restrict_something(open_engine):
    engine = open_engine([Order])
    with engine.scope("t"):
        card = engine.cards.create("Notes")
        teams = engine.memberships.of(), engine.memberships.of(Card, card.id)
        for team in teams:
            team.add("vic", role="viewer")
        engine.cards.roles(update="owner", creator="owner")
        for team in teams:
            require_closed(engine, team, "vic")
        assert engine.memberships.of(Order).add("vic", role="viewer").role == "viewer"
        own = engine.memberships.of(Card, engine.cards.create("Own", actor="ada").id)
        assert own.add("kim", role="owner", actor="ada").role == "owner"


def test_a_team_is_guarded_in_code_that_does_not_know_of_its_roles(open_engine):
    older, other = open_engine([OpenClaim]), open_engine([Order])
    with older.scope("t"), other.scope("t"):
        older.fire(OpenClaim, "c", Drafted())
        other.memberships.of().add("early", role="viewer")
    open_engine([Claim])
    for engine, target in [(older, [OpenClaim, "c"]), (older, [OpenClaim]), (other, [])]:
        for scope in (["t"], ["t", "w"]):
            with engine.scope(*scope):
                for actor in ("vic", None):
                    require_closed(engine, engine.memberships.of(*target), actor)
    with other.scope("t"):
        assert other.memberships.of(Order).add("vic", role="viewer").role == "viewer"


def test_the_roles_of_a_shared_type_do_not_guard_a_tenants_team(open_engine):
    open_engine([Product])
    other = open_engine([Order])
    with other.scope("t"):
        assert other.memberships.of().add("vic", role="viewer").role == "viewer"


def test_the_roles_of_cards_guard_teams_in_an_engine_that_sets_none(open_engine):
    engine, other = open_engine([Order]), open_engine([Order])
    engine.cards.roles(update="owner")
    with engine.scope("t"), other.scope("t"):
        card = engine.cards.create("Notes")
        for team in other.memberships.of(), other.memberships.of(Card, card.id):
            require_closed(other, team, "vic")


def test_a_restored_store_knows_which_teams_are_guarded(engine, open_engine, new_url):
    engine.export(export := BytesIO())
    other = open_engine([Order], url=new_url())
    other.restore(BytesIO(export.getvalue()))
    with other.scope("t"):
        require_closed(other, other.memberships.of(), "vic")


def test_a_member_may_step_down(team):
    assert team.change("vic", role="viewer", actor="vic").roles == ("viewer",)
    assert team.remove("vic", actor=Agent("vic"))
    assert roles(team) == {"ada": ("owner",)}


def test_a_creator_manages_her_own_record_and_no_other(engine, team):
    team.accept(team.invite("kim@x", role="payer", actor="ada").token, member="kim")
    team.change("vic", role="owner", actor="ada")
    team.protect("owner", actor="vic")
    team.remove("ada", actor="vic")
    assert roles(team) == {"kim": ("payer",), "vic": ("owner",)}
    engine.fire(Claim, "d", Drafted(), actor="lee")
    require_closed(engine, engine.memberships.of(Claim, "d"), "vic")


@pytest.mark.parametrize("actor", ["ada", Agent("ada")])
def test_a_creator_gives_herself_nothing(engine, team, actor):
    for change in (
        lambda: team.add("ada", role="payer", actor=actor),
        lambda: team.change("ada", role=["owner", "payer"], actor=actor),
        lambda: team.add("ada", role="owner", attributes={"limit": 9}, actor=actor),
    ):
        with pytest.raises(AccessDenied, match="themselves"):
            change()
    token = team.invite("private@x", role="payer", actor=actor).token
    assert refusal(team.accept, token, member="ada") == "not_permitted"
    assert refusal(engine.memberships.accept, token, member="ada", actor=SYSTEM) == "not_permitted"
    with pytest.raises(InvitationRefused, match="from 'ada', who may not give themselves a role"):
        team.accept(token, member="ada")
    assert team.add("ada", role="owner", actor=actor).roles == ("owner",)


def test_one_of_a_creators_several_roles_does_not_manage_the_team(open_engine):
    class Memo(Aggregate):
        lifecycle = Lifecycle(Transition(Drafted, to="kept"), creator=["owner", "viewer"])

    engine = open_engine([Memo])
    engine.fire(Memo, "m", Drafted(), actor="ada")
    team = engine.memberships.of(Memo, "m")
    team.add("vic", role="viewer", actor="ada")
    require_closed(engine, team, "vic")


def test_a_creator_who_is_removed_before_the_commit_changes_nothing(engine, team, open_engine):
    other = open_engine([Claim]).memberships.of(Claim, "c")
    with pytest.raises(Conflict), engine.transaction():
        team.add("friend", role="owner", actor="ada")
        other.remove("ada", actor=SYSTEM)
    assert list(roles(team)) == ["vic"]


def test_no_other_call_writes_a_membership(engine, team):
    id, joined = team.target.key("eve"), Joined(target=team.target, member="eve", roles=("owner",))
    for write in (
        lambda: engine.fire(Membership, id, joined, actor="eve"),
        lambda: engine.fire_many(Membership, [(id, joined)]),
        lambda: engine.adopt_many(Membership, [{"id": id, "state": "active"}]),
    ):
        with pytest.raises(InvalidInput, match="built in"):
            write()


def test_an_invitation_ends_with_its_senders_right_to_send_it(engine, team):
    token = team.invite("kim@x", role="payer", actor="ada").token
    team.remove("ada", actor=SYSTEM)
    assert refusal(team.accept, token, member="kim") == "not_permitted"
    assert (team.pending(), engine.memberships.invitations("kim@x")) == ([], [])
    again = team.invite("kim@x", role="payer", actor=SYSTEM).token
    assert refusal(team.accept, token, member="kim") == "revoked"
    assert engine.memberships.accept(again, member="kim").roles == ("payer",)


def test_an_invitation_with_no_sender_is_refused_whoever_accepts_it(open_engine):
    earlier = open_engine([OpenClaim])
    earlier.fire(OpenClaim, "c", Drafted())
    token = earlier.memberships.of(OpenClaim, "c").invite("kim@x", role="payer").token
    engine = open_engine([Claim])
    team = engine.memberships.of(Claim, "c")
    team.add("ada", role="owner", actor=SYSTEM)
    with engine.context(actor="ada"):
        assert refusal(team.accept, token, member="kim") == "not_permitted"
    engine.memberships.decline(token)
    assert refusal(team.accept, token, member="kim") == "declined"


def test_an_invitation_expires_after_thirty_days_unless_told_otherwise(team, clock):
    clock.now = day(0)
    usual = team.invite("a@x", role="viewer", actor="ada")
    [bulk] = team.invite_many(["b@x"], role="viewer", actor="ada")
    lasting = team.invite("c@x", role="viewer", expires_in=None, actor="ada")
    assert (usual.expires_at, bulk.expires_at) == (day(30), day(30))
    clock.now = day(30)
    assert refusal(team.accept, usual.token, member="a") == "expired"
    assert team.invite("a@x", role="viewer", actor="ada").expires_at == day(60)
    clock.advance(timedelta(days=3650))
    assert team.accept(lasting.token, member="c").role == "viewer"


def test_a_role_from_outside_any_tenant_is_listed_and_removed_inside_one(engine):
    engine.fire(Product, "p", Drafted())
    outside = engine.memberships.of(Product)
    for member in ("eve", "lee"):
        outside.add(member, role="buyer", actor=SYSTEM)
    invitation = outside.invite("old@x", role="buyer", actor=SYSTEM)
    with engine.scope("acme"):
        team = engine.memberships.of(Product)
        team.add("eve", role="buyer", actor=SYSTEM)
        listed = [(each.member, each.tenant) for each in team.members()]
        assert listed == [("eve", "acme"), ("eve", None), ("lee", None)]
        assert [each.id for each in team.pending()] == [invitation.id]
        assert team.revoke(invitation.id, actor=SYSTEM)
        assert team.remove("eve", actor=SYSTEM)
        team.change("lee", role="viewer", actor=SYSTEM)
        assert roles(team) == {"lee": ("viewer",)}
        assert not any(engine.can(Product, "p", Added(), actor=each) for each in ("eve", "lee"))
    assert (outside.members(), outside.pending()) == ([], [])


def test_a_tenants_administrator_cannot_take_a_role_that_holds_in_every_tenant(engine):
    engine.memberships.policy(may_grant={"admin": ["buyer", "viewer"]})
    engine.memberships.of(Product).add("eve", role="buyer", actor=SYSTEM)
    with engine.scope("acme"):
        team = engine.memberships.of(Product)
        team.add("ada", role="admin", actor=SYSTEM)
        team.add("eve", role="viewer", actor="ada")
        with pytest.raises(AccessDenied):
            team.remove("eve", actor="ada")
        assert team.remove("eve", role="viewer", actor="ada")
        assert roles(team) == {"ada": ("admin",), "eve": ("buyer",)}
