"""Commands that list memberships."""

from typing import Annotated, Any

from typer import Argument

from erstwhile.cli.options import At, Id, KnownAt, Shared, TypeName
from erstwhile.cli.output import print_rows
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.engine import Engine
from erstwhile.memberships.listing import Grant
from erstwhile.memberships.team import Team

OfType = Annotated[
    str | None, Argument(metavar="[TYPE]", help="With none, the tenant or workspace.")
]
OfId = Annotated[str | None, Argument(metavar="[ID]", help="With none, the whole type.")]


def _team(shared: Shared, engine: Engine, type: str | None, id: str | None) -> Team:
    cls = None if type is None else shared.type(engine, type)
    return engine.memberships.of(cls, id)


def _membership_view(found: Membership) -> dict[str, Any]:
    return {"member": found.member, "roles": list(found.roles), "target": str(found.target)}


def _invitation_view(found: Invitation) -> dict[str, Any]:
    return {
        "id": found.id,
        "address": found.address,
        "roles": list(found.roles),
        "expires_at": found.expires_at,
    }


def _grant_view(grant: Grant) -> dict[str, Any]:
    granted_by = grant.granted_by and str(grant.granted_by)
    return vars(grant) | {"target": str(grant.target), "granted_by": granted_by}


def list_members(
    shared: Shared, type: OfType = None, id: OfId = None, at: At = None, known_at: KnownAt = None
) -> None:
    """List a target's members."""
    with shared.engine() as engine:
        team = _team(shared, engine, type, id)
        found = team.members(at=shared.time(at), known_at=shared.time(known_at))
    print_rows(shared, map(_membership_view, found))


def pending(
    shared: Shared, type: OfType = None, id: OfId = None, at: At = None, known_at: KnownAt = None
) -> None:
    """List a target's open invitations, oldest first."""
    with shared.engine() as engine:
        team = _team(shared, engine, type, id)
        found = team.pending(at=shared.time(at), known_at=shared.time(known_at))
    print_rows(shared, map(_invitation_view, found))


def targets(
    shared: Shared,
    member: Annotated[str, Argument(metavar="MEMBER")],
    at: At = None,
    known_at: KnownAt = None,
) -> None:
    """List what someone is a member of."""
    with shared.engine() as engine:
        found = engine.memberships.targets(
            member, at=shared.time(at), known_at=shared.time(known_at)
        )
        print_rows(shared, map(_membership_view, found))


def who_can(
    shared: Shared,
    type: TypeName,
    id: Id,
    event: Annotated[str, Argument(metavar="EVENT")],
    at: At = None,
    known_at: KnownAt = None,
) -> None:
    """List who holds a role for an event on a record, and who gave it to them."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        grants = engine.memberships.who_can(
            cls, id, cls.lifecycle.event(event), at=shared.time(at), known_at=shared.time(known_at)
        )
    print_rows(shared, map(_grant_view, grants))
