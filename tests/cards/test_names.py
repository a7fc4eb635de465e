from functools import partial
from threading import Barrier

import pytest

from erstwhile import (
    AccessDenied,
    Card,
    Conflict,
    InvalidCard,
    InvalidInput,
    NotFound,
    Refused,
)
from erstwhile.domain.cards.names import key
from tests.cards.test_stages import stored
from tests.support.processes import PATIENCE, in_threads


def test_a_key_ignores_case_normal_form_and_separators_but_not_plurals():
    assert (
        len({key(name) for name in ("Café  Noir+X", "cafe\u0301_noir + x", "CAFÉ--noir!+X")}) == 1
    )
    assert len({key(name) for name in ("cat", "cats", "कि", "की", "a b", "ab", "a+b")}) == 7


def test_a_bad_name_is_refused(cards):
    for name in ("", " ", "a++b", "+a", "a+", "!!", "x" * 256, "a\0", None):
        with pytest.raises(InvalidInput):
            cards.create(name)


def test_a_compound_creates_its_parts_and_its_type(engine, cards):
    cards.create("Sugar+Milk+Flour", type="Recipe")
    assert stored(engine) == ["Flour", "Milk", "Recipe", "Sugar", "Sugar+Milk", "Sugar+Milk+Flour"]
    with pytest.raises(InvalidCard, match="still the type"):
        cards.delete("recipe")
    cards.update("Recipe", name="Dish")
    assert cards.get("sugar+milk+flour").type == "Dish"
    with pytest.raises(InvalidCard, match="already exists"):
        cards.update("Milk", name="sugar")


def test_engines_that_race_to_create_a_name_make_one_card(engine, open_engine):
    all_ready, outcomes = Barrier(3), []

    def create(cards):
        # On its first try, each has found the name free before any commits.
        waits = [all_ready.wait]
        cards.on("finalize")(lambda *_: waits and waits.pop()(PATIENCE))
        try:
            outcomes.append(cards.create("One+Two").version)
        except Refused:
            outcomes.append(0)

    in_threads(*(partial(create, open_engine().cards) for _ in range(3)))
    assert sorted(outcomes) == [0, 0, 1]
    assert stored(engine) == ["One", "One+Two", "Two"]


def everything(engine, position=None):
    found = engine.find(Card, state="live", position=position)
    assert [engine.cards.get(card.name, position=position) for card in found] == found
    return {card.name: (card.id, card.content) for card in found}


def test_a_rename_a_delete_and_a_revival_read_right_at_every_position_and_undo(engine, cards):
    cards.create("Four+One+Five", content="[[+note]] [[One+x|label]]")
    cards.create("Page", content="[[one]] {{Four+One+Five|view}} [[Oneself]] [[http://one]]")
    cards.update("One", content="I am [[One]]")
    steps = [
        lambda: cards.update("One", name="Uno"),
        lambda: cards.delete("Uno"),
        lambda: cards.create("Four+uno+Five", content="back"),
    ]
    moments, acts = [(engine.position(), everything(engine))], []
    for step in steps:
        acts.append(step().act)
        moments.append((engine.position(), everything(engine)))
    start, renamed, deleted, revived = (state for _, state in moments)
    assert renamed["Four+Uno+Five"] == (start["Four+One+Five"][0], "[[+note]] [[Uno+x|label]]")
    assert renamed["Page"][1] == "[[Uno]] {{Four+Uno+Five|view}} [[Oneself]] [[http://one]]"
    assert (renamed["Uno"][1], sorted(deleted)) == ("I am [[Uno]]", ["Five", "Four", "Page"])
    assert {id for id, _ in revived.values()} == {id for id, _ in start.values()}
    for act, (_, before) in zip(reversed(acts), reversed(moments[:-1]), strict=True):
        cards.undo(act)
        assert everything(engine) == before
    past = {position: everything(engine, position) for position in range(1, engine.position() + 1)}
    assert [(position, past[position]) for position, _ in moments] == moments
    assert [card.name for card in cards.referrers("uno", position=moments[1][0])] == ["Page", "Uno"]
    with pytest.raises(NotFound):
        cards.get("One", position=moments[1][0])
    assert engine.verify() == []


