"""One target's invitations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from secrets import token_hex

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, InvitationRefused, unknown
from erstwhile.domain.memberships.invitation import (
    Accepted,
    Expired,
    Invitation,
    Invited,
    Revoked,
    address_key,
    hashed,
)
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import Moment, duration
from erstwhile.memberships.arguments import (
    Attributes,
    Roles,
    as_stored,
    checked_attributes,
    checked_list,
    checked_roles,
)
from erstwhile.memberships.members import Members
from erstwhile.memberships.team_scope import TeamScope
from erstwhile.memberships.tokens import invitation_id_in, new_token


@dataclass(frozen=True)
class Issued:
    """A new invitation. Its token is given out only here."""

    id: str
    address: str
    expires_at: datetime | None
    token: str = field(repr=False)


class Invitations:
    """Issues, accepts and revokes them. `Team` describes each call."""

    def __init__(self, core: Core, scope: TeamScope, members: Members) -> None:
        self._core = core
        self._scope = scope
        self._target = scope.target
        self._members = members

    def invite(
        self,
        addresses: Iterable[str],
        *,
        role: Roles,
        expires_in: timedelta | None,
        attributes: Attributes,
        actor: Actor | None,
    ) -> list[Issued]:
        wanted = [_checked_address(address) for address in checked_list(addresses)]
        roles = checked_roles(role)
        stored_attributes = as_stored(attributes or {})
        now = self._core.now()
        expires_at = _deadline(now, expires_in)

        def issue(address: str) -> Issued:
            id = token_hex(16)
            self._close_pending(address, replaced_by=id, now=now)
            token = new_token(id, self._scope.made_in.tenant)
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

        return self._scope.atomically(actor, lambda: [issue(address) for address in wanted])

    def _close_pending(self, address: str, *, replaced_by: str, now: datetime) -> None:
        for old in self._core.lookup(Invitation, "address", address_key(self._target, address)):
            event = Revoked(replaced_by=replaced_by) if old.is_open(now) else Expired()
            self._core.fire(Invitation, old.id, event)

    def accept(
        self,
        token: str,
        *,
        member: str,
        carry: Sequence[str],
        attributes: Attributes,
        actor: Actor | None,
    ) -> Membership:
        membership_id = self._members.id_of(member)
        carried_names = checked_list(carry)
        own_attributes = checked_attributes(attributes)

        def work() -> Membership:
            invitation = self._acceptable(token)
            if missing := set(carried_names) - set(invitation.attributes):
                raise unknown("attribute of the invitation", min(missing), invitation.attributes)
            event = Accepted(member=member, membership=membership_id)
            self._core.fire(Invitation, invitation.id, event)
            carried = {name: invitation.attributes[name] for name in carried_names}
            return self._members.join(
                member,
                roles=invitation.roles,
                attributes={**carried, **own_attributes},
                invitation_id=invitation.id,
            )

        return self._scope.atomically(self._core.ambient.actor(actor) or member, work)

    def _acceptable(self, token: str) -> Invitation:
        made_in = self._scope.made_in
        id = invitation_id_in(token, made_in.tenant)
        # Tenant-wide, so that one for another workspace gets its own reason.
        with self._core.ambient.using(scope=made_in._replace(workspace="")):
            invitation = self._core.get_or_none(Invitation, id)
        if invitation is None:
            raise InvitationRefused("unknown")
        invitation.require_acceptable(token, self._target, self._core.now())
        return invitation

    def revoke(self, ids: Iterable[str], *, actor: Actor | None) -> list[str]:
        wanted = checked_list(ids)

        def work() -> list[str]:
            revoked = []
            for id in wanted:
                found = self._core.get_or_none(Invitation, id)
                if found and found.target == self._target and found.is_open(self._core.now()):
                    self._core.fire(Invitation, id, Revoked())
                    revoked.append(id)
            return revoked

        return self._scope.atomically(actor, work)

    def pending(self, *, at: datetime | None, known_at: datetime | None) -> list[Invitation]:
        moment = Moment.of(at=at, known_at=known_at)
        with self._scope.entered():
            found = self._core.lookup(Invitation, "target", self._target.key(), moment)
        # An invitation that has expired since was still open for whoever asked at `known_at`.
        now = self._core.now()
        then = at or min(known_at or now, now)
        return [invitation for invitation in found if invitation.is_open(then)]


def _checked_address(address: object) -> str:
    if isinstance(address, str):
        address = address.strip()
    return checked("an address", address)


def _deadline(now: datetime, expires_in: timedelta | None) -> datetime | None:
    if expires_in is None:
        return None
    try:
        return now + timedelta(microseconds=duration("expires_in", expires_in))
    except OverflowError:
        raise InvalidInput("expires_in reaches past the year 9999") from None
