"""Commands that list memberships."""

from typing import Annotated, Any

from typer import Argument

from erstwhile.cli.options import At, Id, Shared, TypeName
from erstwhile.cli.output import print_rows
from erstwhile.domain.memberships.membership import Membership
from erstwhile.engine import Engine
from erstwhile.memberships.team import Team

OfType = Annotated[
    str | None, Argument(metavar="[TYPE]", help="With none, the tenant or workspace.")
]
OfId = Annotated[str | None, Argument(metavar="[ID]", help="With none, the whole type.")]


def _team(shared: Shared, engine: Engine, type: str | None, id: str | None) -> Team:
    return engine.memberships.of(None if type is None else shared.type(engine, type), id)


def _view(found: Membership) -> dict[str, Any]:
    return {"member": found.member, "roles": list(found.roles), "target": str(found.target)}


def list_members(shared: Shared, type: OfType = None, id: OfId = None, at: At = None) -> None:
    """List a target's members."""
    with shared.engine() as engine:
        found = _team(shared, engine, type, id).members(at=shared.time(at))
    print_rows(shared, map(_view, found))


def pending(shared: Shared, type: OfType = None, id: OfId = None, at: At = None) -> None:
    """List a target's open invitations, oldest first."""
    with shared.engine() as engine:
        found = _team(shared, engine, type, id).pending(at=shared.time(at))
    rows = (
        {"id": i.id, "address": i.address, "roles": list(i.roles), "expires_at": i.expires_at}
        for i in found
    )
    print_rows(shared, rows)


def targets(
    shared: Shared, member: Annotated[str, Argument(metavar="MEMBER")], at: At = None
) -> None:
    """List what someone is a member of."""
    with shared.engine() as engine:
        print_rows(shared, map(_view, engine.memberships.targets(member, at=shared.time(at))))


def who_can(
    shared: Shared,
    type: TypeName,
    id: Id,
    event: Annotated[str, Argument(metavar="EVENT")],
    at: At = None,
) -> None:
    """List who holds a role for an event on a record, and who gave it to them."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        grants = engine.memberships.who_can(cls, id, cls.lifecycle.event(event), at=shared.time(at))
    print_rows(
        shared,
        (
            vars(g) | {"target": str(g.target), "granted_by": g.granted_by and str(g.granted_by)}
            for g in grants
        ),
    )