def test_a_rename_carries_a_subcard_that_the_same_act_edits(engine, cards):
    cards.create("Acme", subcards={"+address": {"content": "old"}})
    cards.update("Acme", name="Ltd", subcards={"+address": {"content": "new"}, "+phone": {}})
    assert stored(engine) == ["Ltd", "Ltd+address", "Ltd+phone", "address", "phone"]
    assert (cards.get("Ltd+address").content, cards.get("Ltd+address").version) == ("new", 2)


def test_one_refusal_stops_a_whole_delete(engine, cards):
    cards.create("a+b+c")
    cards.on("validate", actions="delete", rights="c")(
        lambda card, act: act.error("name", "is kept")
    )
    with pytest.raises(InvalidCard):
        cards.delete("a")
    assert len(stored(engine)) == 5


def test_a_compound_made_during_a_rename_is_carried_along(engine, cards, open_engine):
    cards.create("a")
    racing = ["a+late"]
    cards.on("finalize")(lambda *_: racing and open_engine().cards.create(racing.pop()))
    cards.update("a", name="z")
    assert stored(engine) == ["late", "z", "z+late"]


def test_an_undo_keeps_a_part_that_later_cards_need(engine, cards):
    first = cards.create("Acme+address")
    cards.create("Globex+address")
    cards.undo(first.act)
    assert stored(engine) == ["Globex", "Globex+address", "address"]


def test_history_lists_changes_and_a_card_rolls_back(engine, cards, cli):
    cards.create("a", content="one")
    cards.update("a", content="two", actor="ada")
    before = engine.position()
    cards.update("a", content="two")
    with pytest.raises(Conflict):
        cards.update("a", content="three", expected_version=1)
    created, updated = cards.history("a")
    assert (updated.actor, updated.actions[0].changes) == ("ada", {"content": ("one", "two")})
    assert engine.position() == before
    cards.delete("a")
    assert cli("show", "card", "A").status == 1
    assert cards.rollback("a", created.actions[0]).content == "one"
    assert cli("show", "card", "A", "--json").json["data"]["content"] == "one"
    events = [record["event"] for record in cli("history", "card", "a", "--json").json]
    assert events == ["created", "updated", "deleted", "created"]


def test_cards_take_scopes_custom_fields_and_roles(engine, cards):
    cards.roles(update="owner", creator="owner")
    engine.fields.define(Card, "rank", "integer")
    with engine.scope("t"):
        card = cards.create("a", actor="ada")
        engine.values.set(Card, card.id, {"rank": 1})
        with pytest.raises(AccessDenied):
            cards.update("a", content="x", actor="lee")
        assert cards.update("a", content="x", actor="ada").version == 2
    with pytest.raises(NotFound):
        cards.get("a")


def test_undo_keeps_later_edits_or_refuses(engine):
    cards = engine.cards
    cards.create("A")
    cards.create("R", content="[[A]]")
    renamed = cards.update("A", name="B")
    cards.update("R", content="important [[B]]")
    cards.undo(renamed.act)
    assert cards.get("R").content == "important [[A]]"

    edit = cards.update("A", content="one")
    cards.update("A", content="two")
    with pytest.raises(Conflict):
        cards.undo(edit.act)

    compound = cards.create("P+Q")
    cards.update("P", content="kept")
    cards.undo(compound.act)
    assert cards.get("P").content == "kept"


@pytest.mark.parametrize("name", ["B|C", "B [old]", "B {x}", "http://b"])
def test_links_follow_a_rename_to_a_name_that_a_link_cannot_spell(engine, name):
    engine.cards.create("A")
    engine.cards.create("R", content="[[A]] {{A}}")
    engine.cards.update("A", name=name)
    assert [card.name for card in engine.cards.referrers(name)] == ["R"]


def test_renaming_a_card_named_like_the_default_type_retypes_nothing(engine):
    engine.cards.create("Basic")
    engine.cards.create("L", content="[[Basic]]")
    engine.cards.update("Basic", name="Plain")
    assert (engine.cards.get("L").type, engine.cards.get("L").content) == ("Basic", "[[Plain]]")


def test_an_act_can_be_read_inside_its_own_transaction(engine):
    with engine.transaction():
        engine.cards.create("A")
        assert [action.name for action in engine.cards.history("A")[0].actions] == ["A"]


def test_a_save_in_another_scope_is_an_act_of_its_own(engine):
    @engine.cards.on("finalize", names="Main")
    def audit(card, act):
        with engine.scope("two"):
            engine.cards.create("Audit")

    with engine.scope("one"):
        engine.cards.create("Main")
    with engine.scope("two"):
        assert [a.name for act in engine.cards.history("Audit") for a in act.actions] == ["Audit"]


