"""Which addresses a webhook may be sent to."""

import socket
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from urllib.parse import SplitResult, urlsplit

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.identity import checked

Networks = Sequence[IPv4Network | IPv6Network]
_GLOBAL_V6 = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")
_PROTOCOL_ASSIGNMENTS = IPv4Network("192.0.0.0/24")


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
