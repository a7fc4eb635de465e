"""Finds stored cards by name.

A name belongs to a place: one workspace, or the tenant itself. From a workspace it means that
workspace's card, or else the tenant's. What a card refers to is found from the card's own place.
"""

from contextlib import AbstractContextManager

from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import Card, needs, placed
from erstwhile.domain.cards.links import Find
from erstwhile.domain.cards.names import clean
from erstwhile.domain.errors import AccessDenied, InvalidInput, NotFound
from erstwhile.domain.model.filters import F
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.model.times import NOW, Moment

_ASKED_AT_ONCE = 1000


class StoredCards:
    """The cards of the current tenant, with what the open transaction has written."""

    def __init__(self, core: Core) -> None:
        self._core = core

    @property
    def scope(self) -> Scope:
        """The caller's."""
        return self._core.call_context.over(Card)

    def within(self, workspace: str) -> AbstractContextManager[None]:
        """A block in one place of the tenant. The tenant's own sees every card."""
        return self._core.call_context.using(scope=Scope(self.scope.tenant, workspace))

    def _holders(self, index: str, key: str, moment: Moment = NOW) -> list[Card]:
        with self.within(""):
            return self._core.lookup(Card, index, key, moment)

    def everywhere(self, index: str, name: str, moment: Moment = NOW) -> list[Card]:
        """The cards that one of `Card`'s indexes holds under a name, earliest first."""
        return self._holders(index, names.key(name), moment)

    def lookup(self, index: str, name: str, moment: Moment = NOW) -> list[Card]:
        """Those of them that the caller sees."""
        scope, found = self.scope, self.everywhere(index, name, moment)
        return [card for card in found if scope.sees(card.workspace or "")]

    # From one place

    def held_in(self, workspace: str, name: str, moment: Moment = NOW) -> Card | None:
        """That place's own card of this name."""
        holders = self._holders("name_in_place", placed(names.key(name), workspace), moment)
        return holders[0] if holders else None

    def seen_from(self, workspace: str, name: str, moment: Moment = NOW) -> Card | None:
        """The card that a name means there."""
        card = self.held_in(workspace, name, moment)
        return card or (self.held_in("", name, moment) if workspace else None)

    def finder(self, workspace: str | None, moment: Moment = NOW) -> Find:
        """The same, for the links of a card in that place."""

        def find(name: str) -> str | None:
            card = self.seen_from(workspace or "", name, moment)
            return card.name if card else None

        return find

    def deleted_in(self, workspace: str, name: str) -> Card | None:
        """The last of that place's own cards that was deleted under this name."""
        found = reversed(self.everywhere("was", name))
        return next((card for card in found if (card.workspace or "") == workspace), None)

    def looking_like(self, workspace: str, name: str) -> list[Card]:
        """Its own cards whose names differ from this one by invisible characters alone."""
        look = names.look(name)
        found = self._holders("look", placed(look, workspace))
        if look != names.key(name):
            found += self._core.lookup_for_commit(Card, "name_in_place", placed(look, workspace))
        return [card for card in found if not names.is_among(card.name, [name])]

    # From the caller's scope

    def candidates(self, name: str, moment: Moment = NOW) -> list[Card]:
        """The card that a name means. The tenant, where it has none, gets its workspaces'."""
        scope = self.scope
        if card := self.seen_from(scope.workspace, name, moment):
            return [card]
        return self.everywhere("name", name, moment) if scope.tenant and not scope.workspace else []

    def means_the_same(self, name: str, workspace: str, moment: Moment) -> bool:
        """Whether a name means, in one place, a card that it means to the caller, or none to it."""
        meant = {card.id for card in self.candidates(name, moment)}
        with self.within(workspace):
            there = {card.id for card in self.candidates(name, moment)}
        return not meant or (bool(there) and there <= meant)

    def is_hidden(self, card: Card, moment: Moment) -> bool:
        """Whether it is the tenant's, and the caller's workspace has its own of that name."""
        own = self.scope.workspace
        return bool(own and not card.workspace and self.held_in(own, card.name, moment))

    def without_hidden(self, cards: list[Card], moment: Moment) -> list[Card]:
        """The same for many committed cards, in few statements."""
        own = self.scope.workspace
        keys = [placed(names.key(card.name), own) for card in cards if own and not card.workspace]
        taken = set()
        for start in range(0, len(keys), _ASKED_AT_ONCE):
            where = F("name_in_place").is_in(keys[start : start + _ASKED_AT_ONCE])
            taken |= {names.key(c.name) for c in self._core.find(Card, where=where, moment=moment)}
        return [card for card in cards if card.workspace or names.key(card.name) not in taken]

    def live(self, name: str, moment: Moment = NOW) -> Card | None:
        """The one card that has this name."""
        found = self.candidates(name, moment)
        if len(found) > 1:
            raise InvalidInput(f"several workspaces have a card {name!r}: use the scope of one")
        return found[0] if found else None

    def latest(self, name: str) -> Card | None:
        """The card that has this name, or else the last one that was deleted under it."""
        card = self.live(name) or self.deleted_in(self.scope.workspace, name)
        return card or next(reversed(self.lookup("was", name)), None)

    def require_latest(self, name: str) -> Card:
        """The card that has this name, or else the last one that was deleted under it."""
        return self.latest(clean(name)) or self.require(name)

    def require(self, name: str, moment: Moment = NOW) -> Card:
        """The card that has this name, which must exist."""
        card = self.live(names.clean(name), moment)
        if card is None:
            when = "" if moment == NOW else f" {moment}"
            raise NotFound(f"there is no card {name!r}{when}")
        return card

    def dependents(self, card: Card) -> list[Card]:
        """Every card that is built on this one or links to it. The commit fails if more appear."""
        scope, own, name = self.scope, card.workspace or "", card.name
        found = self._core.lookup_for_commit(Card, "mentions", names.key(name))
        holders = self.everywhere("name", name) if scope.tenant and found else []
        taken = {other.workspace or "" for other in holders} - {own}

        def means_it(other: Card) -> bool:
            place = other.workspace or ""
            if place == own or not own:
                return place not in taken
            # The tenant's card can mean a workspace's only if no other has the name. Format 1
            # let it be built on one.
            return not place and not taken and (not scope.workspace or is_built_on(other, name))

        found = [other for other in found if other.id != card.id and means_it(other)]
        for other in found:
            if not scope.sees(other.workspace or "") and is_built_on(other, name):
                raise AccessDenied(
                    f"cards of another workspace use {name!r}: change it from the tenant"
                )
        # A compound comes after the cards that it is built on.
        return sorted(found, key=lambda other: (other.name.count("+"), other.name))


def is_built_on(card: Card, name: str) -> bool:
    """Whether a name is that of one of a card's parts, or of its type."""
    return names.is_among(name, needs(card.name, card.type))
