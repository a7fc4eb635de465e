"""One target's members and invitations."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from secrets import token_hex, token_urlsafe
from typing import Any, TypeVar

import orjson
from pydantic import BaseModel, ValidationError

from erstwhile.core import Core, OpenTransaction
from erstwhile.domain.errors import (
    AccessDenied,
    InvalidInput,
    InvitationRefused,
    LastHolder,
    NotFound,
    ScopeRequired,
    unknown,
    why,
)
from erstwhile.domain.memberships.invitation import (
    Accepted,
    Expired,
    Invitation,
    Invited,
    Revoked,
    address_key,
    hashed,
)
from erstwhile.domain.memberships.membership import Joined, Left, Membership, RolesChanged
from erstwhile.domain.memberships.target import Protected, Protection, Target
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.exact import plain_json
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import Moment, duration
from erstwhile.domain.model.transition import is_many

T = TypeVar("T")
Roles = str | Sequence[str]
Attributes = Mapping[str, Any] | None


@dataclass(frozen=True)
class Issued:
    """A new invitation. Its token is given out only here."""

    id: str
    address: str
    expires_at: datetime | None
    token: str = field(repr=False)


class Team:
    """It keeps the scope that it was made in. Each change is atomic."""

    def __init__(
        self,
        core: Core,
        cls: type[Aggregate] | None,
        id: str | None,
        model: type[BaseModel] | None,
    ) -> None:
        self._core, self._cls, self._id, self._model = core, cls, id, model
        self._scope = core.ambient.scope() if cls is None else core.ambient.over(cls)
        if cls is None and not self._scope.tenant:
            raise ScopeRequired(
                "memberships.of() is the current tenant's: use engine.scope(tenant)"
            )
        name = "" if cls is None else core.types[cls].name
        workspace = self._scope.workspace if id is None else ""
        self.target = Target(name, "" if id is None else checked("an id", id), workspace)

    @contextmanager
    def _inside(self, actor: Actor | None = None) -> Iterator[None]:
        """The target's own scope, which for a record is the one that it was created in."""
        ambient, scope = self._core.ambient, self._scope
        now = ambient.scope()
        if self._cls is not None and self._id is not None:
            with ambient.using(scope=scope):
                [scope] = self._core.scopes_of(self._cls, [self._id]).values()
        if scope.tenant and now.tenant and not now.reaches(scope.tenant, scope.workspace):
            raise AccessDenied(f"the members of {self.target} belong to another scope")
        with ambient.using(scope=scope, actor=ambient.actor(actor)):
            yield

    def _change(self, actor: Actor | None, work: Callable[[], T]) -> T:
        def inside(_: OpenTransaction) -> T:
            with self._inside(actor):
                return work()

        return self._core.atomically(inside)

    def invite(
        self,
        address: str,
        *,
        role: Roles,
        expires_in: timedelta | None = None,
        attributes: Attributes = None,
        actor: Actor | None = None,
    ) -> Issued:
        """Invite an address, in place of any invitation that it has pending."""
        options: dict[str, Any] = {"expires_in": expires_in, "attributes": attributes}
        return self.invite_many([address], role=role, actor=actor, **options)[0]

    def invite_many(
        self,
        addresses: Iterable[str],
        *,
        role: Roles,
        expires_in: timedelta | None = None,
        attributes: Attributes = None,
        actor: Actor | None = None,
    ) -> list[Issued]:
        """Invite all of these addresses, or none."""
        wanted = [
            checked("an address", a.strip() if isinstance(a, str) else a) for a in _many(addresses)
        ]
        roles, data = _roles(role), orjson.loads(plain_json("attributes", attributes or {}))
        now = self._core.now()
        try:
            span = None if expires_in is None else duration("expires_in", expires_in)
            expires_at = None if span is None else now + timedelta(microseconds=span)
        except OverflowError:
            raise InvalidInput("expires_in reaches past the year 9999") from None

        def one(address: str) -> Issued:
            id, fire = token_hex(16), self._core.fire
            for old in self._core.lookup(Invitation, "address", address_key(self.target, address)):
                fire(Invitation, old.id, Revoked(replaced_by=id) if old.is_open(now) else Expired())
            token = f"{id}.{self._tenant_mark()}.{token_urlsafe(32)}"
            facts: dict[str, Any] = {
                "address": address,
                "roles": roles,
                "attributes": data,
                "invited_at": now,
            }
            event = Invited(
                target=self.target, token_hash=hashed(token), expires_at=expires_at, **facts
            )
            fire(Invitation, id, event)
            return Issued(id, address, expires_at, token)

        return self._change(actor, lambda: list(map(one, wanted)))

    def accept(
        self,
        token: str,
        *,
        member: str,
        carry: Sequence[str] = (),
        attributes: Attributes = None,
        actor: Actor | None = None,
    ) -> Membership:
        """Close an invitation and give `member` its role, with the attributes named in `carry`."""
        membership = self.target.key(checked("a member", member))
        carry, attributes = _many(carry), _attributes(attributes)

        def work() -> Membership:
            invitation = self._invitation(token)
            if missing := set(carry) - set(invitation.attributes):
                raise unknown("attribute of the invitation", min(missing), invitation.attributes)
            self._core.fire(
                Invitation, invitation.id, Accepted(member=member, membership=membership)
            )
            data = {**{name: invitation.attributes[name] for name in carry}, **attributes}
            return self._join(member, invitation.roles, data, invitation.id)

        return self._change(self._core.ambient.actor(actor) or member, work)

    def _invitation(self, token: str) -> Invitation:
        pieces = token.split(".") if isinstance(token, str) and len(token) < 200 else []
        if (
            len(pieces) != 3
            or not (pieces[0].isascii() and pieces[0].isalnum())
            or len(pieces[1]) != 8
        ):
            raise InvitationRefused("unknown")
        if pieces[1] != self._tenant_mark():
            raise InvitationRefused("other_tenant")
        # Tenant-wide, so that one for another workspace gets its own reason.
        with self._core.ambient.using(scope=self._scope._replace(workspace="")):
            invitation = self._core.get_or_none(Invitation, pieces[0])
        if invitation is None:
            raise InvitationRefused("unknown")
        invitation.require_acceptable(token, self.target, self._core.now())
        return invitation

    def _tenant_mark(self) -> str:
        """Lets a token from another tenant be recognised without reading that tenant."""
        return hashed(self._scope.tenant)[:8]

    def revoke(self, id: str, *, actor: Actor | None = None) -> bool:
        """Withdraw a pending invitation of this target, and say whether there was one."""
        return bool(self.revoke_many([id], actor=actor))

    def revoke_many(self, ids: Iterable[str], *, actor: Actor | None = None) -> list[str]:
        """Withdraw invitations in one commit, and return the ids of those that were pending."""
        wanted = _many(ids)

        def one(id: str) -> bool:
            found = self._core.get_or_none(Invitation, id)
            if found is None or found.target != self.target or not found.is_open(self._core.now()):
                return False
            return bool(self._core.fire(Invitation, id, Revoked()))

        return self._change(actor, lambda: list(filter(one, wanted)))

    def add(
        self, member: str, *, role: Roles, attributes: Attributes = None, actor: Actor | None = None
    ) -> Membership:
        """Make someone a member with a role, beside any that they hold."""
        roles = _roles(role)

        def work() -> Membership:
            held = found.roles if (found := self._member(member)) else ()
            return self._join(
                member, tuple(dict.fromkeys((*held, *roles))), _attributes(attributes), None
            )

        return self._change(actor, work)

    def change(self, member: str, *, role: Roles, actor: Actor | None = None) -> Membership:
        """Replace a member's roles."""
        roles = _roles(role)

        def work() -> Membership:
            if (found := self._member(member)) is None:
                raise NotFound(f"{member!r} is not a member of {self.target}")
            return self._set_roles(found, roles)

        return self._change(actor, work)

    def remove(self, member: str, *, role: Roles | None = None, actor: Actor | None = None) -> bool:
        """Take away a role, or all of them, and say whether the member had it."""

        def work() -> bool:
            if (found := self._member(member)) is None:
                return False
            kept = () if role is None else tuple(r for r in found.roles if r not in _roles(role))
            return self._set_roles(found, kept).version > found.version

        return self._change(actor, work)

    def protect(self, role: Roles, *, enabled: bool = True, actor: Actor | None = None) -> None:
        """From now on a role never loses its last holder on this target, or again may."""

        def work() -> None:
            found = self._core.get_or_none(Protection, self.target.key())
            held = set(found.roles if found else ())
            roles = held.union(_roles(role)) if enabled else held.difference(_roles(role))
            if roles != held:
                self._core.fire(
                    Protection, self.target.key(), Protected(roles=tuple(sorted(roles)))
                )

        self._change(actor, work)

    def _member(self, member: str) -> Membership | None:
        found = self._core.get_or_none(Membership, self.target.key(checked("a member", member)))
        return found if found and found.roles else None

    def _join(
        self, member: str, roles: tuple[str, ...], data: Mapping[str, Any], invitation: str | None
    ) -> Membership:
        found = self._member(member)
        data = {**(found.attributes if found else {}), **data}
        if self._model is not None:
            try:
                data = self._model.model_validate(data).model_dump(mode="json", by_alias=True)
            except ValidationError as error:
                raise InvalidInput(f"the attributes of {member!r}: {why(error)}") from None
        data = orjson.loads(plain_json("attributes", data))
        if found and invitation is None and data == found.attributes:
            return self._set_roles(found, roles)
        if found:
            self._require_other_holders(found, roles)
        event = Joined(
            target=self.target, member=member, roles=roles, attributes=data, invitation=invitation
        )
        return self._core.fire(Membership, self.target.key(member), event)

    def _set_roles(self, found: Membership, roles: tuple[str, ...]) -> Membership:
        if roles == found.roles:
            return found
        self._require_other_holders(found, roles)
        return self._core.fire(Membership, found.id, RolesChanged(roles=roles) if roles else Left())

    def _require_other_holders(self, found: Membership, roles: tuple[str, ...]) -> None:
        """The other holders are read, so the commit fails if they have left meanwhile."""
        lost = set(found.roles) - set(roles)
        protection = self._core.get_or_none(Protection, self.target.key()) if lost else None
        for role in sorted(lost.intersection(protection.roles if protection else ())):
            if len(self._core.lookup(Membership, "role", self.target.key(role))) < 2:
                raise LastHolder(
                    f"{found.member!r} is the last {role} of {self.target}: add another first"
                )

    def require(self, *roles: str, actor: Actor | None = None) -> None:
        """Raise `AccessDenied` unless the actor has one of `roles` here, or on something wider."""
        core, wanted = self._core, _roles(roles)

        def work() -> None:
            scope = core.ambient.scope()
            target = self.target._replace(workspace=scope.workspace)
            core.require_role(scope.tenant, target, wanted, "access to")

        self._change(actor, work)

    def members(
        self, *, role: str | None = None, at: datetime | None = None, position: int | None = None
    ) -> list[Membership]:
        """The members, or those with one role, by id. Each has `.member`, `.role` and `.roles`."""
        index = (
            ("target", self.target.key())
            if role is None
            else ("role", self.target.key(checked("a role", role)))
        )
        with self._inside():
            found = self._core.lookup(Membership, *index, Moment.of(None, at, position))
        return sorted(found, key=lambda membership: membership.member)

    def pending(self, *, at: datetime | None = None) -> list[Invitation]:
        """The invitations that can be accepted, oldest first."""
        with self._inside():
            found = self._core.lookup(Invitation, "target", self.target.key(), Moment.of(at=at))
        now = at or self._core.now()
        return [invitation for invitation in found if invitation.is_open(now)]

    def history(self) -> list[Record]:
        """Every event of this target's invitations and memberships, in log order."""
        with self._inside():
            records = [
                record
                for cls in (Invitation, Membership)
                for found in self._core.lookup(cls, "ever", self.target.key())
                for record in self._core.history(cls, found.id)
            ]
        return sorted(records, key=lambda record: record.position or 2**63)


def _many(items: Iterable[str]) -> list[str]:
    if not is_many(items):
        raise InvalidInput(f"expected a list, not {items!r}")
    return list(items)


def _attributes(given: Attributes) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InvalidInput(f"attributes must be a mapping, not {type(given).__name__}")
    return given or {}


def _roles(role: Roles) -> tuple[str, ...]:
    given = role if isinstance(role, list | tuple | set | frozenset) else [role]
    if not given:
        raise InvalidInput("at least one role is needed")
    return tuple(dict.fromkeys(checked("a role", name) for name in given))
