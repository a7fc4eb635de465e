"""The roles that `cards.roles` sets."""

from erstwhile.core import Core
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import Card, Kind
from erstwhile.domain.memberships.target import Target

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

    def require(self, action: Action) -> None:
        """Refuse an actor who lacks the role for an action."""
        roles = self._needed.get(action.kind)
        if not roles:
            return
        scope = self._core.ambient.over(Card)
        workspace = scope.workspace
        if action.before:
            workspace = action.before.workspace or ""
        target = Target(type=Card.__stored_name__, id=action.card.id, workspace=workspace)
        what = f"to {action.kind} {action.card.name!r},"
        self._core.require_role(scope.tenant, target, roles, what)

    def grant_creator(self, card_id: str) -> None:
        """Give the actor its roles on a card that it has just created."""
        if self._of_creator:
            self._core.grant_creator(Card, card_id, self._of_creator)
