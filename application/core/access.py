"""Whether an actor holds a role. The memberships that are read are checked at commit."""

from collections.abc import Collection

from erstwhile.core.registry import Registry
from erstwhile.core.unit import Unit
from erstwhile.domain.actors import SYSTEM, Actor
from erstwhile.domain.errors import AccessDenied
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.memberships.target import Target, covering


def require_role(
    registry: Registry,
    unit: Unit,
    tenant: str,
    target: Target,
    actor: Actor | None,
    roles: Collection[str],
    action: str,
) -> None:
    """Refuse unless the actor has one of `roles` on `target`, or on something that holds it."""
    if actor is SYSTEM:
        return
    if actor is not None:
        codec = registry[Membership]
        for holder in covering(target.type, target.id, tenant, target.workspace):
            head = unit.target(codec, (codec.name, tenant, holder.key(actor)))
            if head is not None and any(role in roles for role in codec.load(head.data).roles):
                return
    who = "no actor was given" if actor is None else f"{actor!r} has no such role"
    raise AccessDenied(f"{action} {target} needs the role {' or '.join(sorted(roles))}, and {who}")
