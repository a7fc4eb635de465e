import pytest

from erstwhile import (
    ANY,
    SYSTEM,
    AccessDenied,
    Agent,
    Aggregate,
    Conflict,
    GuardFailed,
    LastHolder,
    Lifecycle,
    Transition,
)
from tests.support.models import Added, Drafted, Paid, Sent, day
from tests.support.processes import in_threads


class Bill(Aggregate, scoped=True):
    lifecycle = Lifecycle(
        Transition(Drafted, to="draft", roles=ANY),
        Transition(Added, source="draft", roles=["approver", "auditor"]),
        Transition(Sent, source="draft", to="sent", guards=[lambda *_: "a secret reason"]),
        Transition(Paid, source="sent", to="paid"),
        roles=["owner"],
        creator="owner",
    )


APP = [Bill]


@pytest.fixture
def engine(open_engine, clock):
    engine = open_engine(APP, clock=clock, scope_resolver=lambda: ("t", "w"))
    engine.fire(Bill, "a", Drafted(), actor="ada")
    return engine


@pytest.mark.parametrize(
    ("scope", "target", "holds"),
    [
        (("t", "w"), (Bill, "a"), True),
        (("t", "w"), (Bill,), True),
        (("t",), (Bill,), True),
        (("t", "w"), (), True),
        (("t",), (), True),
        (("t", "other"), (), False),
        (("t", "other"), (Bill,), False),
        (("u",), (), False),
    ],
)
def test_a_role_holds_on_the_record_its_type_its_workspace_or_its_tenant(
    engine, scope, target, holds
):
    with engine.scope(*scope):
        engine.memberships.of(*target).add("kim", role=["viewer", "auditor"], actor=SYSTEM)
    assert engine.can(Bill, "a", Added(), actor="kim") == holds


@pytest.mark.parametrize("actor", [None, "kim", "SYSTEM", "system"])
def test_a_denied_actor_learns_nothing(engine, actor):
    for id, event in [("a", Sent()), ("a", Paid()), ("missing", Sent())]:
        with pytest.raises(AccessDenied, match="needs the role owner"):
            engine.fire(Bill, id, event, actor=actor)
        found = engine.explain(Bill, id, event, actor=actor)
        assert (found.guards, found.state, "secret" in found.reason) == ((), None, False)
    assert engine.available(Bill, "a", actor=actor) == []


def test_system_passes_roles_but_nobody_skips_guards(engine):
    engine.memberships.of().add("bot", role="approver", actor=SYSTEM)
    for actor in (SYSTEM, Agent("bot")):
        engine.fire(Bill, "a", Added(), actor=actor)
    assert [repr(r.actor) for r in engine.history(Bill, "a")] == ["'ada'", "SYSTEM", "Agent('bot')"]
    with pytest.raises(GuardFailed):
        engine.fire(Bill, "a", Sent(), actor=SYSTEM)


def test_the_creator_gets_its_role_in_the_same_commit(engine):
    [joined] = engine.memberships.of(Bill, "a").history()
    assert (joined.event.member, joined.event.roles, joined.transaction) == ("ada", ("owner",), 1)
    with pytest.raises(AccessDenied, match="needs an actor"):
        engine.fire(Bill, "b", Drafted())


def test_a_role_starts_and_stops_working_at_once_in_every_engine(engine, open_engine):
    team = open_engine(APP, scope_resolver=lambda: "t").memberships.of(Bill)
    for _ in range(2):
        team.add("kim", role="approver", actor=SYSTEM)
        engine.fire(Bill, "a", Added(), actor="kim", key="k")
        team.remove("kim", actor=SYSTEM)
        with pytest.raises(AccessDenied):
            engine.fire(Bill, "a", Added(), actor="kim", key="k")


def test_a_role_that_is_revoked_before_the_commit_fails_it(engine, open_engine):
    other = open_engine(APP, scope_resolver=lambda: "t")
    with pytest.raises(Conflict), engine.transaction():
        team = engine.memberships.of(Bill, "a")
        team.require("owner", actor="ada")
        team.add("kim", role="owner", actor=SYSTEM)
        other.memberships.of(Bill, "a").remove("ada", actor=SYSTEM)
    assert team.members() == []


def test_a_protected_role_keeps_its_last_holder_under_a_race(engine):
    team = engine.memberships.of(Bill, "a")
    team.protect("owner", actor=SYSTEM)
    with pytest.raises(LastHolder):
        team.change("ada", role="viewer", actor=SYSTEM)
    for _ in range(5):
        for member in ("ada", "kim", "lee"):
            team.add(member, role="owner", actor=SYSTEM)
        results = in_threads(*(lambda m=m: team.remove(m, actor=m) for m in ("ada", "kim", "lee")))
        assert (results.count(True), len(team.members())) == (2, 1)


def test_who_could_fire_it_then_and_who_gave_them_the_right(engine, clock, cli):
    team = engine.memberships.of(Bill, "a")
    token = team.invite("k", role="approver", actor="ada").token
    clock.now = day(1)
    team.accept(token, member="kim")
    engine.memberships.of().add("lee", role="auditor", actor=SYSTEM)
    clock.now = day(2)
    team.add("kim", role="viewer", actor=SYSTEM)
    clock.now = day(3)
    team.remove("kim", actor=SYSTEM)
    grants = engine.memberships.who_can(Bill, "a", Added, at=day(2))
    assert [(g.member, g.role, g.granted_by, g.granted_at) for g in grants] == [
        ("kim", "approver", "ada", day(1)),
        ("lee", "auditor", SYSTEM, day(1)),
    ]
    asked = (
        "members",
        "who-can",
        "bill",
        "a",
        "added",
        "--tenant",
        "t",
        "--app",
        f"{__name__}:APP",
    )
    assert [grant["member"] for grant in cli(*asked, "--json").json] == ["lee"]
