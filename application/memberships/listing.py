"""What a team tells of itself: who is listed, their history, and who gave each role.

All tenants share the team of a shared record. But a tenant is told only of the invitations, roles
and attributes that were given in it, or outside any tenant.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from erstwhile.core import Core
from erstwhile.domain.memberships.invitation import Invitation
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


def is_listed(core: Core, invitation: Invitation) -> bool:
    """Whether the caller's tenant is told of an invitation."""
    return not _may_be_of_another_tenant(core, invitation) or bool(listed_events(core, invitation))


def as_listed(core: Core, membership: Membership) -> Membership:
    """A member as the caller's tenant is told of them. One of whom it is not told has no roles."""
    if not _may_be_of_another_tenant(core, membership):
        return membership
    return _replayed(membership, listed_events(core, membership))


def listed_among(core: Core, found: list[Membership], role: str | None = None) -> list[Membership]:
    """The members that the caller's tenant is told of, or those that it is told have a role."""
    listed = (as_listed(core, each) for each in found)
    return [each for each in listed if (role in each.roles if role else each.roles)]


def common_attributes(core: Core, membership: Membership) -> dict[str, Any]:
    """Those of a member's attributes that every tenant is told of."""
    with core.call_context.using(tenant=_NO_TENANT, audience=frozenset([_NO_TENANT])):
        return as_listed(core, membership).attributes


def listed_events(core: Core, entry: Membership | Invitation) -> list[Record]:
    """Its events up to its version, as far as the caller's tenant is told of them."""
    if not _may_be_of_another_tenant(core, entry):
        return core.history(type(entry), entry.id, limit=entry.version)
    audience = core.call_context.audience()
    ours = {_NO_TENANT, *(audience or ())}

    def is_ours(record: Record) -> bool:
        return not ours.isdisjoint(_made_in(core, record))

    with core.call_context.using(scope=SHARED, tenant=_NO_TENANT, audience=None):
        records = core.history(type(entry), entry.id, limit=entry.version)
        if isinstance(entry, Membership):
            records = list(_our_part(records, is_ours))
        elif not is_ours(records[0]):
            return []
    return [shown_to(audience, record) for record in records]


def _our_part(records: list[Record], is_ours: Callable[[Record], bool]) -> Iterator[Record]:
    """A member's events, with only the roles and attributes that our own events gave."""
    held: tuple[str, ...] = ()
    listed: tuple[str, ...] = ()
    for record in records:
        event, before = record.event, listed
        roles: tuple[str, ...] = getattr(event, "roles", ())
        given = (set(roles) - set(held)) | set(getattr(event, "renewed", ()))
        gives_here = bool(given or isinstance(event, Joined)) and is_ours(record)
        held = roles
        listed = tuple(role for role in roles if role in before or (gives_here and role in given))
        if gives_here and listed and isinstance(event, Joined):
            renewed = tuple(role for role in event.renewed if role in before)
            event = event.model_copy(update={"roles": listed, "renewed": renewed})
        elif listed != before:
            event = RolesChanged(roles=listed) if listed else Left()
        else:
            continue
        target = "active" if listed else "left"
        yield replace(record, event=event, name=event.__stored_name__, target=target)


def _replayed(membership: Membership, records: list[Record]) -> Membership:
    replayed = membership.model_copy()
    for event in (Left(), *(record.event for record in records)):
        replayed.apply(event)
    return replayed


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
    return [_grant(core, each, role) for each in listed_among(core, by_member, role)]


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
    for record in listed_events(core, membership):
        if role not in getattr(record.event, "roles", ()):
            gained = None
        elif gained is None:
            gained = record
    assert gained is not None
    return gained
