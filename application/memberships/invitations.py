"""One target's invitations, and their tokens: an id, a mark of the tenant and a secret."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from secrets import token_hex, token_urlsafe
from typing import NamedTuple

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, InvitationRefused, unknown
from erstwhile.domain.memberships.invitation import (
    Accepted,
    Declined,
    Expired,
    Invitation,
    Invited,
    Revoked,
    hashed,
    identity,
)
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.model.identity import (
    EVERYTHING,
    SHARED,
    Actor,
    AnyActor,
    Scope,
    actor_of,
    checked,
    is_many,
)
from erstwhile.domain.model.times import NOW, Moment, duration
from erstwhile.memberships.access import Rights, Roles, TeamScope
from erstwhile.memberships.listing import as_told, is_listed
from erstwhile.memberships.members import Attributes, Members, checked_attributes, checked_roles

Addresses = str | Sequence[str] | None

_MARK_LENGTH = 8
_SECRET_BYTES = 32
_TOO_LONG = 200


@dataclass(frozen=True)
class Issued:
    """A new invitation. Its token is given out only here."""

    id: str
    address: str
    expires_at: datetime | None
    token: str = field(repr=False)


class Invitations:
    """Issues, accepts and revokes them. `Team` describes each call."""

    def __init__(self, core: Core, scope: TeamScope) -> None:
        self._core = core
        self._scope = scope
        self._target = scope.target
        self._members = Members(core, scope)
        self._rights = Rights(core, scope)

    def invite(
        self,
        addresses: Iterable[str] | Mapping[str, Roles],
        *,
        role: Roles | None,
        expires_in: timedelta | None,
        attributes: Attributes,
        actor: AnyActor | None,
    ) -> list[Issued]:
        listed = checked_list(addresses)
        wanted = _by_identity(listed, addresses, role)
        stored_attributes = self._members.for_invitation(checked_attributes(attributes))
        now = self._core.now()
        expires_at = _deadline(now, expires_in)

        def issue(address: str, roles: tuple[str, ...]) -> Issued:
            self._rights.require(roles)
            self._scope.require_not_deleted()
            id = token_hex(16)
            self._close_pending(address, replaced_by=id, now=now)
            token = _new_token(id, self._scope.made_in.tenant)
            event = Invited(
                target=self._target,
                address=address,
                roles=roles,
                attributes=stored_attributes,
                token_hash=hashed(token),
                invited_at=now,
                expires_at=expires_at,
            )
            self._core.fire(Invitation, id, event)
            return Issued(id=id, address=address, expires_at=expires_at, token=token)

        def work() -> list[Issued]:
            issued = {key: issue(*invitee) for key, invitee in wanted.items()}
            return [issued[identity(address)] for address in listed]

        return self._scope.atomically(actor, work)

    def _close_pending(self, address: str, *, replaced_by: str, now: datetime) -> None:
        # The claim cannot stop a race between two spellings, and only this look-up is checked.
        lookup = self._core.lookup if address.isascii() else self._core.lookup_for_commit
        for old in lookup(Invitation, "invitee", identity(address)):
            if old.target != self._target:
                continue
            if old.is_open(now):
                self._rights.require(old.roles)
                self._core.fire(Invitation, old.id, Revoked(replaced_by=replaced_by))
            else:
                self._core.fire(Invitation, old.id, Expired())

    def accept(
        self,
        token: str,
        *,
        member: str,
        address: Addresses,
        carry: Sequence[str],
        attributes: Attributes,
        actor: AnyActor | None,
    ) -> Membership:
        membership_id = self._members.id_of(member)
        carried_names = [checked("an attribute", name) for name in checked_list(carry)]
        own_attributes = checked_attributes(attributes)

        def work() -> Membership:
            invitation = self._acceptable(token, member)
            self._require_addressed_to(invitation, address)
            if missing := set(carried_names) - set(invitation.attributes):
                raise unknown("attribute of the invitation", min(missing), invitation.attributes)
            event = Accepted(member=member, membership=membership_id)
            self._core.fire(Invitation, invitation.id, event)
            carried = {name: invitation.attributes[name] for name in carried_names}
            given = {**own_attributes, **carried}
            held = self._members.active(member)
            kept = self._out_of_reach(invitation, held)
            if held and kept:
                given = {name: given[name] for name in given if name not in held.attributes}
            return self._members.join(
                member,
                roles=tuple(dict.fromkeys(kept + invitation.roles)),
                given=invitation.roles,
                attributes=given,
                invitation_id=invitation.id,
            )

        return self._scope.atomically(self._core.call_context.actor(actor) or member, work)

    def _out_of_reach(self, invitation: Invitation, held: Membership | None) -> tuple[str, ...]:
        """A member's roles that the inviter may not take away, so the invitation leaves them."""
        if held is None or not self._rights.are_limited():
            return ()
        inviter = self._inviter(invitation)
        return tuple(role for role in held.roles if not self._rights.allow(inviter, [role]))

    def preview(self, token: str) -> Invitation:
        return self._scope.atomically(None, lambda: as_told(self._core, self._acceptable(token)))

    def decline(self, token: str, *, actor: AnyActor | None) -> None:
        def work() -> None:
            self._core.fire(Invitation, self._open(token).id, Declined())

        self._scope.atomically(actor, work)

    def _open(self, token: str) -> Invitation:
        made_in = self._scope.made_in
        if not is_of_tenant(token, made_in.tenant):
            raise InvitationRefused("other_tenant")
        invitation = invitation_for(self._core, token, made_in)
        if invitation.target != self._target:
            raise InvitationRefused("other_target")
        invitation.require_open(self._core.now())
        return invitation

    def _acceptable(self, token: str, member: str | None = None) -> Invitation:
        invitation = self._open(token)
        if self._scope.is_deleted():
            raise InvitationRefused("revoked")
        if not self._is_permitted(invitation, member):
            if self._is_permitted(invitation):
                said = (
                    f"from {member!r}, who may not give themselves a role: someone else must invite"
                )
                raise InvitationRefused("not_permitted", said)
            raise InvitationRefused("not_permitted")
        return invitation

    def acceptable_among(self, invitations: list[Invitation]) -> list[Invitation]:
        """Those of this target's open invitations that `accept` would take now."""
        if self._scope.is_deleted():
            return []
        if not self._rights.are_limited():
            return invitations
        return self._scope.atomically(None, lambda: list(filter(self._is_permitted, invitations)))

    def _is_permitted(self, invitation: Invitation, member: str | None = None) -> bool:
        """Whoever invited must still be allowed to, or a removed owner could come back."""
        if not self._rights.are_limited():
            return True
        return self._rights.allow(self._inviter(invitation), invitation.roles, to=member)

    def _inviter(self, invitation: Invitation) -> Actor | None:
        return actor_of(invitation.invited_by, invitation.invited_by_kind)

    def _require_addressed_to(self, invitation: Invitation, address: Addresses) -> None:
        if address is None and not self._scope.policy().require_address:
            return
        given = [address] if isinstance(address, str) else checked_list(address or ())
        owned = {identity(checked("an address", each)) for each in given if each}
        if identity(invitation.address) not in owned:
            raise InvitationRefused("other_address")

    def has(self, id: str) -> bool:
        """Whether an invitation is to this very team."""
        with self._scope.entered():
            found = self._core.get_or_none(Invitation, id)
        return found is not None and found.target == self._target

    def revoke_all(self) -> None:
        """Inside `TeamScope.atomically`, withdraw every invitation. No rule applies."""
        for invitation in self._open_at(NOW, self._core.now()):
            self._core.fire(Invitation, invitation.id, Revoked())

    def revoke(self, ids: list[str], *, actor: AnyActor | None) -> list[str]:
        def work() -> list[str]:
            self._rights.require(())
            revoked = []
            for id in ids:
                found = self._core.get_or_none(Invitation, id)
                if found and found.target == self._target and found.is_open(self._core.now()):
                    self._rights.require(found.roles)
                    self._core.fire(Invitation, id, Revoked())
                    revoked.append(id)
            return revoked

        return self._scope.atomically(actor, work)

    def pending(self, *, at: datetime | None, known_at: datetime | None) -> list[Invitation]:
        moment = Moment.of(at=at, known_at=known_at)
        # An invitation that has expired since was still open for whoever asked at `known_at`.
        now = self._core.now()
        with self._scope.entered():
            found = self._open_at(moment, at or min(known_at or now, now))
            found = [each for each in found if is_listed(self._core, each)]
            if moment == NOW:
                found = self.acceptable_among(found)
            # Who may invite is up to the code, so the log cannot say who could in the past.
            elif self._scope.is_deleted(moment):
                return []
            return [as_told(self._core, each) for each in found]

    def _open_at(self, moment: Moment, then: datetime) -> list[Invitation]:
        found = self._core.lookup(Invitation, "target", self._target.key(), moment)
        return [invitation for invitation in found if invitation.is_open(then)]


