"""The checks that read other records: roles and claims. `fire` and `explain` share them.

They read through the transaction, so its commit fails if what they relied on has changed.
"""

from collections.abc import Collection, Iterable
from typing import Any

from erstwhile.domain.errors import AccessDenied, ClaimTaken, UnreadableEvent
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.memberships.target import Holder, Target, covering, covering_shared
from erstwhile.domain.model import checks
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import SYSTEM, Actor, Scope
from erstwhile.domain.model.lifecycle import Keys
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.batch import NO_KEYS
from erstwhile.infrastructure.store.rows import Key
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.unit_of_work import UnitOfWork


def require_access(
    registry: Registry,
    call_context: CallContext,
    unit: UnitOfWork,
    record: Key,
    scope: Scope,
    event: type[Event],
    actor: Actor | None,
) -> None:
    """Refuse a caller who may not fire `event` at a loaded record."""
    cls, head = registry.by_name[record.type].cls, unit.heads[record]
    seen = head if head and scope.sees(head.workspace) else None
    if roles := cls.lifecycle.roles(event, seen.state if seen else None):
        holders = covering_shared(record.type, record.id, call_context.scope)
        if cls.__scoped__:
            home = Scope(record.tenant, seen.workspace if seen else scope.workspace)
            holders = covering(record.type, record.id, home)
        action = f"{event.__stored_name__} on {Target(record.type, record.id)}"
        require_role(registry, unit, holders, actor, roles, action)
    if seen is not head:
        checks.select(cls, record.id, None, event)
        raise AccessDenied(f"{checks.label(cls, record.id)} is in another workspace")


def require_role(
    registry: Registry,
    unit: UnitOfWork,
    holders: Iterable[Holder],
    actor: Actor | None,
    roles: Collection[str],
    action: str,
) -> None:
    """Refuse unless the actor has one of `roles` on one of the `holders`."""
    if actor is SYSTEM:
        return
    if actor is not None:
        codec = registry[Membership]
        for tenant, target in holders:
            head = unit.head_to_write(codec, Key(codec.name, tenant, target.key(actor)))
            if head is not None and any(role in roles for role in codec.load(head.data).roles):
                return
    who = "no actor was given" if actor is None else f"{actor!r} has no such role"
    raise AccessDenied(f"{action} needs the role {' or '.join(sorted(roles))}, and {who}")


def require_free_claims(unit: UnitOfWork, codec: Codec[Any], record: Key, keys: Keys) -> Keys:
    """Refuse a claim that another record holds. The commit checks again.

    Returns those that an erased record does not get, because they come of its replacements.
    """
    claims = codec.lifecycle.claims
    unclaimed = codec.claims_on_replacements(keys) if claims and keys and codec.marks else NO_KEYS
    if unclaimed and not unit.was_erased_from(record):
        unclaimed = NO_KEYS
    for name, key in sorted(keys - unclaimed) if claims else ():
        if name in claims:
            try:
                holders = unit.holders(codec, Scope(record.tenant), name, key, but_for=record)
            except UnreadableEvent as error:
                # A record that this code cannot read keeps the keys that it had.
                raise ClaimTaken(codec.name, name, key) from error
            if holders:
                raise ClaimTaken(codec.name, name, key)
    return unclaimed


def record_to_judge(unit: UnitOfWork, codec: Codec[A], record: Key, scope: Scope) -> A:
    """A copy of a loaded record for guards, or a blank one if it does not exist yet."""
    head = unit.heads[record]
    if head is None:
        return codec.blank(scope.tenant, record.id, scope.workspace)
    return unit.copy(codec, record, head)
