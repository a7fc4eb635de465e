"""The stored cards, as an act reads them."""

from collections.abc import Collection

from erstwhile.core.access import require_role
from erstwhile.core.parts import Parts
from erstwhile.core.unit import Unit
from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import Card
from erstwhile.domain.cards.draft import Action
from erstwhile.domain.errors import AccessDenied, Conflict, NotFound
from erstwhile.domain.lifecycle import lookup_key
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.scope import Scope
from erstwhile.domain.times import NOW, Moment


class Shelf:
    """`roles` says which an actor needs for each kind of action, and which a creator gets."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self.roles: dict[str, Collection[str]] = {}

    def lookup(self, index: str, name: str, moment: Moment = NOW) -> list[Card]:
        """The cards of the current scope that an index holds under a name, earliest first."""
        with self._parts.ambient.using(scope=self._parts.ambient.over(Card)):
            return self._parts.finder.holders(Card, index, names.key(name), moment)

    def live(self, name: str, moment: Moment = NOW) -> Card | None:
        """The card that has this name."""
        return next(iter(self.lookup("name", name, moment)), None)

    def latest(self, name: str) -> Card | None:
        """The card that has this name, or else the last one that was deleted under it."""
        return self.live(name) or next(reversed(self.lookup("was", name)), None)

    def require(self, name: str, moment: Moment = NOW) -> Card:
        """The card that has this name, which must exist."""
        if (found := self.live(names.clean(name), moment)) is None:
            raise NotFound(f"there is no card {name!r}" + f" {moment}" * (moment != NOW))
        return found

    def mentioning(self, unit: Unit, name: str) -> list[Card]:
        """Every card that is built on a name or links to it. The commit fails if more appear."""
        parts, codec = self._parts, self._parts.registry[Card]
        scope, key = parts.ambient.over(Card), lookup_key("mentions", names.key(name))
        found = unit.holders(codec, Scope(scope.tenant), "mentions", key)
        if not all(scope.sees(card.workspace or "") for card in found):
            raise AccessDenied(
                f"cards of another workspace use {name!r}: change it from the tenant"
            )

        def check() -> None:
            for holder in parts.lookups.holders(codec, Scope(scope.tenant), "mentions", key):
                if holder not in unit.heads:
                    raise Conflict(codec.name, holder[2], 0, 1)

        unit.beside(check)
        return sorted(found, key=lambda card: (card.name.count("+"), card.name))

    def require_access(self, unit: Unit, action: Action) -> None:
        """Refuse an actor who lacks the role for an action."""
        if roles := self.roles.get(action.kind):
            parts, before = self._parts, action.before
            scope = parts.ambient.over(Card)
            workspace = before.workspace or "" if before else scope.workspace
            target = Target(Card.__stored_name__, action.card.id, workspace)
            what = f"to {action.kind} {action.card.name!r},"
            require_role(
                parts.registry, unit, scope.tenant, target, parts.ambient.actor(), roles, what
            )
