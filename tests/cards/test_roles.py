"""Card roles hold at every door, and through cascades, revivals and undos."""

import pytest

from erstwhile import (
    SYSTEM,
    AccessDenied,
    Card,
    InvalidCard,
    InvalidInput,
    LimitExceeded,
    Run,
)

Created, Updated, Deleted = map(Card.lifecycle.event, ["created", "updated", "deleted"])


@pytest.fixture
def mine(cards):
    cards.roles(update="owner", delete="owner", creator="owner")
    return cards.create("Mine", content="ada's", actor="ada")


def owners(engine, card):
    return [each.member for each in engine.memberships.of(Card, card.id).members()]


def test_fire_can_and_who_can_go_by_the_cards_roles_and_handlers(engine, cards, mine):
    edit = Updated(act="forged", name="Ours")
    cards.create("Mine+note", actor="ada")
    assert [engine.can(Card, mine.id, edit, actor=who) for who in ("ada", "eve")] == [True, False]
    assert [grant.member for grant in engine.memberships.who_can(Card, mine.id, Updated)] == ["ada"]
    with pytest.raises(AccessDenied):
        engine.fire(Card, mine.id, edit, actor="eve")
    with engine.transaction() as transaction:
        renamed = transaction.fire(Card, mine.id, edit, actor="ada")
    assert [action.name for action in cards.act(renamed.act).actions] == ["Ours", "Ours+note"]
    cards.on("validate", actions="delete")(lambda card, act: act.error("name", "is kept"))
    with pytest.raises(InvalidCard):
        engine.fire(Card, mine.id, Deleted(act=""), actor="ada")
    new = engine.fire(Card, "own", Created(act="", name="New", type="T", content=""), actor="eve")
    assert (new.id, owners(engine, new), cards.exists("T")) == ("own", ["eve"], True)


def test_no_other_built_in_type_takes_an_event_from_outside(engine, mine, cli, tmp_path):
    [membership] = engine.memberships.of(Card, mine.id).members()
    left = membership.lifecycle.event("left")()
    assert not engine.can(type(membership), membership.id, left, actor=SYSTEM)
    with pytest.raises(InvalidInput, match="membership is built in"):
        engine.fire(type(membership), membership.id, left, actor=SYSTEM)
    assert engine.available(Run, engine.runs.queue("sync").id) == []
    (file := tmp_path / "log.csv").write_text(f"id,e,t\n{membership.id},left,2035-01-01T00:00Z\n")
    for type_name in ("membership", "card"):
        columns = ["--id", "id", "--event", "e", "--time", "t"]
        assert "is built in" in cli("import-log", file, "--type", type_name, *columns).error


def test_a_strangers_link_child_or_type_blocks_no_rename_delete_or_undo(cards, mine):
    cards.create("Mine+spam", actor="eve")
    cards.create("Page", content="[[Mine]]", type="Mine", actor="eve")
    renamed = cards.update("Mine", name="Ours", actor="ada")
    assert (cards.get("Page").content, cards.get("Page").type) == ("[[Ours]]", "Ours")
    cards.update("Page", type="Basic", actor="eve")
    cards.undo(cards.delete("Ours", actor="ada").act, actor="ada")
    cards.undo(renamed.act, actor="ada")
    assert (cards.exists("Mine+spam"), cards.get("Page").content) == (True, "[[Mine]]")


def test_the_owner_of_a_part_cannot_delete_other_peoples_compounds(cards, mine):
    theirs = cards.create("Globex+Mine", actor="kim")
    cards.delete("Mine", actor="ada")
    assert cards.get("Globex+Mine") == theirs


@pytest.mark.parametrize(("name", "type"), [("X+Mine", None), ("Y", "Mine"), ("Y", "Mine+k")])
def test_a_stand_in_keeps_a_deleted_name_for_a_strangers_card(engine, cards, mine, name, type):
    cards.create("Mine+k", content="ada's", actor="ada")
    theirs = cards.create(name, type=type, actor="eve")
    assert cards.can("Mine", "delete", actor="ada")
    deleted = cards.delete("Mine", actor="ada")
    stand_in = cards.get("Mine")
    assert (stand_in.content, owners(engine, stand_in), cards.get(name)) == ("", [], theirs)
    assert cards.exists("Mine+k") == (type == "Mine+k")
    cards.create("Mine+later", actor="eve")
    cards.undo(deleted.act, actor="ada")
    assert [cards.get(each).content for each in ("Mine", "Mine+k")] == ["ada's"] * 2
    assert (cards.get("Mine").id, cards.exists("Mine+later")) == (mine.id, True)