def test_invisible_characters_make_no_blank_name_and_no_second_of_a_name(cards):
    cards.create("Admin")
    lookalikes = ("Admin\u200b", "Ad\u00admin", "A\u200ddmin+x", "\u202enimdA")
    blanks = ("\u3164", "\u0301", "\ufffc", "a+\x01")
    for name in lookalikes + blanks:
        with pytest.raises(InvalidInput):
            cards.create(name)


def test_a_name_may_have_invisible_characters_where_nothing_looks_like_it(cards):
    for name in (
        "\u0645\u06cc\u200c\u0631\u0648\u0645",
        "\u0645\u06cc\u0631\u0648\u0645",
        "a\u200e",
    ):
        assert cards.create(name).name == name
    with pytest.raises(InvalidCard, match="already exists"):
        cards.create("A")


def test_a_link_with_a_section_follows_and_a_name_with_a_hash_stays_whole(cards):
    for name in ("Old", "Old#2", "C#"):
        cards.create(name)
    cards.create("Page", content="[[Old#intro|x]] {{Old+y#top}} [[Old#2]] [[C#]] [[C##types]]")
    assert [card.name for card in cards.referrers("Old")] == ["Page"]
    cards.update("Old", name="New")
    cards.update("C#", name="F#")
    expected = "[[New#intro|x]] {{New+y#top}} [[Old#2]] [[F#]] [[F##types]]"
    assert (cards.get("Page").content, cards.referrers("Old")) == (expected, [])


def test_a_section_may_hold_a_plus(cards):
    for name in ("Old", "Old#2"):
        cards.create(name)
    cards.create("Page", content="[[Old#C++]] [[Old#a+b]] [[Old#2+x]]")
    cards.update("Old", name="New")
    cards.update("Old#2", name="Two")
    assert cards.get("Page").content == "[[New#C++]] [[New#a+b]] [[Two+x]]"


def test_a_rename_can_leave_a_redirect_and_be_undone(engine, cards):
    cards.create("Old", content="the article", subcards={"+note": {}})
    before = everything(engine)
    moved = cards.update("Old", name="New", subcards={"Old": {"content": "[[New]]"}})
    assert [cards.get(name).content for name in ("New", "Old")] == ["the article", "[[New]]"]
    cards.undo(moved.act)
    assert everything(engine) == before


def test_a_card_that_is_its_own_type_can_be_renamed(cards):
    cards.create("Cardtype", type="Cardtype")
    assert cards.update("Cardtype", name="Kind").type == "Kind"


def test_a_saves_result_names_its_own_act_and_no_earlier_one(cards):
    cards.create("Acme", subcards={"+address": {"content": "old"}})
    cards.update("Acme", content="kept")
    cards.undo(cards.update("Acme", subcards={"+address": {"content": "new"}}).act)
    cards.undo(cards.update("Acme", content="kept").act)
    assert [cards.get(name).content for name in ("Acme", "Acme+address")] == ["kept", "old"]


def test_undoing_renames_leaves_links_that_they_did_not_change(cards):
    for name, content in {"A": "[[A]]", "X": "", "Early": "[[B]]", "Page": "[[a]] [[X]]"}.items():
        cards.create(name, content=content)
    renamed = cards.update("A", name="B", subcards={"X": {"name": "Y"}})
    cards.update("B", content="I am [[B]]")
    cards.update("Page", content="[[B]] and [[Y]]")
    cards.undo(renamed.act)
    contents = [cards.get(name).content for name in ("A", "Early", "Page")]
    assert contents == ["I am [[A]]", "[[B]]", "[[A]] and [[X]]"]


def test_cards_are_listed_by_parent_and_by_type_now_and_then(engine, cards):
    for name in ("A+y", "A+x+deep", "B+A"):
        cards.create(name, type="Note")
    then = engine.position()
    cards.delete("A+y")
    assert [card.name for card in cards.children("a", position=then)] == ["A+x", "A+y"]
    assert (cards.exists("A+y"), cards.exists("A+y", position=then)) == (False, True)
    [first] = cards.list(type="note", limit=1)
    assert [card.name for card in (first, *cards.list(type="note", after=first))] == [
        "A+x+deep",
        "B+A",
    ]
