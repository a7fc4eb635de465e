"""An undo restores exactly what its act changed, among the cards as they are now."""

import pytest

from erstwhile import Card


@pytest.mark.parametrize(("added", "followed"), [("", ""), (" [[New]]", " [[Old]]")])
def test_a_link_that_had_the_new_name_all_along_stays(cards, added, followed):
    cards.create("Old")
    cards.create("Page", content="[[old]] [[New]]")
    renamed = cards.update("Old", name="New")
    cards.update("Page", content=cards.get("Page").content + added)
    cards.undo(renamed.act)
    assert cards.get("Page").content == "[[old]] [[New]]" + followed


@pytest.mark.parametrize("by", ["undo", "rollback"])
def test_a_card_comes_back_under_the_new_names_of_its_parts_and_type(cards, by):
    cards.create("Acme+tel", type="Phone")
    deleted = cards.delete("Acme+tel")
    for old, new in {"Acme": "Ltd", "tel": "fax", "Phone": "Line"}.items():
        cards.update(old, name=new)
    cards.undo(deleted.act) if by == "undo" else cards.rollback("Acme+tel", 1)
    assert [card.name for card in cards.list()] == ["Line", "Ltd", "Ltd+fax", "fax"]
    assert cards.get("Ltd+fax").type == "Line"


def test_a_part_that_has_gained_a_value_or_a_member_stays_with_its_own_parts(engine, cards):
    cards.roles(creator="owner")
    engine.fields.define(Card, "n", "integer")
    created = cards.create("A+B+C", type="T", actor="ada")
    engine.values.set(Card, cards.get("A+B").id, {"n": 1})
    engine.memberships.of(Card, cards.get("T").id).add("kim", role="viewer")
    cards.undo(created.act)
    assert [card.name for card in cards.list()] == ["A", "A+B", "B", "T"]
