"""What a team tells of itself: who is listed, their history, and who gave each role.

All tenants share the team of a shared record. But a tenant is told only of the members and
invitations that were made in it, or outside any tenant.
"""

from dataclasses import dataclass
from datetime import datetime

from erstwhile.core import Core
from erstwhile.domain.memberships.invitation import Invitation, Invited
from erstwhile.domain.memberships.membership import Joined, Left, Membership, RolesChanged
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.events import Record, shown_to
from erstwhile.domain.model.identity import SHARED, Actor, ActorKind
from erstwhile.domain.model.times import Moment

_NO_TENANT = ""


@dataclass(frozen=True)
class Grant:
    """A member's role on a target, who gave it (for an invitation, who invited) and when."""

    member: str
    role: str
    target: Target
    granted_by: Actor | None
    granted_at: datetime
    granted_by_kind: ActorKind = None


def is_listed(core: Core, entry: Membership | Invitation) -> bool:
    """Whether the caller's tenant is told of a member or an invitation."""
    if not _may_be_of_another_tenant(core, entry):
        return True
    return any(record.version == entry.version for record in listed_events(core, entry))


def listed_events(core: Core, entry: Membership | Invitation) -> list[Record]:
    """Its events up to its version, from the times when the caller's tenant was told of it."""
    if not _may_be_of_another_tenant(core, entry):
        return core.history(type(entry), entry.id, limit=entry.version)
    audience = core.call_context.audience()
    ours = {_NO_TENANT, *(audience or ())}
    listed = []
    is_ours, roles = False, set[str]()
    with core.call_context.using(scope=SHARED, tenant=_NO_TENANT, audience=None):
        for record in core.history(type(entry), entry.id, limit=entry.version):
            event = record.event
            gains = isinstance(event, RolesChanged) and not roles.issuperset(event.roles)
            if gains or isinstance(event, Invited | Joined):
                is_ours = is_ours or not ours.isdisjoint(_made_in(core, record))
            if is_ours:
                listed.append(shown_to(audience, record))
            if isinstance(event, Left):
                is_ours = False
            roles = set(getattr(event, "roles", ()))
    return listed


def _may_be_of_another_tenant(core: Core, entry: Membership | Invitation) -> bool:
    is_of_shared_record = entry.tenant is None and bool(entry.target.id)
    return is_of_shared_record and core.call_context.audience() is not None


def _made_in(core: Core, record: Record) -> set[str]:
    """The tenants in which an event gave its roles."""
    if invitation_id := getattr(record.event, "invitation", None):
        # A page for accepting runs outside any tenant, which must not tell every tenant.
        [invited] = core.history(Invitation, invitation_id, limit=1)
        sent_in = invited.fired_in or _NO_TENANT
        return {sent_in, record.fired_in or sent_in}
    return {record.fired_in or _NO_TENANT}


def as_told(core: Core, invitation: Invitation) -> Invitation:
    """An invitation that names its inviter only if its first event would."""
    if invitation.tenant or core.call_context.audience() is None:
        return invitation
    [invited] = core.history(Invitation, invitation.id, limit=1)
    if invited.actor_kind != "hidden":
        return invitation
    return invitation.model_copy(update={"invited_by": None, "invited_by_kind": "hidden"})


def grants_of(core: Core, target: Target, role: str, moment: Moment) -> list[Grant]:
    """The listed holders of a role on one target, by member."""
    holders = core.lookup(Membership, "role", target.key(role), moment)
    by_member = sorted(holders, key=lambda membership: membership.member)
    return [_grant(core, each, role) for each in by_member if is_listed(core, each)]


def _grant(core: Core, membership: Membership, role: str) -> Grant:
    given = gained = _last_gained(core, membership, role)
    if invitation_id := getattr(gained.event, "invitation", None):
        [given] = core.history(Invitation, invitation_id, limit=1)
    return Grant(
        member=membership.member,
        role=role,
        target=membership.target,
        granted_by=given.actor,
        granted_by_kind=given.actor_kind,
        granted_at=gained.at,
    )


def _last_gained(core: Core, membership: Membership, role: str) -> Record:
    """The event since which the member has held a role without a break."""
    gained = None
    for record in core.history(Membership, membership.id, limit=membership.version):
        if role not in getattr(record.event, "roles", ()):
            gained = None
        elif gained is None:
            gained = record
    assert gained is not None
    return gained
