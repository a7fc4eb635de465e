"""Who may look, and at which tenant."""

import hmac
from base64 import b64decode
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from enum import Enum
from ipaddress import ip_address
from typing import Final

from starlette.exceptions import HTTPException
from starlette.requests import Request

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.scope import EVERYTHING, SHARED, Scope


class _All(Enum):
    ALL_TENANTS = "all tenants"


ALL_TENANTS: Final = _All.ALL_TENANTS
Verdict = str | tuple[str, str | None] | _All | bool | None
Authorize = Callable[[Request], Verdict | Awaitable[Verdict]]


def scope_of(verdict: object) -> Scope:
    """The scope that an authorisation callback has granted."""
    if not verdict:
        raise HTTPException(403, "You may not use this console.")
    if verdict is ALL_TENANTS or verdict is True:
        return SHARED if verdict is True else EVERYTHING
    if isinstance(verdict, str | tuple):
        return Scope.of(verdict) if isinstance(verdict, str) else Scope.of(*verdict)
    raise DefinitionError(f"authorize returned a {type(verdict).__name__}, which names no tenant")


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach an address."""
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def standalone(hosts: Collection[str], token: str | None, verdict: Verdict) -> Authorize:
    """The callback of `erstwhile console`."""

    def authorize(request: Request) -> Verdict:
        header = request.headers.get("host", "").lower()
        host = header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]
        # Another site can point its own name at us, so only the names that we know will do.
        if not (is_loopback(host) or host in hosts or (token and _is_address(host))):
            raise HTTPException(400, "This console does not answer to that host name.")
        if token and not hmac.compare_digest(_offered(request), token.encode()):
            challenge = {"www-authenticate": 'Basic realm="Erstwhile", charset="UTF-8"'}
            raise HTTPException(401, "Give the console's token as the password.", challenge)
        return verdict

    return authorize


def _is_address(host: str) -> bool:
    with suppress(ValueError):
        return bool(ip_address(host))
    return False


def _offered(request: Request) -> bytes:
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "basic":
            return b64decode(credentials).partition(b":")[2]
    return credentials.encode("latin-1")