@pytest.mark.parametrize(("name", "new"), [("Mine+" + "x" * 250, "Longer"), ("X+Mine", "Our+s")])
def test_a_strangers_compound_that_cannot_follow_a_rename_stays(cards, mine, name, new):
    theirs = cards.create(name, content=f"[[Mine]] [[{name}]]", actor="eve")
    renamed = cards.update("Mine", name=new, actor="ada")
    assert (cards.get(name).content, cards.get("Mine").content) == (f"[[{new}]] [[{name}]]", "")
    cards.undo(renamed.act, actor="ada")
    assert (cards.get(name).content, cards.get("Mine").id) == (theirs.content, mine.id)


def test_a_longer_spelling_of_the_same_name_needs_no_stand_in(cards, mine):
    cards.create("Mine+" + "x" * 250, actor="eve")
    assert cards.update("Mine", name="Mine!!!", actor="ada").id == cards.get("Mine").id


def test_a_strangers_links_stay_where_the_new_name_would_not_fit(cards, mine, monkeypatch):
    monkeypatch.setattr("erstwhile.cards.cascades._MOST_CONTENT", 1000)
    theirs = cards.create("Page", content="[[Mine]]" * 100, actor="eve")
    cards.update("Mine", name="x" * 250, actor="ada")
    assert cards.get("Page") == theirs


def test_ones_own_card_that_blocks_a_change_is_named(cards, mine):
    cards.create("Mine+" + "x" * 250, actor="ada")
    with pytest.raises(LimitExceeded, match=r"'Mine\+xxx"):
        cards.update("Mine", name="Longer", actor="ada")
    cards.create("y", type="Mine+k", actor="ada")
    with pytest.raises(InvalidCard, match=r"'Mine\+k' is still the type of 'y'"):
        cards.delete("Mine", actor="ada")
    cards.update(
        "Mine", name="Longer", subcards={"Mine+" + "x" * 250: {"delete": True}}, actor="ada"
    )


def test_undoing_a_create_takes_a_strangers_child_along_but_not_ones_own(cards, mine):
    cards.delete("Mine", actor="ada")
    mine = cards.create("Mine", actor="ada")
    cards.create("Mine+spam", actor="eve")
    own = cards.create("Mine+note", actor="ada")
    with pytest.raises(InvalidCard):
        cards.undo(mine.act, actor="ada")
    cards.undo(own.act, actor="ada")
    cards.undo(mine.act, actor="ada")
    assert [card.name for card in cards.list()] == ["spam"]


def test_a_part_or_type_made_in_passing_gives_no_power_over_others_cards(cards, mine):
    cards.create("Acme+x", type="T", actor="eve")
    cards.update("x", name="y", actor="eve")
    cards.create("Mine+y", type="T", actor="ada")
    for name in ("y", "T"):
        with pytest.raises(AccessDenied):
            cards.update(name, name="rude", actor="eve")
        assert not cards.can(name, "delete", actor="eve")
    cards.create("Mine+Acme", actor="ada")
    cards.update("Acme", name="Ltd", actor="eve")
    assert cards.exists("Mine+Ltd")


def test_can_answers_for_each_action(cards, mine):
    asked = [("Mine", "update"), ("Mine", "create"), ("New", "create"), ("New", "delete")]
    assert [cards.can(*each, actor="ada") for each in asked] == [True, False, True, False]
    assert [cards.can(*each) for each in asked] == [False] * 4


def test_a_new_card_under_a_deleted_name_inherits_nothing_and_undo_gives_it_back(
    engine, cards, mine
):
    team = engine.memberships.of(Card, mine.id)
    team.protect("owner", actor=SYSTEM)
    team.invite("friend@example.com", role="owner", actor=SYSTEM)
    engine.fields.define(Card, "rank", "integer")
    engine.values.set(Card, mine.id, {"rank": 1}, actor=SYSTEM)
    deleted = cards.delete("Mine", actor="ada")
    new = cards.create("Mine", actor="eve")
    assert (new.id, owners(engine, new), team.pending()) == (mine.id, ["eve"], [])
    assert engine.values.get(Card, new.id) == {}
    cards.undo(new.act, actor="eve")
    cards.undo(deleted.act, actor="ada")
    assert (cards.get("Mine").content, owners(engine, mine)) == ("ada's", ["ada"])
    assert engine.values.get(Card, mine.id) == {"rank": 1}


def test_bringing_a_card_back_needs_a_role_on_it_and_gives_none(engine, cards, mine):
    deleted = cards.delete("Mine", actor="ada")
    with pytest.raises(AccessDenied):
        cards.undo(deleted.act, actor="eve")
    with pytest.raises(AccessDenied):
        cards.rollback("Mine", 1, actor="eve")
    engine.memberships.of(Card).add("root", role="owner", actor=SYSTEM)
    cards.undo(deleted.act, actor="root")
    assert owners(engine, mine) == ["ada"]
