"""Who may look, and at which tenant."""

import hmac
from base64 import b64decode
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from ipaddress import ip_address

from starlette.exceptions import HTTPException
from starlette.requests import Request

from erstwhile.console.grants import Access

Authorize = Callable[[Request], Access | Awaitable[Access]]


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach an address."""
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def standalone(hosts: Collection[str], token: str | None, access: Access) -> Authorize:
    """The callback of `erstwhile console`."""

    def authorize(request: Request) -> Access:
        host = _host_name(request)
        # Another site can point its own name at us, so only the names that we know will do.
        if not (is_loopback(host) or host in hosts or (token and _is_address(host))):
            raise HTTPException(400, "This console does not answer to that host name.")
        if token and not hmac.compare_digest(_offered_token(request), token.encode()):
            challenge = {"www-authenticate": 'Basic realm="Erstwhile", charset="UTF-8"'}
            raise HTTPException(401, "Give the console's token as the password.", challenge)
        return access

    return authorize


def _host_name(request: Request) -> str:
    header = request.headers.get("host", "").lower()
    if header.startswith("["):
        host, _, _port = header.removeprefix("[").partition("]")
    else:
        host, _, _port = header.partition(":")
    return host


def _is_address(host: str) -> bool:
    with suppress(ValueError):
        return bool(ip_address(host))
    return False


def _offered_token(request: Request) -> bytes:
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "basic":
            _user, _, password = b64decode(credentials).partition(b":")
            return password
    return credentials.encode("latin-1")
