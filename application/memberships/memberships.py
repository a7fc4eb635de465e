"""Memberships across targets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from pydantic import BaseModel

from erstwhile.core import Core, Key, deleted_among
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.errors import InvalidInput, InvitationRefused
from erstwhile.domain.memberships.invitation import Invitation, identity
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import (
    EVERYTHING,
    SHARED,
    AnyActor,
    Id,
    Scope,
    checked_id,
    id_text,
)
from erstwhile.domain.model.times import Moment
from erstwhile.memberships.access import Roles, TeamPolicy, TeamScope, checked_model
from erstwhile.memberships.invitations import (
    Addresses,
    Invitations,
    checked_address,
    invitation_for,
)
from erstwhile.memberships.listing import Grant, grants_of, listed_among
from erstwhile.memberships.members import Attributes, Members
from erstwhile.memberships.team import Team


class Memberships:
    """`engine.memberships`."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._policies: dict[type[Aggregate] | None, TeamPolicy] = {None: TeamPolicy()}

    def policy(
        self,
        cls: type[Aggregate] | None = None,
        *,
        may_grant: Mapping[str, Roles] | None = None,
        require_address: bool = False,
        attributes: type[BaseModel] | None = None,
    ) -> None:
        """Set the rules for one type's teams, or with no type for all the others.

        `may_grant` maps a role to those that its holders may give and take away. With
        `require_address`, an accept must show the invited address.
        """
        known = None if cls is None else self._core.types[cls].cls
        self._policies[known] = TeamPolicy.of(may_grant, require_address, attributes)

    def of(
        self,
        cls: type[Aggregate] | None = None,
        id: Id | None = None,
        *,
        attributes: type[BaseModel] | None = None,
    ) -> Team:
        """The team of one record, of a type, or of the current tenant or workspace.

        `attributes` is a model that members' attributes must fit.
        """
        if cls is None and id is not None:
            raise InvalidInput("an id needs its type")
        return Team(self._core, self._team_scope(cls, id_text(id), checked_model(attributes)))

    def _team_scope(
        self, cls: type[Aggregate] | None, id: str | None, model: type[BaseModel] | None = None
    ) -> TeamScope:
        def policy() -> TeamPolicy:
            found = self._policies.get(cls) or self._policies[None]
            return replace(found, attributes=model) if model else found

        return TeamScope(self._core, cls, id, policy)

    def preview(self, token: str) -> Invitation:
        """The invitation that a token would accept. It raises what `accept` would of the token."""
        return Invitations(self._core, self._scope_for(token)).preview(token)

    def accept(
        self,
        token: str,
        *,
        member: Id,
        address: Addresses = None,
        carry: Sequence[str] = (),
        attributes: Attributes = None,
        actor: AnyActor | None = None,
    ) -> Membership:
        """As a team's `accept`, for whichever team the token is of."""
        return Team(self._core, self._scope_for(token)).accept(
            token, member=member, address=address, carry=carry, attributes=attributes, actor=actor
        )

    def decline(self, token: str, *, actor: AnyActor | None = None) -> None:
        """Turn an invitation down."""
        Invitations(self._core, self._scope_for(token)).decline(token, actor=actor)

    def invitations(self, address: str) -> list[Invitation]:
        """What an address can accept, oldest first. Outside any tenant, that of all tenants."""
        call_context, key = self._core.call_context, identity(checked_address(address))
        with call_context.using(
            scope=call_context.scope() if call_context.scope().tenant else EVERYTHING
        ):
            found = self._core.lookup(Invitation, "invitee", key)
        return list(filter(self._is_acceptable, found))

    def _is_acceptable(self, invitation: Invitation) -> bool:
        if not invitation.is_open(self._core.now()):
            return False
        type = invitation.target.type
        if type and type not in self._core.types.by_name:
            return True  # Only code that has the type knows its policy.
        invitations = Invitations(self._core, self._scope_of(invitation))
        return bool(invitations.acceptable_among([invitation]))

    def _scope_for(self, token: str) -> TeamScope:
        callers = self._core.call_context.scope()
        return self._scope_of(invitation_for(self._core, token, callers))

    def _scope_of(self, invitation: Invitation) -> TeamScope:
        callers = self._core.call_context.scope()
        type, id, _ = invitation.target
        home = Scope(invitation.tenant or "", invitation.workspace or "")
        cls = self._core.types.stored(type).cls if type else None
        is_shared = cls is not None and not cls.__scoped__
        if callers.tenant and not home.tenant and not is_shared:
            raise InvitationRefused("other_tenant")
        if not callers.sees(home.workspace):
            raise InvitationRefused("other_target")
        with self._core.call_context.using(scope=callers if is_shared and id else home):
            return self._team_scope(cls, id or None)

    def targets(
        self,
        member: Id,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> list[Membership]:
        """A member's memberships in the current scope and on shared types, each with `.target`."""
        core = self._core
        member = checked_id("a member", member)
        moment = Moment.of(at=at, position=position, known_at=known_at)
        found = core.lookup(Membership, "member", member, moment)
        if core.call_context.scope().tenant:
            shared_types = {name for name, codec in core.types.by_name.items() if not codec.scoped}
            with core.call_context.using(scope=SHARED):
                unscoped = core.lookup(Membership, "member", member, moment)
            shared = [each for each in unscoped if each.target.type in shared_types]
            found += listed_among(core, shared)
        deleted = deleted_among(core, map(_record_of, found), moment)
        found = [membership for membership in found if _record_of(membership) not in deleted]
        return sorted(found, key=lambda membership: (membership.target, membership.tenant or ""))

    def who_can(
        self,
        cls: type[Aggregate],
        id: Id,
        event: type[Event],
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> list[Grant]:
        """Who held a role for `event` on this record, now or then, and who gave it to them."""
        core = self._core
        moment = Moment.of(at=at, position=position, known_at=known_at)
        record = core.get(cls, id_text(id), moment)
        if not isinstance(event, type) or event not in cls.lifecycle.events:
            raise InvalidInput(f"{cls.__stored_name__} has no event {event!r}")
        service = core.types.service_handlers.get(cls)
        roles = service.roles(event) if service else cls.lifecycle.roles(event, record.state)
        if not roles:
            raise InvalidInput(f"{event.__stored_name__} needs no role, so anyone can fire it")
        home = Scope(record.tenant or "", record.workspace or "")
        grants = []
        for tenant, target in TypeRoles(core, cls).holders(record.id, home):
            with core.call_context.using(scope=Scope(tenant)):
                for role in sorted(roles):
                    grants += grants_of(core, target, role, moment)
        return grants


def reset_team(core: Core, cls: type[Aggregate], id: str, moment: Moment | None) -> None:
    """Make a record's team as it was, or empty, and withdraw its invitations. No rule applies."""
    scope = TeamScope(core, cls, id, TeamPolicy)

    def work() -> None:
        Members(core, scope).reset(moment)
        Invitations(core, scope).revoke_all()

    scope.atomically(None, work)


def _record_of(membership: Membership) -> Key:
    return Key(membership.target.type, membership.tenant or "", membership.target.id)
