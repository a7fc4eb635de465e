from datetime import timedelta
from functools import partial

import pytest
from pydantic import BaseModel

from erstwhile import AccessDenied, InvalidInput, InvitationRefused, NotFound, ScopeRequired
from tests.support.models import Drafted, Invoice, Order, day
from tests.support.processes import in_threads

WEEK = timedelta(days=7)


@pytest.fixture
def team(engine):
    for id in "ab":
        engine.fire(Invoice, id, Drafted())
    return engine.memberships.of(Invoice, "a")


def members(team, **moment):
    return [(found.member, *found.roles) for found in team.members(**moment)]


def test_accepting_closes_the_invitation_and_makes_the_member_in_one_commit(team, sql):
    invitation = team.invite("kim@example.com", role="viewer", actor="ada")
    assert (members(team), [i.id for i in team.pending()]) == ([], [invitation.id])
    member = team.accept(invitation.token, member="kim")
    _, accepted, joined = team.history()
    assert (accepted.event.membership, member.invitation) == (member.id, invitation.id)
    assert (accepted.transaction, joined.actor) == (joined.transaction, "kim")
    assert (members(team), team.pending()) == ([("kim", "viewer")], [])
    stored = repr((sql("SELECT * FROM erstwhile_events"), invitation))
    assert invitation.token.rpartition(".")[2] not in stored


def test_only_named_attributes_carry_over_and_a_model_checks_them(engine, team):
    class Profile(BaseModel):
        seats: int

    token = team.invite("k", role="r", attributes={"seats": "2", "note": "private"}).token
    checked = engine.memberships.of(Invoice, "a", attributes=Profile)
    with pytest.raises(InvalidInput, match="seats"):
        checked.accept(token, member="kim")
    assert checked.accept(token, member="kim", carry=["seats"]).attributes == {"seats": 2}


@pytest.mark.parametrize("reason", ["unknown", "used", "revoked", "expired", "other_target"])
def test_a_bad_invitation_is_refused_with_its_own_reason(engine, team, clock, reason):
    issuer = engine.memberships.of(Invoice, "b") if reason == "other_target" else team
    invitation = issuer.invite("k", role="r", expires_in=WEEK)
    if reason == "used":
        team.accept(invitation.token, member="kim")
    if reason == "revoked":
        team.revoke(invitation.id)
    clock.now, before = day(7 if reason == "expired" else 6), engine.position()
    for token in (
        [invitation.token + "x", "", "a.b.c", None] if reason == "unknown" else [invitation.token]
    ):
        with pytest.raises(InvitationRefused) as caught:
            team.accept(token, member="lee")
        assert (caught.value.reason, engine.position()) == (reason, before)


def test_a_team_and_its_tokens_keep_to_their_tenant(engine):
    with pytest.raises(ScopeRequired):
        engine.memberships.of()
    with engine.scope("a"):
        ours = engine.memberships.of()
        invitation = ours.invite("k", role="r")
    with engine.scope("b"):
        assert not engine.memberships.of().revoke(invitation.id)
        with pytest.raises(InvitationRefused, match="another tenant"):
            engine.memberships.of().accept(invitation.token, member="kim")
        with pytest.raises(AccessDenied):
            ours.members()
        with pytest.raises(NotFound):
            engine.memberships.of(Order, "none").add("kim", role="r")


def test_of_racing_accepts_one_wins(team):
    token = team.invite("k", role="r").token
    results = in_threads(*(lambda m=m: team.accept(token, member=m) for m in "abcd"))
    assert sorted(getattr(r, "reason", "won") for r in results) == ["used"] * 3 + ["won"]
    assert len(team.members()) == 1


def test_an_existing_member_who_accepts_is_updated(team):
    team.add("kim", role="viewer")
    team.accept(team.invite("k", role="editor").token, member="kim")
    assert members(team) == [("kim", "editor")]


def test_revoking_touches_only_this_targets_pending_invitations(engine, team):
    theirs = engine.memberships.of(Invoice, "b").invite("k", role="r")
    used, pending = team.invite_many(["k", "l"], role="r")
    member = team.accept(used.token, member="kim")
    ids = [theirs.id, used.id, member.id, "nothing", pending.id, pending.id]
    assert [team.revoke(id) for id in ids] == [False] * 4 + [True, False]
    assert members(team) == [("kim", "r")]


def test_inviting_again_replaces_and_pending_is_oldest_first(team):
    team.invite_many(["e", "d", "Kim@x", "b", "a"], role="r")
    team.invite(" kim@X", role="r")
    assert [found.address for found in team.pending()] == ["e", "d", "b", "a", "kim@X"]


def test_bulk_changes_are_atomic(team):
    with pytest.raises(InvalidInput):
        team.invite_many(["a", " "], role="r")
    for call in (team.revoke_many, partial(team.invite_many, role="r")):
        for one in ("ab", b"ab"):
            with pytest.raises(InvalidInput, match="expected a list"):
                call(one)
    assert team.pending() == []
    with pytest.raises(InvalidInput):
        team.revoke_many([team.invite("a", role="r").id, ""])
    assert len(team.pending()) == 1


def test_expiry_holds_with_no_worker_and_the_worker_records_it(engine, team, clock):
    invitation = team.invite("k", role="r", expires_in=WEEK)
    clock.now = day(7)
    assert (team.pending(), team.revoke(invitation.id)) == ([], False)
    engine.work()
    assert [record.name for record in team.history()] == ["invited", "expired"]
    assert len(team.pending(at=day(6))) == 1


def test_members_change_leave_and_rejoin_and_can_be_read_as_they_were(engine, team, clock, cli):
    steps = [
        lambda: team.add("kim", role="viewer"),
        lambda: team.add("kim", role="editor"),
        lambda: team.remove("kim", role="viewer"),
        lambda: team.change("kim", role="owner"),
        lambda: team.remove("kim"),
        lambda: team.add("kim", role="guest"),
    ]
    for number, step in enumerate(steps):
        clock.now = day(number)
        assert step()
    held = [" ".join(sum(members(team, at=day(n)), ())) for n in range(6)]
    assert held == ["kim viewer", "kim viewer editor", "kim editor", "kim owner", "", "kim guest"]
    assert not team.remove("lee")
    assert [str(found.target) for found in engine.memberships.targets("kim")] == ["invoice 'a'"]
    assert cli("members", "list", "invoice", "a", "--json").json[0]["roles"] == ["guest"]
    assert "invoice 'a'" in cli("members", "targets", "kim").out
    assert cli("members", "pending", "invoice", "--json").json == []
    assert engine.verify() == []
