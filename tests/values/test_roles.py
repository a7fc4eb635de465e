"""Who may change a record's custom values."""

import pytest

from erstwhile import (
    ANY,
    SYSTEM,
    AccessDenied,
    Aggregate,
    Card,
    Conflict,
    Lifecycle,
    Transition,
)
from tests.support.models import Added, Drafted, Paid


class Claim(Aggregate, scoped=True):
    lifecycle = Lifecycle(
        Transition(Drafted, to="filed", roles=["clerk"]),
        Transition(Paid, source="filed", to="paid", roles=["payer"]),
        terminal=["paid"],
        creator="owner",
    )


APP = [Claim]


@pytest.fixture
def engine(open_engine):
    engine = open_engine(APP)
    with engine.scope("t"):
        for member, role in {"ada": "clerk", "eve": "clerk", "pam": "payer"}.items():
            engine.memberships.of().add(member, role=role, actor=SYSTEM)
        engine.fields.define(Claim, "iban", "text", default="none")
        engine.fields.define(Claim, "scan", "file")
        engine.fire(Claim, "c", Drafted(), actor="ada")
        engine.fire(Claim, "own", Drafted(), actor="eve")
        yield engine


@pytest.mark.parametrize("actor", ["eve", "stranger", None])
def test_every_write_of_values_needs_a_role(engine, actor):
    values, start = engine.values, engine.position()
    written = values.set(Claim, "c", {"iban": "ada's"}, actor="ada")
    [change], before = values.history(Claim, "c"), engine.position()
    for write in (
        lambda: values.set(Claim, "c", {"iban": "eve's"}, actor=actor),
        lambda: values.set(Claim, "c", {"scan": b"forged"}, actor=actor),
        lambda: values.set_many(Claim, ["own", "c"], {"iban": "x"}, skip_invalid=True, actor=actor),
        lambda: values.unset(Claim, "c", "iban", actor=actor),
        lambda: values.initialize(Claim, "c", actor=actor),
        lambda: values.backfill(Claim, "iban", actor=actor),
        lambda: values.revert(Claim, "c", change, actor=actor),
        lambda: values.revert_transaction(written.transaction, actor=actor),
        lambda: values.restore(Claim, "c", position=start, actor=actor),
    ):
        with pytest.raises(AccessDenied, match="needs the role owner or payer"):
            write()
    assert engine.position() == before


def test_the_creator_and_whoever_may_fire_may_write_in_any_state(engine):
    engine.fire(Claim, "c", Paid(), actor="pam")
    for actor in ("ada", "pam", SYSTEM):
        assert engine.values.set(Claim, "c", {"iban": str(actor)}, actor=actor).changed == ["c"]
    with engine.context(actor="ada"), engine.transaction():
        engine.fire(Claim, "new", Drafted())
        engine.values.set(Claim, "new", {"iban": "at once"})
    assert engine.values.backfill(Claim, "iban", actor="pam") == 1


@pytest.mark.parametrize(
    ("later", "roles", "is_open"),
    [
        ([], {}, True),
        ([], {"creator": "owner"}, False),
        ([], {"roles": ["owner"]}, False),
        ([Transition(Added, source="kept", roles=ANY)], {"roles": ["owner"]}, True),
        ([Transition(Added, source="kept")], {"creator": "owner"}, True),
    ],
)
def test_values_are_open_if_a_later_event_is_or_no_role_is_named(
    open_engine, later, roles, is_open
):
    class Memo(Aggregate):
        lifecycle = Lifecycle(Transition(Drafted, to="kept"), *later, **roles)

    engine = open_engine([Memo])
    engine.fields.define(Memo, "n", "integer")
    engine.fire(Memo, "m", Drafted(), actor=SYSTEM)
    if is_open:
        assert engine.values.set(Memo, "m", {"n": 1}).changed == ["m"]
    else:
        with pytest.raises(AccessDenied):
            engine.values.set(Memo, "m", {"n": 1}, actor="eve")


def test_a_role_that_is_taken_before_the_commit_fails_the_write(engine, open_engine):
    other = open_engine(APP, scope_resolver=lambda: "t")
    with pytest.raises(Conflict), engine.transaction():
        engine.values.set(Claim, "c", {"iban": "late"}, actor="pam")
        other.memberships.of().remove("pam", actor=SYSTEM)
    assert engine.values.get(Claim, "c") == {}


def test_a_cards_values_follow_its_roles_though_anyone_may_create_one(engine):
    engine.cards.roles(update="editor", delete="editor", creator="owner")
    engine.fields.define(Card, "n", "integer")
    card = engine.cards.create("Notes", actor="ada")
    with pytest.raises(AccessDenied):
        engine.values.set(Card, card.id, {"n": 1}, actor="eve")
    assert engine.values.set(Card, card.id, {"n": 2}, actor="ada").changed


@pytest.mark.parametrize("actor", ["ada", None])
def test_a_definition_that_changes_values_needs_a_role_on_every_record(engine, actor):
    fields = engine.fields
    engine.values.set(Claim, "c", {"iban": "12"}, actor="ada")

    def hide(actor):
        with engine.scope("t", "w"):
            fields.define(Claim, "iban", "text", actor=actor)

    changes = (
        hide,
        lambda actor: fields.change_type(Claim, "iban", "integer", default=None, actor=actor),
        lambda actor: fields.update(Claim, "iban", name="other", actor=actor),
        lambda actor: fields.delete(Claim, "scan", actor=actor),
    )
    for change in changes:
        before = engine.position()
        with pytest.raises(AccessDenied, match="every claim"):
            change(actor)
        assert engine.position() == before
        change("pam")
    assert fields.update(Claim, "other", label="Other", actor=actor).label == "Other"
    assert engine.values.get(Claim, "c") == {"other": 12}


def test_an_import_by_someone_who_may_not_write_a_row_stores_nothing(engine, cli, tmp_path):
    (file := tmp_path / "claims.csv").write_text("id,n\nown,1\nc,2\n")
    command = ("import-values", "claim", file, "--id", "id", "--field", "n=integer")
    command += ("--tenant", "t", "--app", f"{__name__}:APP")
    before = engine.position()
    for options in ((), ("--actor", "eve", "--skip-invalid"), ("--actor", "eve", "--dry-run")):
        assert "needs the role" in cli(*command, *options).error
    assert engine.position() == before
    assert cli(*command, "--actor", "pam", "--json").json["changed"] == 2
    assert cli(*command, "--as-system").status == 0


def test_only_the_system_deletes_a_field_of_every_tenant(open_engine):
    engine = open_engine(APP)
    engine.fields.define(Claim, "n", "integer")
    with pytest.raises(AccessDenied, match="SYSTEM"):
        engine.fields.delete(Claim, "n", actor="pam")
    engine.fields.delete(Claim, "n", actor=SYSTEM)
    assert engine.fields.list(Claim) == []


def test_a_refusal_that_no_role_would_lift_names_none(open_engine):
    class Receipt(Aggregate):
        lifecycle = Lifecycle(Transition(Drafted, to="filed", roles=["clerk"]))

    engine = open_engine([Receipt])
    engine.fields.define(Receipt, "n", "integer")
    engine.fire(Receipt, "r", Drafted(), actor=SYSTEM)
    with pytest.raises(AccessDenied, match=r"needs actor=SYSTEM, since no role allows it$"):
        engine.values.set(Receipt, "r", {"n": 1}, actor="pam")
