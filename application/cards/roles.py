"""The roles that `cards.roles` sets."""

from typing import NamedTuple

from erstwhile.cards.history import Incarnations
from erstwhile.core import Core
from erstwhile.domain.cards.action import Action, Incarnation
from erstwhile.domain.cards.card import Card, Kind
from erstwhile.domain.errors import AccessDenied
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.memberships.target import Target, covering
from erstwhile.domain.model.identity import Scope

Roles = tuple[str, ...]


class _Subject(NamedTuple):
    """The card that a role is needed on."""

    id: str
    name: str
    workspace: str


class CardRoles:
    """The roles that each kind of action needs, and those that a card's creator gets."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._needed: dict[Kind, Roles] = {}
        self.of_creator: Roles = ()

    def set(self, *, create: Roles, update: Roles, delete: Roles, creator: Roles) -> None:
        """Replace all of the roles."""
        self._needed = {"create": create, "update": update, "delete": delete}
        self.of_creator = creator
        if create or update or delete:
            self._core.guard_teams(Card)

    def needed_for(self, kind: Kind) -> Roles:
        """None at all means that anyone may."""
        return self._needed.get(kind, ())

    def require(self, action: Action) -> None:
        """Refuse an actor who lacks the role for an action."""
        if not action.needs_role:
            return
        card = _Subject(action.card.id, action.card.name, action.workspace)
        needed, earlier = self.needed_for(action.kind), action.draws_on
        if action.restoring and action.kind == "create":
            self._require(card, needed, "create", earlier)
            changing = self.needed_for("update"), self.needed_for("delete")
            if all(changing):
                # It is not the actor's own content that comes back.
                self._require(card, sum(changing, ()), "bring back", earlier)
            return
        self._require(card, needed, action.kind)
        if earlier:
            self._require(card, needed, "go back to an earlier life of", earlier)

    def allows(self, kind: Kind, card: Card) -> bool:
        """Whether the actor has the role for an action on a stored card."""
        subject = _Subject(card.id, card.name, card.workspace or "")
        try:
            self._require(subject, self.needed_for(kind), kind)
        except AccessDenied:
            return False
        return True

    def reach_others(self, card: Card) -> bool:
        """Whether a role on a card lets its holder affect strangers' cards that use it."""
        return not Incarnations(self._core, card).began_in_passing()

    def _require(
        self, card: _Subject, roles: Roles, verb: str, life: Incarnation | None = None
    ) -> None:
        """In an earlier `life`, that life's last members count and the present ones do not."""
        if not roles or (life and self._held_in(life, card, roles)):
            return
        home = Scope(self._core.call_context.over(Card).tenant, card.workspace)
        holders = covering(Card.__stored_name__, "" if life else card.id, home)
        self._core.require_role(holders, set(roles), f"to {verb} the card {card.name!r}")

    def _held_in(self, life: Incarnation, card: _Subject, roles: Roles) -> bool:
        actor = self._core.call_context.actor()
        if not isinstance(actor, str) or life.last_moment is None:
            return False
        id = Target(Card.__stored_name__, card.id).key(actor)
        membership = self._core.get_or_none(Membership, id, life.last_moment)
        return membership is not None and not set(roles).isdisjoint(membership.roles)

    def require_creator(self) -> None:
        """Refuse to create a card for nobody, where its creator gets a role."""
        if self.of_creator and self._core.call_context.actor() is None:
            raise AccessDenied("the creator of a card gets a role, so it needs an actor")

    def grant_creator(self, card_id: str) -> None:
        """Give the actor its roles on a card that it has just created."""
        if self.of_creator:
            self._core.grant_creator(Card, card_id, self.of_creator)
