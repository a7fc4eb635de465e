"""A deleted card keeps its members and values for an undo, but they do not count meanwhile."""

import pytest

from erstwhile import Card, InvitationRefused, NotFound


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
