"""A name belongs to one workspace, or to the tenant itself."""

import pytest

from erstwhile import AccessDenied, Card, InvalidCard, InvalidInput, NotFound
from erstwhile.domain.cards.card import CardCreated
from erstwhile.runtime.registry import SERVICE


@pytest.fixture
def there(engine):
    """Makes one call of `engine.cards` in a workspace, or with None in the tenant."""

    def call(workspace, name, /, *arguments, **options):
        with engine.scope("acme", workspace):
            return getattr(engine.cards, name)(*arguments, **options)

    return call


def test_each_workspace_and_the_tenant_have_their_own_parts_types_and_links(there):
    for place in ("north", "south", None):
        there(place, "create", f"{place}+address", type="Street", content="[[address]]")
    there("north", "update", "address", name="road")
    assert there("north", "get", "north+road").content == "[[road]]"
    assert there("south", "get", "south+address").content == "[[address]]"
    there("south", "delete", "address")
    assert there("south", "get", "address").workspace is None
    assert [card.name for card in there(None, "list", type="Street")] == [
        "None+address",
        "north+road",
    ]


def test_the_tenant_reaches_a_workspaces_card_while_its_name_is_the_only_one(there):
    there("north", "create", "Acme")
    there(None, "update", "Acme", subcards={"+notes": {}})
    there(None, "create", "Acme+plans")
    assert [card.workspace for card in there(None, "children", "Acme")] == ["north", "north"]
    assert there("south", "list") == []
    there("south", "create", "Acme")
    with pytest.raises(InvalidInput, match="several workspaces"):
        there(None, "get", "Acme")


def test_a_deleted_name_is_revived_only_in_its_own_place(there):
    there(None, "create", "Policy")
    deleted = there(None, "delete", "Policy")
    assert there("north", "create", "Policy", content="ours").id != deleted.id
    assert not there("south", "exists", "Policy")


def test_an_act_is_seen_with_its_cards_and_undone_only_by_who_sees_them_all(there):
    there(None, "create", "Policy")
    act = there("north", "update", "Policy", content="new", subcards={"Secret": {}}).act
    private = there("north", "create", "Diary").act
    assert [action.name for action in there("south", "history", "Policy")[-1].actions] == ["Policy"]
    with pytest.raises(NotFound):
        there("south", "act", private)
    with pytest.raises(AccessDenied):
        there("south", "undo", act)


def test_another_workspaces_link_follows_and_its_compound_is_left_to_the_tenant(there):
    there(None, "create", "Policy")
    there("south", "create", "Notes", content="[[Policy]]")
    act = there("north", "update", "Policy", name="Rules").act
    assert there("south", "get", "Notes").content == "[[Rules]]"
    there("north", "undo", act)
    assert there("south", "get", "Notes").content == "[[Policy]]"
    there("south", "create", "Policy+ours")
    with pytest.raises(AccessDenied, match="from the tenant"):
        there("north", "delete", "Policy")


def test_a_rename_cannot_make_a_workspaces_links_mean_another_card(there):
    there(None, "create", "Policy")
    there("south", "create", "Rule")
    there("south", "create", "Notes", content="[[Policy]]")
    with pytest.raises(InvalidCard, match="has its own card 'Rule'"):
        there(None, "update", "Policy", name="Rule")
    there("south", "delete", "Notes")
    there(None, "update", "Policy", name="Rule")


def test_a_workspace_is_not_shown_the_tenants_card_that_its_own_hides(there):
    there(None, "create", "A+x")
    deleted = [there(None, "delete", name).act for name in ("A", "x")]
    there("north", "create", "A+x", content="north")
    for act in reversed(deleted):
        there(None, "undo", act)
    for place in ("north", None):
        there(place, "create", f"Of {place}", content="[[x]]")
    listed = [(card.name, card.workspace) for card in there("north", "list", limit=3)]
    assert listed == [("A", "north"), ("A+x", "north"), ("Of None", None)]
    assert [card.content for card in there("north", "children", "A")] == ["north"]
    for place in ("north", None):
        assert [card.name for card in there(place, "referrers", "x")] == [f"Of {place}"]


def test_a_refusal_does_not_name_another_workspaces_card(engine, there):
    there(None, "create", "Policy")
    there("south", "create", "Secret", content="[[Policy]]")
    engine.cards.on("validate", names="Secret")(lambda card, act: act.error(card.name, "locked"))
    with pytest.raises(InvalidCard) as caught:
        there("north", "update", "Policy", name="Rules")
    assert "Secret" not in str(caught.value)


def test_what_format_1_allowed_still_resolves_and_follows(engine, there):
    stored = [("north", "Acme"), (None, "x"), (None, "Acme+x"), (None, "x\u200b"), (None, "\u200b")]
    for number, (workspace, name) in enumerate(stored):
        event = CardCreated(act="old", name=name, type="Basic", content=str(number))
        with engine.scope("acme", workspace):
            engine.internals.writer.fire(Card, str(number), event, by=SERVICE)
    assert [there(None, "get", name).content for _, name in stored] == list("01234")
    there(None, "update", "\u200b", content="edited")
    there("north", "update", "Acme", name="Ltd")
    assert there(None, "update", "Ltd+x", content="edited").id == "2"
    assert engine.verify() == []
