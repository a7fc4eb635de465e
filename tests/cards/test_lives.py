"""A name that is created again is another card, though it has the old one's id and history."""

import pytest

from erstwhile import SYSTEM, AccessDenied, Card, Conflict


@pytest.fixture
def ruled(cards):
    cards.roles(update="owner", delete="owner", creator="owner")
    return cards


def test_a_delete_is_undone_by_the_members_of_the_life_that_it_ended(engine, ruled):
    ruled.create("K", content="ada's", actor="ada")
    adas = ruled.delete("K", actor="ada")
    ruled.create("K", content="mal's", actor="mal")
    mals = ruled.delete("K", actor="mal")
    for act, owner, other in [(adas.act, "ada", "mal"), (mals.act, "mal", "ada")]:
        with pytest.raises(AccessDenied):
            ruled.undo(act, actor=other)
        ruled.undo(act, actor=owner)
        members = engine.memberships.of(Card, adas.id).members()
        assert (ruled.get("K").content, members[0].member) == (f"{owner}'s", owner)
        ruled.delete("K", actor=owner)


def test_a_life_comes_back_with_its_last_members(engine, ruled):
    team = engine.memberships.of(Card, ruled.create("K", actor="ada").id)
    first = ruled.delete("K", actor="ada")
    ruled.undo(ruled.create("K", actor="mal").act, actor="mal")
    ruled.undo(first.act, actor="ada")
    team.add("kim", role="owner", actor=SYSTEM)
    team.remove("ada", actor=SYSTEM)
    ruled.delete("K", actor="kim")
    with pytest.raises(AccessDenied):
        ruled.undo(first.act, actor="ada")
    ruled.undo(first.act, actor="kim")


def test_an_act_of_an_earlier_life_is_not_undone_in_a_later_one(cards):
    created = cards.create("K")
    cards.update("K", content="secret")
    cleared = cards.update("K", content="")
    cards.delete("K")
    cards.create("K")
    for act in (created.act, cleared.act):
        with pytest.raises(Conflict):
            cards.undo(act)
    assert cards.rollback("K", 2).content == "secret"


def test_a_rollback_to_an_earlier_life_needs_a_role_in_both(ruled):
    for name, second in {"Theirs": "bob", "Hers": "ada"}.items():
        ruled.create(name, content="secret", actor="ada")
        ruled.delete(name, actor="ada")
        ruled.create(name, actor=second)
    for actor in ("ada", "bob"):
        with pytest.raises(AccessDenied):
            ruled.rollback("Theirs", 1, actor=actor)
    assert ruled.rollback("Hers", 1, actor="ada").content == "secret"
    assert ruled.rollback("Theirs", 1, actor=SYSTEM).content == "secret"