def checked_list(items: Iterable[str]) -> list[str]:
    """Several strings. One alone is refused, since it would be taken letter by letter."""
    if not is_many(items) or isinstance(items, bytes):
        raise InvalidInput(f"expected a list, not {items!r}")
    return list(items)


def checked_address(address: object) -> str:
    """An address, without white space around it."""
    text = checked("an address", address.strip() if isinstance(address, str) else address)
    if not identity(text):
        raise InvalidInput(f"the address {text!r} has nothing in it that can be seen")
    return text


class _Invitee(NamedTuple):
    address: str
    roles: tuple[str, ...]


def _by_identity(listed: list[str], addresses: object, role: Roles | None) -> dict[str, _Invitee]:
    """An address that is listed twice gets one invitation, since a second would end the first."""
    invitees: dict[str, _Invitee] = {}
    for given in listed:
        address = checked_address(given)
        roles = addresses[given] if role is None and isinstance(addresses, Mapping) else role
        if roles is None:
            raise InvalidInput("give a role, or a mapping from each address to its role")
        invitee = _Invitee(address, checked_roles(roles))
        if invitees.setdefault(identity(address), invitee).roles != invitee.roles:
            raise InvalidInput(f"{address!r} is listed twice, with different roles")
    return invitees


def _deadline(now: datetime, expires_in: timedelta | None) -> datetime | None:
    if expires_in is None:
        return None
    try:
        return now + timedelta(microseconds=duration("expires_in", expires_in))
    except OverflowError:
        raise InvalidInput("expires_in reaches past the year 9999") from None


