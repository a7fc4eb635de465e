"""What `memberships.of` hands out."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime, timedelta

from erstwhile.core import Core
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.scope import SHARED
from erstwhile.domain.model.text import Id, id_text
from erstwhile.domain.model.times import Moment
from erstwhile.memberships.arguments import Addresses, Attributes, Roles
from erstwhile.memberships.invitations import Invitations, Issued
from erstwhile.memberships.members import Members
from erstwhile.memberships.policies import Policy
from erstwhile.memberships.team_scope import TeamScope
from erstwhile.memberships.tokens import is_of_tenant


class Team:
    """It keeps the scope that it was made in. Each change is atomic."""

    def __init__(self, core: Core, scope: TeamScope, policy: Callable[[], Policy]) -> None:
        self.target = scope.target
        self._core = core
        self._scope = scope
        self._members = Members(core, scope, policy)
        self._invitations = Invitations(core, scope, self._members)

    def invite(
        self,
        address: str,
        *,
        role: Roles,
        expires_in: timedelta | None = None,
        attributes: Attributes = None,
        actor: AnyActor | None = None,
    ) -> Issued:
        """Invite an address, in place of any invitation that it has pending."""
        [issued] = self.invite_many(
            [address], role=role, expires_in=expires_in, attributes=attributes, actor=actor
        )
        return issued

    def invite_many(
        self,
        addresses: Iterable[str] | Mapping[str, Roles],
        *,
        role: Roles | None = None,
        expires_in: timedelta | None = None,
        attributes: Attributes = None,
        actor: AnyActor | None = None,
    ) -> list[Issued]:
        """Invite all of these addresses, or none. Without `role`, map each to its own."""
        return self._invitations.invite(
            addresses, role=role, expires_in=expires_in, attributes=attributes, actor=actor
        )

    def accept(
        self,
        token: str,
        *,
        member: Id,
        carry: Sequence[str] = (),
        attributes: Attributes = None,
        actor: AnyActor | None = None,
        address: Addresses = None,
    ) -> Membership:
        """Close an invitation and give `member` its role, with the attributes named in `carry`.

        Given the member's own `address`, or several, the invitation must be for one of them.
        """
        invitations = self._invitations
        if self._scope.is_shared and self._scope.made_in.tenant and is_of_tenant(token, ""):
            # Format 1 kept every invitation to a shared type outside any tenant.
            with self._core.ambient.using(scope=SHARED):
                scope = TeamScope(self._core, self._scope.cls, None)
            invitations = Team(self._core, scope, self._members.policy)._invitations
        return invitations.accept(
            token,
            member=id_text(member),
            address=address,
            carry=carry,
            attributes=attributes,
            actor=actor,
        )

    def revoke(self, id: str, *, actor: AnyActor | None = None) -> bool:
        """Withdraw a pending invitation of this target, and say whether there was one."""
        return bool(self.revoke_many([id], actor=actor))

    def revoke_many(self, ids: Iterable[str], *, actor: AnyActor | None = None) -> list[str]:
        """Withdraw invitations in one commit, and return the ids of those that were pending."""
        return self._invitations.revoke(ids, actor=actor)

    def add(
        self,
        member: Id,
        *,
        role: Roles,
        attributes: Attributes = None,
        actor: AnyActor | None = None,
    ) -> Membership:
        """Make someone a member with a role, beside any that they hold."""
        return self._members.add(id_text(member), role=role, attributes=attributes, actor=actor)

    def change(self, member: Id, *, role: Roles, actor: AnyActor | None = None) -> Membership:
        """Replace a member's roles."""
        return self._members.change(id_text(member), role=role, actor=actor)

    def remove(
        self, member: Id, *, role: Roles | None = None, actor: AnyActor | None = None
    ) -> bool:
        """Take away a role, or all of them, and say whether the member had it."""
        return self._members.remove(id_text(member), role=role, actor=actor)

    def protect(self, role: Roles, *, enabled: bool = True, actor: AnyActor | None = None) -> None:
        """From now on a role never loses its last holder on this target, or again may."""
        self._members.protect(role, enabled=enabled, actor=actor)

    def require(self, *roles: str, actor: AnyActor | None = None) -> None:
        """Raise `AccessDenied` unless the actor has one of `roles` here, or on something wider."""
        self._members.require(roles, actor=actor)

    def members(
        self,
        *,
        role: str | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> list[Membership]:
        """The members, or those with one role, by id. Each has `.member`, `.role` and `.roles`."""
        return self._members.find(role, Moment.of(at=at, position=position, known_at=known_at))

    def pending(
        self, *, at: datetime | None = None, known_at: datetime | None = None
    ) -> list[Invitation]:
        """The invitations that can be accepted, oldest first."""
        return self._invitations.pending(at=at, known_at=known_at)

    def history(self) -> list[Record]:
        """Every event of this target's invitations and memberships, in log order."""
        records = []
        with self._scope.entered():
            for cls in (Invitation, Membership):
                for found in self._core.lookup(cls, "ever", self.target.key()):
                    records += self._core.history(cls, found.id)
        # The open transaction's events have no position yet, and come last.
        return sorted(records, key=lambda record: record.position or math.inf)
