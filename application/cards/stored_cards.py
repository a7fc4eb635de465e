"""Finds stored cards by name."""

from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import Card
from erstwhile.domain.errors import AccessDenied, NotFound
from erstwhile.domain.model.times import NOW, Moment


class StoredCards:
    """The cards of the current scope, with what the open transaction has written."""

    def __init__(self, core: Core) -> None:
        self._core = core

    def lookup(self, index: str, name: str, moment: Moment = NOW) -> list[Card]:
        """The cards that one of `Card`'s indexes holds under a name, earliest first."""
        with self._core.ambient.using(scope=self._core.ambient.over(Card)):
            return self._core.lookup(Card, index, names.key(name), moment)

    def live(self, name: str, moment: Moment = NOW) -> Card | None:
        """The card that has this name."""
        holders = self.lookup("name", name, moment)
        return holders[0] if holders else None

    def latest(self, name: str) -> Card | None:
        """The card that has this name, or else the last one that was deleted under it."""
        if card := self.live(name):
            return card
        deleted = self.lookup("was", name)
        return deleted[-1] if deleted else None

    def require(self, name: str, moment: Moment = NOW) -> Card:
        """The card that has this name, which must exist."""
        card = self.live(names.clean(name), moment)
        if card is None:
            when = "" if moment == NOW else f" {moment}"
            raise NotFound(f"there is no card {name!r}{when}")
        return card

    def mentioning(self, name: str) -> list[Card]:
        """Every card that is built on a name or links to it. The commit fails if more appear."""
        scope = self._core.ambient.over(Card)
        found = self._core.lookup_for_commit(Card, "mentions", names.key(name))
        if not all(scope.sees(card.workspace or "") for card in found):
            raise AccessDenied(
                f"cards of another workspace use {name!r}: change it from the tenant"
            )
        # A compound comes after the cards that it is built on.
        return sorted(found, key=lambda card: (card.name.count("+"), card.name))
