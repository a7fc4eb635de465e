"""One member of one target, and the roles of a target that may not lose their last holder."""

from typing import Any

from pydantic import Field

from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import ANY, Lifecycle, Transition


class Joined(Event):
    """Someone became a member, or a member got these roles, and these attributes beside any others.

    On a shared record, `renewed` has the roles that were given although the member held them.
    """

    target: Target
    member: str
    roles: tuple[str, ...]
    attributes: dict[str, Any] = Field(default_factory=dict)
    invitation: str | None = None
    renewed: tuple[str, ...] = ()


class RolesChanged(Event):
    """These are now the member's roles."""

    roles: tuple[str, ...]


class Left(Event):
    """The member left, or was removed."""


class Membership(Aggregate, name="erstwhile.membership", scoped="optional"):
    """`invitation` is the id of the one that was last accepted for it."""

    # Its id is `target.key(member)`.
    target: Target = Target()
    member: str = ""
    roles: tuple[str, ...] = ()
    attributes: dict[str, Any] = Field(default_factory=dict)
    invitation: str | None = None

    lifecycle = Lifecycle(
        Transition(Joined, to="active"),
        Transition(Joined, source=ANY, to="active"),
        Transition(RolesChanged, source="active"),
        Transition(Left, source="active", to="left"),
        indexes={
            "ever": lambda it: it.target.key(),
            "target": lambda it: it.target.key() if it.roles else None,
            "member": lambda it: it.member if it.roles else None,
            "role": lambda it: [it.target.key(role) for role in it.roles],
        },
    )

    @property
    def role(self) -> str | None:
        """The role that was given last."""
        return self.roles[-1] if self.roles else None

    def apply(self, event: Event) -> None:
        match event:
            case Joined():
                self.target = event.target
                self.member = event.member
                self.roles = event.roles
                self.attributes = self.attributes | event.attributes
                self.invitation = event.invitation or self.invitation
            case RolesChanged():
                self.roles = event.roles
            case Left():
                self.roles = ()
                self.attributes = {}
                self.invitation = None


class Protected(Event):
    """These roles may never lose their last holder."""

    roles: tuple[str, ...]


class Protection(Aggregate, name="erstwhile.protection", scoped="optional"):
    """A target's protected roles. Its id is the target's key."""

    roles: tuple[str, ...] = ()

    lifecycle = Lifecycle(Transition(Protected, to="set"), Transition(Protected, source="set"))

    def apply(self, event: Event) -> None:
        if isinstance(event, Protected):
            self.roles = event.roles
