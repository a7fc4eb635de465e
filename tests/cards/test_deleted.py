"""A deleted card keeps its members and values for an undo, but they do not count meanwhile."""

import pytest

from erstwhile import Card, F, FieldInUse, InvalidValue, InvitationRefused, NotFound


def test_nobody_joins_a_deleted_card_until_it_is_back(engine, cards):
    memberships = engine.memberships
    team = memberships.of(Card, cards.create("Gone").id)
    team.add("ada", role="owner")
    team.add("lee", role="viewer")
    token = team.invite("kim@x", role="owner").token
    before = engine.position()
    deleted = cards.delete("Gone")
    with pytest.raises(InvitationRefused, match="revoked"):
        memberships.accept(token, member="kim")
    for change in (team.add, team.invite, team.change):
        with pytest.raises(NotFound, match="is deleted"):
            change("lee", role="owner")
    assert team.pending() == memberships.invitations("kim@x") == memberships.targets("ada") == []
    assert len(memberships.targets("ada", position=before)) == 1
    assert team.remove("lee")
    cards.undo(deleted.act)
    memberships.accept(token, member="kim")
    assert [each.member for each in team.members()] == ["ada", "kim"]


def test_a_deleted_card_takes_no_value_or_reference_and_is_in_no_total(engine, cards):
    fields, values = engine.fields, engine.values
    fields.define(Card, "n", "integer")
    fields.define(Card, "see", "reference", target=Card)
    gone, live = cards.create("Gone").id, cards.create("Live").id
    values.set_many(Card, {gone: {"n": 5}, live: {"n": 1, "see": gone}})
    before = engine.position()
    deleted = cards.delete("Gone")
    with pytest.raises(NotFound, match="is deleted"):
        values.set(Card, gone, {"n": 6})
    assert list(values.set_many(Card, [gone], {"n": 6}, skip_invalid=True).invalid) == [gone]
    assert values.set(Card, live, values.get(Card, live)).changed == []
    values.unset(Card, live, "see")
    with pytest.raises(InvalidValue, match="there is no"):
        values.set(Card, live, {"see": gone})
    fields.define(Card, "size", "integer", default=1)
    assert values.backfill(Card, "size") == 1
    asked = [{}, {"position": before}, {"where": F("state") == "deleted"}]
    assert [values.sum(Card, "n", **each) for each in asked] == [1, 6, 5]
    cards.undo(deleted.act)
    assert values.get(Card, gone) == {"n": 5}


def test_a_deleted_cards_values_block_no_change_of_a_field(engine, cards):
    fields, id = engine.fields, cards.create("Gone").id
    for name in ("fits", "misfit", "kept"):
        fields.define(Card, name, "text", on_delete="restrict")
    engine.values.set(Card, id, {"fits": "1", "misfit": "x", "kept": "x"})
    with pytest.raises(FieldInUse):
        fields.delete(Card, "kept")
    with engine.transaction():
        deleted = cards.delete("Gone")
        fields.delete(Card, "kept")
    for name in ("fits", "misfit"):
        fields.change_type(Card, name, "integer")
    cards.undo(deleted.act)
    assert engine.values.get(Card, id) == {"fits": 1}


def test_values_come_back_with_their_card_though_the_rules_have_changed(engine, cards):
    fields, id = engine.fields, cards.create("Gone").id
    for name, type in {"n": "integer", "fits": "text", "misfit": "text"}.items():
        fields.define(Card, name, type)
    engine.values.set(Card, id, {"n": 1, "fits": "2", "misfit": "x"})
    deleted, revived = cards.delete("Gone"), cards.create("Gone")
    fields.update(Card, "n", min=5)
    for name in ("fits", "misfit"):
        fields.change_type(Card, name, "integer")
    cards.undo(revived.act)
    cards.undo(deleted.act)
    assert engine.values.get(Card, id) == {"n": 1, "fits": 2}
