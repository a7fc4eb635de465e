"""An invitation's token: its id, a mark of its tenant and a secret, joined by dots."""

from secrets import token_urlsafe

from erstwhile.core import Core
from erstwhile.domain.errors import InvitationRefused
from erstwhile.domain.memberships.invitation import Invitation, hashed
from erstwhile.domain.model.scope import EVERYTHING, SHARED, Scope

_MARK_LENGTH = 8
_SECRET_BYTES = 32
_TOO_LONG = 200


def new_token(invitation_id: str, tenant: str) -> str:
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
    with core.ambient.using(scope=reach):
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