def _new_token(invitation_id: str, tenant: str) -> str:
    """A token that nobody can guess."""
    return f"{invitation_id}.{_tenant_mark(tenant)}.{token_urlsafe(_SECRET_BYTES)}"


def invitation_for(core: Core, token: object, scope: Scope) -> Invitation:
    """The invitation that has this token: in the scope's tenant, or in any if it has none."""
    mark = _mark_in(token)
    if mark == _tenant_mark(""):
        reach = SHARED
    elif not scope.tenant:
        reach = EVERYTHING
    elif mark == _tenant_mark(scope.tenant):
        reach = Scope(scope.tenant)  # So one for another workspace gets its own reason.
    else:
        raise InvitationRefused("other_tenant")
    with core.call_context.using(scope=reach):
        for invitation in core.lookup(Invitation, "token", hashed(str(token))):
            return invitation
    raise InvitationRefused("unknown")


def is_of_tenant(token: object, tenant: str) -> bool:
    """Whether a token says that it is."""
    return _mark_in(token) == _tenant_mark(tenant)


def _mark_in(token: object) -> str:
    if not isinstance(token, str) or len(token) >= _TOO_LONG:
        raise InvitationRefused("unknown")
    try:
        id, mark, _secret = token.split(".")
    except ValueError:
        raise InvitationRefused("unknown") from None
    if not (id.isascii() and id.isalnum()) or len(mark) != _MARK_LENGTH:
        raise InvitationRefused("unknown")
    return mark


def _tenant_mark(tenant: str) -> str:
    """Lets a token from another tenant be recognised without reading that tenant."""
    return hashed(tenant)[:_MARK_LENGTH]
