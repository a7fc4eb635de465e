"""Sends one signed webhook, to a public address or to one that the application allows."""

import hmac
import http.client
import socket
import ssl
import threading
from base64 import b64decode, b64encode
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from secrets import token_bytes
from urllib.parse import SplitResult, urlsplit

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.text import checked

Networks = Sequence[IPv4Network | IPv6Network]
_SECRET_PREFIX = "whsec_"
_GLOBAL_V6 = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")
_PROTOCOL_ASSIGNMENTS = IPv4Network("192.0.0.0/24")
_tls_context = cache(ssl.create_default_context)


def new_secret() -> str:
    """A secret in the Standard Webhooks form."""
    return _SECRET_PREFIX + b64encode(token_bytes(32)).decode()


def signed(secret: str, id: str, seconds: int, body: bytes) -> dict[str, str]:
    """The Standard Webhooks headers for a message."""
    key = b64decode(secret.removeprefix(_SECRET_PREFIX))
    signature = hmac.digest(key, f"{id}.{seconds}.".encode() + body, "sha256")
    return {
        "content-type": "application/json",
        "webhook-id": id,
        "webhook-timestamp": str(seconds),
        "webhook-signature": f"v1,{b64encode(signature).decode()}",
    }


def require_allowed(address: str, allowed: Networks) -> None:
    """Refuse an IP address that is neither public nor in an allowed network."""
    ip = _destination(_parse_address(address))
    routed = ip in _GLOBAL_V6 if ip.version == 6 else ip not in _PROTOCOL_ASSIGNMENTS
    public = routed and ip.is_global and not ip.is_multicast
    if not public and not any(ip in network for network in allowed):
        raise InvalidInput(
            f"{address} is not a public address; allow it with Engine(webhook_networks=[...])"
        )


def _parse_address(text: str) -> IPv4Address | IPv6Address:
    address, _, _interface = text.partition("%")
    return ip_address(address)


def _destination(ip: IPv4Address | IPv6Address) -> IPv4Address | IPv6Address:
    """Some IPv6 forms carry an IPv4 address, which is where the packets go."""
    if isinstance(ip, IPv4Address):
        return ip
    if ip in _NAT64:
        return IPv4Address(ip.packed[12:])
    return ip.ipv4_mapped or ip.sixtofour or ip


def checked_url(url: str, allowed: Networks) -> SplitResult:
    """A URL that may be subscribed. A host name is judged when it is resolved, at each send."""
    try:
        parts = urlsplit(checked("a URL", url, 2000))
        well_formed = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        well_formed = False
    if not well_formed or not url.isascii() or not url.isprintable() or " " in url:
        raise InvalidInput("a webhook needs an http or https URL of at most 2,000 ASCII characters")
    if "@" in parts.netloc:
        raise InvalidInput("a webhook's URL is kept in the log, so it may hold no credentials")
    host = "127.0.0.1" if parts.hostname == "localhost" else parts.hostname or ""
    with suppress(OSError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # 2130706433 and 0x7f.1 are addresses too.
    try:
        _parse_address(host)
    except ValueError:
        return parts
    require_allowed(host, allowed)
    return parts


def post(url: str, body: bytes, headers: dict[str, str], allowed: Networks, timeout: float) -> int:
    """The status of the answer. No redirect is followed, and no proxy is used."""
    parts = checked_url(url, allowed)
    host = parts.hostname or ""
    secure = parts.scheme == "https"
    port = parts.port or (443 if secure else 80)
    addresses = _resolve(host, port)
    for address in addresses:
        require_allowed(address, allowed)
    with ExitStack() as stack:
        # To an address that was checked: resolving again could give another.
        plain = stack.enter_context(_connect(addresses, port, timeout))
        # A socket's timeout is for each read, and a server can answer a byte at a time.
        timed_out = threading.Event()
        duplicate = stack.enter_context(plain.dup())
        deadline = threading.Timer(timeout, _cut_off, [duplicate, timed_out])
        deadline.start()
        stack.callback(deadline.cancel)
        connection = http.client.HTTPConnection(host, port)
        stack.callback(connection.close)
        connection.sock = (
            _tls_context().wrap_socket(plain, server_hostname=host) if secure else plain
        )
        target = parts.path or "/"
        if parts.query:
            target += f"?{parts.query}"
        try:
            connection.request("POST", target, body, {"host": parts.netloc, **headers})
            with connection.getresponse() as response:
                return response.status
        finally:
            if timed_out.is_set():
                raise TimeoutError(f"no whole answer in {timeout:g} s")


def _resolve(host: str, port: int) -> list[str]:
    addresses = []
    for *_, socket_address in socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM):
        address, *_port_and_scope = socket_address
        addresses.append(str(address))
    return addresses


def _connect(addresses: list[str], port: int, timeout: float) -> socket.socket:
    *others, last = addresses[:3]
    for address in others:
        with suppress(OSError):
            return socket.create_connection((address, port), timeout)
    return socket.create_connection((last, port), timeout)


def _cut_off(connection: socket.socket, timed_out: threading.Event) -> None:
    timed_out.set()
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
