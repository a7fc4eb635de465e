"""One target's members and their roles."""

from collections.abc import Mapping
from typing import Any

import orjson
from pydantic import ValidationError
from pydantic_core import PydanticSerializationError, to_jsonable_python

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, LastHolder, NotFound, why
from erstwhile.domain.memberships.membership import (
    Joined,
    Left,
    Membership,
    Protected,
    Protection,
    RolesChanged,
)
from erstwhile.domain.model.identity import AnyActor, checked
from erstwhile.domain.model.storable import MAX_METADATA, plain_json, require_small
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.memberships.access import Rights, Roles, TeamScope
from erstwhile.memberships.listing import as_listed, common_attributes, listed_among

Attributes = Mapping[str, Any] | None


class Members:
    """Gives, takes and checks roles. `Team` describes each call."""

    def __init__(self, core: Core, scope: TeamScope) -> None:
        self._core = core
        self._scope = scope
        self._target = scope.target
        self._rights = Rights(core, scope)

    def add(
        self, member: str, *, role: Roles, attributes: Attributes, actor: AnyActor | None
    ) -> Membership:
        added = checked_roles(role)

        def work() -> Membership:
            self._rights.require(added)
            self._scope.require_not_deleted()
            given_attributes = checked_attributes(attributes)
            membership = self.active(member)
            held = membership.roles if membership else ()
            roles = tuple(dict.fromkeys(held + added))
            if membership and given_attributes and self._changes(membership, given_attributes):
                self._rights.require(roles, to=member)  # They go with all of the member's roles.
            elif roles != held:
                self._rights.require(added, to=member)
            return self.join(member, roles=roles, given=added, attributes=given_attributes)

        return self._scope.atomically(actor, work)

    def change(self, member: str, *, role: Roles, actor: AnyActor | None) -> Membership:
        roles = checked_roles(role)

        def work() -> Membership:
            membership = self.active(member)
            held = membership.roles if membership else ()
            if gained := set(roles) - set(held):
                self._rights.require(gained, to=member)
            self._rights.require_to_take(set(held) - set(roles), member)
            if membership is None:
                raise NotFound(f"{member!r} is not a member of {self._target}")
            if gained:
                self._scope.require_not_deleted()
            # Roles that only another tenant has given are given again, if the actor may give them.
            unlisted = set(roles) - gained - set(as_listed(self._core, membership).roles)
            if unlisted and self._rights.allow(
                self._core.call_context.actor(), unlisted, to=member
            ):
                return self._fire_joined(member, roles=roles, given=roles, attributes={})
            return as_listed(self._core, self._set_roles(membership, roles))

        return self._scope.atomically(actor, work)

    def remove(self, member: str, *, role: Roles | None, actor: AnyActor | None) -> bool:
        named = None if role is None else checked_roles(role)

        def work() -> bool:
            membership = self.active(member)
            if membership is None:
                self._rights.require_to_take((), member)
                return False
            removed = named or membership.roles
            self._rights.require_to_take(removed, member)
            kept = tuple(held for held in membership.roles if held not in removed)
            return self._set_roles(membership, kept).version > membership.version

        return self._scope.atomically(actor, work)

    def roles_of(self, member: str) -> tuple[str, ...]:
        """Someone's roles in this very team."""
        with self._scope.entered():
            membership = self.active(member)
        return membership.roles if membership else ()

    def protect(self, role: Roles, *, enabled: bool, actor: AnyActor | None) -> None:
        def work() -> None:
            before = self._protected_roles()
            given = set(checked_roles(role))
            self._rights.require(given)
            after = before | given if enabled else before - given
            if after != before:
                event = Protected(roles=tuple(sorted(after)))
                self._core.fire(Protection, self._target.key(), event)

        self._scope.atomically(actor, work)

    def reset(self, moment: Moment | None) -> None:
        """Inside `TeamScope.atomically`, make the team as it was, or empty. No rule applies."""
        core, key = self._core, self._target.key()
        wanted = {each.id: each for each in self._find(None, moment)} if moment else {}
        for membership in self._find(None, NOW):
            then = wanted.get(membership.id)
            if then and (then.roles, then.attributes) == (membership.roles, membership.attributes):
                del wanted[then.id]
            else:
                core.fire(Membership, membership.id, Left())
        for then in wanted.values():
            data = then.model_dump(include={"target", "member", "roles", "attributes"})
            core.fire(Membership, then.id, Joined(**data))
        protection = core.get_or_none(Protection, key, moment) if moment else None
        protected = protection.roles if protection else ()
        if set(protected) != self._protected_roles():
            core.fire(Protection, key, Protected(roles=protected))

    def listed(self, role: str | None, moment: Moment) -> list[Membership]:
        """The members, or those with one role, that the caller is told of."""
        with self._scope.entered():
            return listed_among(self._core, self._find(role, moment), role)

    def _find(self, role: str | None, moment: Moment) -> list[Membership]:
        if role is None:
            return self._core.lookup(Membership, "target", self._target.key(), moment)
        key = self._target.key(checked("a role", role))
        return self._core.lookup(Membership, "role", key, moment)

    def id_of(self, member: str) -> str:
        """The id that someone's membership has, or would have."""
        return self._target.key(checked("a member", member))

    def join(
        self,
        member: str,
        *,
        roles: tuple[str, ...],
        given: tuple[str, ...],
        attributes: Mapping[str, Any],
        invitation_id: str | None = None,
    ) -> Membership:
        """Set a member's roles and add to the attributes, inside `TeamScope.atomically`.

        `given` are those of the roles that the caller has named.
        """
        membership = self.active(member)
        merged = self._merged(member, attributes)
        if membership and invitation_id is None and not self._changes(membership, attributes):
            # Another tenant's member joins anew, so that this one lists whom it has added.
            listed = as_listed(self._core, membership).roles
            if listed and set(given) & set(membership.roles) <= set(listed):
                return as_listed(self._core, self._set_roles(membership, roles))
        if membership and self._scope.is_shared_record:
            # Whoever is told of this event must not find another tenant's attributes in it.
            held, common = membership.attributes.items(), common_attributes(self._core, membership)
            merged = {
                name: value
                for name, value in merged.items()
                if name in attributes
                or (name, value) not in held
                or (name, value) in common.items()
            }
        return self._fire_joined(member, roles, given, merged, invitation_id)

    def _fire_joined(
        self,
        member: str,
        roles: tuple[str, ...],
        given: tuple[str, ...],
        attributes: dict[str, Any],
        invitation_id: str | None = None,
    ) -> Membership:
        renewed: tuple[str, ...] = ()
        if membership := self.active(member):
            self._require_other_holders(membership, roles)
            if self._scope.is_shared_record:
                renewed = tuple(role for role in given if role in membership.roles)
        event = Joined(
            target=self._target,
            member=member,
            roles=roles,
            attributes=attributes,
            invitation=invitation_id,
            renewed=renewed,
        )
        return as_listed(self._core, self._core.fire(Membership, self._target.key(member), event))

    def _changes(self, membership: Membership, given: Mapping[str, Any]) -> bool:
        """Whether these attributes change a member's, or what the caller is told of those."""
        merged = self._merged(membership.member, given)
        listed = as_listed(self._core, membership).attributes
        is_new_here = any(
            (name, merged[name]) not in listed.items() for name in given.keys() & merged
        )
        return merged != membership.attributes or is_new_here

    def active(self, member: str) -> Membership | None:
        """Someone's membership, if they hold any role."""
        membership = self._core.get_or_none(Membership, self.id_of(member))
        return membership if membership and membership.roles else None

    def _merged(self, member: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """A member's attributes with some more, validated and as they will be stored."""
        membership = self.active(member)
        attributes = {**(membership.attributes if membership else {}), **given}
        if (attributes_model := self._scope.policy().attributes) is not None:
            try:
                model = attributes_model.model_validate(attributes)
                attributes = model.model_dump(mode="json", by_alias=True)
            except ValidationError as error:
                raise InvalidInput(f"the attributes of {member!r}: {why(error)}") from None
        return _as_stored(attributes)

    def for_invitation(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Attributes as an invitation stores them. They must fit, but others may come later."""
        if (attributes_model := self._scope.policy().attributes) is None:
            return _as_stored(given)
        # The model reads a date or a decimal back from its JSON when the invitation is accepted.
        attributes = _as_stored({name: _as_json(value) for name, value in given.items()})
        try:
            attributes_model.model_validate(attributes)
        except ValidationError as error:
            for problem in error.errors():
                name, *inside = problem["loc"] or [None]
                if name in attributes and (inside or problem["type"] != "extra_forbidden"):
                    place = ".".join(map(str, problem["loc"]))
                    raise InvalidInput(f"the attribute {place}: {problem['msg']}") from None
        return attributes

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


def _as_json(value: Any) -> Any:
    try:
        return to_jsonable_python(value, by_alias=True)
    except (PydanticSerializationError, ValueError):
        return value  # `_as_stored` refuses it, and says why.


def checked_roles(role: Roles) -> tuple[str, ...]:
    """One role or several, in order and without repeats."""
    given = role if isinstance(role, list | tuple | set | frozenset) else [role]
    if not given:
        raise InvalidInput("at least one role is needed")
    return tuple(dict.fromkeys(checked("a role", name) for name in given))


def checked_attributes(given: Attributes) -> Mapping[str, Any]:
    """A mapping, which is empty for None."""
    if not isinstance(given, Mapping | None):
        raise InvalidInput(f"attributes must be a mapping, not {type(given).__name__}")
    require_small("attributes", given, MAX_METADATA)
    return given or {}


def _as_stored(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes as they will read back. What JSON cannot hold is refused."""
    stored: dict[str, Any] = orjson.loads(plain_json("attributes", attributes))
    return stored
