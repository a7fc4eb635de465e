"""An invitation's token: its id, a mark of its tenant and a secret, joined by dots."""

from secrets import token_urlsafe

from erstwhile.domain.errors import InvitationRefused
from erstwhile.domain.memberships.invitation import hashed

_MARK_LENGTH = 8
_SECRET_BYTES = 32
_TOO_LONG = 200


def new_token(invitation_id: str, tenant: str) -> str:
    """A token that nobody can guess."""
    return f"{invitation_id}.{_tenant_mark(tenant)}.{token_urlsafe(_SECRET_BYTES)}"


def invitation_id_in(token: object, tenant: str) -> str:
    """The id in a well-formed token of this tenant. Only the invitation can check the secret."""
    if not isinstance(token, str) or len(token) >= _TOO_LONG:
        raise InvitationRefused("unknown")
    try:
        id, mark, _secret = token.split(".")
    except ValueError:
        raise InvitationRefused("unknown") from None
    if not (id.isascii() and id.isalnum()) or len(mark) != _MARK_LENGTH:
        raise InvitationRefused("unknown")
    if mark != _tenant_mark(tenant):
        raise InvitationRefused("other_tenant")
    return id


def _tenant_mark(tenant: str) -> str:
    """Lets a token from another tenant be recognised without reading that tenant."""
    return hashed(tenant)[:_MARK_LENGTH]
