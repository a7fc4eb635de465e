"""One target's members and their roles."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, LastHolder, NotFound, why
from erstwhile.domain.memberships.membership import Joined, Left, Membership, RolesChanged
from erstwhile.domain.memberships.protection import Protected, Protection
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import Moment
from erstwhile.memberships.arguments import (
    Attributes,
    Roles,
    as_stored,
    checked_attributes,
    checked_roles,
)
from erstwhile.memberships.team_scope import TeamScope


class Members:
    """Gives, takes and checks roles. `Team` describes each call."""

    def __init__(
        self, core: Core, scope: TeamScope, attributes_model: type[BaseModel] | None
    ) -> None:
        self._core = core
        self._scope = scope
        self._target = scope.target
        self._attributes_model = attributes_model

    def add(
        self, member: str, *, role: Roles, attributes: Attributes, actor: Actor | None
    ) -> Membership:
        added = checked_roles(role)

        def work() -> Membership:
            membership = self._active(member)
            held = membership.roles if membership else ()
            roles = tuple(dict.fromkeys(held + added))
            return self.join(member, roles=roles, attributes=checked_attributes(attributes))

        return self._scope.atomically(actor, work)

    def change(self, member: str, *, role: Roles, actor: Actor | None) -> Membership:
        roles = checked_roles(role)

        def work() -> Membership:
            membership = self._active(member)
            if membership is None:
                raise NotFound(f"{member!r} is not a member of {self._target}")
            return self._set_roles(membership, roles)

        return self._scope.atomically(actor, work)

    def remove(self, member: str, *, role: Roles | None, actor: Actor | None) -> bool:
        def work() -> bool:
            membership = self._active(member)
            if membership is None:
                return False
            removed = membership.roles if role is None else checked_roles(role)
            kept = tuple(held for held in membership.roles if held not in removed)
            return self._set_roles(membership, kept).version > membership.version

        return self._scope.atomically(actor, work)

    def protect(self, role: Roles, *, enabled: bool, actor: Actor | None) -> None:
        def work() -> None:
            before = self._protected_roles()
            given = set(checked_roles(role))
            after = before | given if enabled else before - given
            if after != before:
                event = Protected(roles=tuple(sorted(after)))
                self._core.fire(Protection, self._target.key(), event)

        self._scope.atomically(actor, work)

    def require(self, roles: Sequence[str], *, actor: Actor | None) -> None:
        wanted = checked_roles(roles)

        def work() -> None:
            scope = self._core.ambient.scope()
            # A record's target names no workspace, but the roles of its workspace count too.
            target = self._target._replace(workspace=scope.workspace)
            self._core.require_role(scope.tenant, target, wanted, "access to")

        self._scope.atomically(actor, work)

    def find(self, role: str | None, moment: Moment) -> list[Membership]:
        if role is None:
            index = "target"
            key = self._target.key()
        else:
            index = "role"
            key = self._target.key(checked("a role", role))
        with self._scope.entered():
            found = self._core.lookup(Membership, index, key, moment)
        return sorted(found, key=lambda membership: membership.member)

    def id_of(self, member: str) -> str:
        """The id that someone's membership has, or would have."""
        return self._target.key(checked("a member", member))

    def join(
        self,
        member: str,
        *,
        roles: tuple[str, ...],
        attributes: Mapping[str, Any],
        invitation_id: str | None = None,
    ) -> Membership:
        """Set a member's roles and add to the attributes, inside `TeamScope.atomically`."""
        membership = self._active(member)
        held_attributes = membership.attributes if membership else {}
        merged = self._validated(member, {**held_attributes, **attributes})
        if membership:
            if invitation_id is None and merged == held_attributes:
                return self._set_roles(membership, roles)
            self._require_other_holders(membership, roles)
        event = Joined(
            target=self._target,
            member=member,
            roles=roles,
            attributes=merged,
            invitation=invitation_id,
        )
        return self._core.fire(Membership, self._target.key(member), event)

    def _active(self, member: str) -> Membership | None:
        membership = self._core.get_or_none(Membership, self.id_of(member))
        return membership if membership and membership.roles else None

    def _validated(self, member: str, attributes: dict[str, Any]) -> dict[str, Any]:
        if self._attributes_model is not None:
            try:
                model = self._attributes_model.model_validate(attributes)
                attributes = model.model_dump(mode="json", by_alias=True)
            except ValidationError as error:
                raise InvalidInput(f"the attributes of {member!r}: {why(error)}") from None
        return as_stored(attributes)

    def _set_roles(self, membership: Membership, roles: tuple[str, ...]) -> Membership:
        if roles == membership.roles:
            return membership
        self._require_other_holders(membership, roles)
        event = RolesChanged(roles=roles) if roles else Left()
        return self._core.fire(Membership, membership.id, event)

    def _protected_roles(self) -> set[str]:
        protection = self._core.get_or_none(Protection, self._target.key())
        return set(protection.roles) if protection else set()

    def _require_other_holders(self, membership: Membership, kept: tuple[str, ...]) -> None:
        """The other holders are read, so the commit fails if they have left meanwhile."""
        lost = set(membership.roles) - set(kept)
        if not lost:
            return
        for role in sorted(lost & self._protected_roles()):
            holders = self._core.lookup(Membership, "role", self._target.key(role))
            if len(holders) < 2:
                raise LastHolder(
                    f"{membership.member!r} is the last {role} of {self._target}: add another first"
                )
