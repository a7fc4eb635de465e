"""Who holds a role, and who gave it to them."""

from dataclasses import dataclass
from datetime import datetime

from erstwhile.core import Core
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.actors import Actor, ActorKind
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.times import Moment


@dataclass(frozen=True)
class Grant:
    """A member's role on a target, who gave it (for an invitation, who invited) and when."""

    member: str
    role: str
    target: Target
    granted_by: Actor | None
    granted_at: datetime
    granted_by_kind: ActorKind = None


def grants_of(core: Core, target: Target, role: str, moment: Moment) -> list[Grant]:
    """The holders of a role on one target, by member."""
    holders = core.lookup(Membership, "role", target.key(role), moment)
    by_member = sorted(holders, key=lambda membership: membership.member)
    return [_grant(core, membership, role) for membership in by_member]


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
