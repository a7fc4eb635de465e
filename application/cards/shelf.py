"""The stored cards, as an act reads them."""

from collections.abc import Collection

from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import Card
from erstwhile.domain.cards.draft import Action
from erstwhile.domain.errors import AccessDenied, NotFound
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.times import NOW, Moment


class Shelf:
    """`roles` says which an actor needs for each kind of action, and which a creator gets."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self.roles: dict[str, Collection[str]] = {}

    def lookup(self, index: str, name: str, moment: Moment = NOW) -> list[Card]:
        """The cards of the current scope that an index holds under a name, earliest first."""
        with self._core.ambient.using(scope=self._core.ambient.over(Card)):
            return self._core.lookup(Card, index, names.key(name), moment)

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

    def mentioning(self, name: str) -> list[Card]:
        """Every card that is built on a name or links to it. The commit fails if more appear."""
        scope = self._core.ambient.over(Card)
        found = self._core.lookup_for_commit(Card, "mentions", names.key(name))
        if not all(scope.sees(card.workspace or "") for card in found):
            raise AccessDenied(
                f"cards of another workspace use {name!r}: change it from the tenant"
            )
        return sorted(found, key=lambda card: (card.name.count("+"), card.name))

    def require_access(self, action: Action) -> None:
        """Refuse an actor who lacks the role for an action."""
        if roles := self.roles.get(action.kind):
            core, before = self._core, action.before
            scope = core.ambient.over(Card)
            workspace = before.workspace or "" if before else scope.workspace
            target = Target(Card.__stored_name__, action.card.id, workspace)
            what = f"to {action.kind} {action.card.name!r},"
            core.require_role(scope.tenant, target, roles, what)
