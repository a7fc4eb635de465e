"""The roles that `cards.roles` sets."""

from erstwhile.core import Core
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import Card, Kind
from erstwhile.domain.errors import AccessDenied
from erstwhile.domain.memberships.target import covering
from erstwhile.domain.model.scope import Scope

Roles = tuple[str, ...]


class CardRoles:
    """The roles that each kind of action needs, and those that a card's creator gets."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._needed: dict[Kind, Roles] = {}
        self._of_creator: Roles = ()

    def set(self, *, create: Roles, update: Roles, delete: Roles, creator: Roles) -> None:
        """Replace all of the roles."""
        self._needed = {"create": create, "update": update, "delete": delete}
        self._of_creator = creator

    def needed_for(self, kind: Kind) -> Roles:
        """None at all means that anyone may."""
        return self._needed.get(kind, ())

    def require(self, action: Action) -> None:
        """Refuse an actor who lacks the role for an action."""
        if not action.needs_role:
            return
        self._require(action, self.needed_for(action.kind), action.kind)
        changing = self.needed_for("update"), self.needed_for("delete")
        if action.restoring and action.kind == "create" and all(changing):
            # It is not the actor's own content that comes back.
            self._require(action, sum(changing, ()), "bring back")

    def _require(self, action: Action, roles: Roles, verb: str) -> None:
        if roles:
            home = Scope(self._core.ambient.over(Card).tenant, action.workspace)
            holders = covering(Card.__stored_name__, action.card.id, home)
            self._core.require_role(holders, set(roles), f"to {verb} the card {action.card.name!r}")

    def require_creator(self) -> None:
        """Refuse to create a card for nobody, where its creator gets a role."""
        if self._of_creator and self._core.ambient.actor() is None:
            raise AccessDenied("the creator of a card gets a role, so it needs an actor")

    def grant_creator(self, card_id: str) -> None:
        """Give the actor its roles on a card that it has just created."""
        if self._of_creator:
            self._core.grant_creator(Card, card_id, self._of_creator)
