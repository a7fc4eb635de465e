"""What `memberships.of` hands out."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta

from erstwhile.core import Core, UnitOfWork
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.identity import AnyActor, Id, id_text
from erstwhile.domain.model.times import Moment
from erstwhile.memberships.access import Roles, TeamScope
from erstwhile.memberships.invitations import (
    Addresses,
    Invitations,
    Issued,
    checked_list,
    is_of_tenant,
)
from erstwhile.memberships.listing import listed_events
from erstwhile.memberships.members import Attributes, Members, checked_roles

INVITATION_LIFETIME = timedelta(days=30)


class Team:
    """It keeps the scope that it was made in. Each change is atomic.

    A tenant's team for a shared type also lists and removes the roles that were given on that
    type outside any tenant, since those work in the tenant too.
    """

    def __init__(self, core: Core, scope: TeamScope) -> None:
        self.target = scope.target
        self._core = core
        self._scope = scope
        self._members = Members(core, scope)
        self._invitations = Invitations(core, scope)
        outside = scope.outside_tenants()
        self._members_outside = outside and Members(core, outside)
        self._invitations_outside = outside and Invitations(core, outside)

    def invite(
        self,
        address: str,
        *,
        role: Roles,
        expires_in: timedelta | None = INVITATION_LIFETIME,
        attributes: Attributes = None,
        actor: AnyActor | None = None,
    ) -> Issued:
        """Invite an address, in place of any invitation that it has pending.

        It expires after 30 days, or as `expires_in` says. With None it never does.
        """
        [issued] = self.invite_many(
            [address], role=role, expires_in=expires_in, attributes=attributes, actor=actor
        )
        return issued

    def invite_many(
        self,
        addresses: Iterable[str] | Mapping[str, Roles],
        *,
        role: Roles | None = None,
        expires_in: timedelta | None = INVITATION_LIFETIME,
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
        outside = self._invitations_outside
        invitations = outside if outside and is_of_tenant(token, "") else self._invitations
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
        wanted = checked_list(ids)

        def work(_: UnitOfWork) -> list[str]:
            revoked = self._invitations.revoke(wanted, actor=actor)
            outside = self._invitations_outside
            if outside and (theirs := list(filter(outside.has, wanted))):
                revoked += outside.revoke(theirs, actor=actor)
            return revoked

        return self._core.atomically(work)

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
        id, roles = id_text(member), checked_roles(role)

        def work(_: UnitOfWork) -> Membership:
            held_outside = self._roles_outside(id)
            self._remove_outside(id, [each for each in held_outside if each not in roles], actor)
            if held_outside and not self._members.roles_of(id):
                return self.add(id, role=roles, actor=actor)
            return self._members.change(id, role=roles, actor=actor)

        return self._core.atomically(work)

    def remove(
        self, member: Id, *, role: Roles | None = None, actor: AnyActor | None = None
    ) -> bool:
        """Take away a role, or all of them, and say whether the member had it."""
        id, named = id_text(member), None if role is None else checked_roles(role)

        def work(_: UnitOfWork) -> bool:
            outside = [each for each in self._roles_outside(id) if not named or each in named]
            self._remove_outside(id, outside, actor)
            return self._members.remove(id, role=named, actor=actor) or bool(outside)

        return self._core.atomically(work)

    def _roles_outside(self, member: str) -> tuple[str, ...]:
        return self._members_outside.roles_of(member) if self._members_outside else ()

    def _remove_outside(self, member: str, roles: list[str], actor: AnyActor | None) -> None:
        """By that team's rules, so a role that holds in one tenant cannot take these away."""
        if self._members_outside and roles:
            self._members_outside.remove(member, role=roles, actor=actor)

    def protect(self, role: Roles, *, enabled: bool = True, actor: AnyActor | None = None) -> None:
        """From now on a role never loses its last holder on this target, or again may."""
        self._members.protect(role, enabled=enabled, actor=actor)

    def require(self, *roles: str, actor: AnyActor | None = None) -> None:
        """Raise `AccessDenied` unless the actor has one of `roles` here, or on something wider."""
        wanted = checked_roles(roles)

        def work() -> None:
            self._core.require_role(self._scope.holders(), wanted, f"access to {self.target}")

        self._scope.atomically(actor, work)

    def members(
        self,
        *,
        role: str | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> list[Membership]:
        """The members, or those with one role, by id. Each has `.member`, `.role` and `.roles`."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        found = self._members.listed(role, moment)
        if self._members_outside:
            found += self._members_outside.listed(role, moment)
        return sorted(found, key=lambda membership: membership.member)

    def pending(
        self, *, at: datetime | None = None, known_at: datetime | None = None
    ) -> list[Invitation]:
        """The invitations that can be accepted, oldest first."""
        found = self._invitations.pending(at=at, known_at=known_at)
        if self._invitations_outside:
            found += self._invitations_outside.pending(at=at, known_at=known_at)
            found.sort(key=lambda invitation: invitation.invited_at or datetime.min)
        return found

    def history(self) -> list[Record]:
        """Every event of this target's invitations and memberships, in log order."""
        records = []
        with self._scope.entered():
            for invitation in self._core.lookup(Invitation, "ever", self.target.key()):
                records += listed_events(self._core, invitation)
            for membership in self._core.lookup(Membership, "ever", self.target.key()):
                records += listed_events(self._core, membership)
        # The open transaction's events have no position yet, and come last.
        return sorted(records, key=lambda record: record.position or math.inf)
