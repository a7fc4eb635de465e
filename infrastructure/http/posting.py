"""One POST through httpcore, over a connection whose address and lifetime are ours to decide."""

import socket
import ssl
import threading
import time
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any, NamedTuple

import httpcore

from erstwhile.infrastructure.http.addresses import Networks, checked_url, require_allowed

_ADDRESSES_TRIED = 3
_tls_context = cache(ssl.create_default_context)


class Answer(NamedTuple):
    """The final status, and for how many seconds the server asks to be left alone."""

    status: int
    retry_after: float | None


def post(
    url: str, body: bytes, headers: dict[str, str], allowed: Networks, timeout: float
) -> Answer:
    """It takes at most `timeout` seconds in all. No redirect is followed, and no proxy is used."""
    parts = checked_url(url, allowed)
    is_secure = parts.scheme == "https"
    target = httpcore.URL(
        scheme=parts.scheme,
        host=parts.hostname or "",
        port=parts.port or (443 if is_secure else 80),
        target=(parts.path or "/") + (f"?{parts.query}" if parts.query else ""),
    )
    deadline = time.monotonic() + timeout
    try:
        with ExitStack() as stack:
            network = _Network(allowed, deadline, stack)
            context = _tls_context() if is_secure else None
            connection = httpcore.HTTPConnection(target.origin, context, network_backend=network)
            sent = [("host", parts.netloc), ("user-agent", "Erstwhile-Webhooks"), *headers.items()]
            # The answer's body is never read.
            with (
                connection,
                connection.stream("POST", target, headers=sent, content=body) as answer,
            ):
                given = {name.lower(): value for name, value in answer.headers}
                return Answer(answer.status, _seconds(given.get(b"retry-after", b"")))
    except (
        OSError,
        httpcore.TimeoutException,
        httpcore.NetworkError,
        httpcore.ProtocolError,
    ) as error:
        if (
            isinstance(error, TimeoutError | httpcore.TimeoutException)
            or time.monotonic() >= deadline
        ):
            raise TimeoutError(f"no whole answer in {timeout:g} s") from None
        raise


class _Network(httpcore.SyncBackend):
    """It connects to addresses that it has checked, since resolving again could give others."""

    def __init__(self, allowed: Networks, deadline: float, stack: ExitStack) -> None:
        self._allowed, self._deadline, self._stack = allowed, deadline, stack

    def _left(self) -> float:
        return max(0.001, self._deadline - time.monotonic())

    def connect_tcp(self, host: str, port: int, *_: Any, **__: Any) -> httpcore.NetworkStream:
        addresses = _resolved(host, port).result(self._left())
        for address in addresses:
            require_allowed(address, self._allowed)
        *others, last = addresses[:_ADDRESSES_TRIED]
        for address in others:
            with suppress(httpcore.ConnectError, httpcore.ConnectTimeout):
                return self._watched(super().connect_tcp(address, port, self._left() / 2))
        return self._watched(super().connect_tcp(last, port, self._left()))

    def _watched(self, stream: httpcore.NetworkStream) -> httpcore.NetworkStream:
        """A socket's own timeout is for each read, and a server can answer a byte at a time."""
        duplicate = self._stack.enter_context(stream.get_extra_info("socket").dup())
        timer = threading.Timer(self._left(), _cut_off, [duplicate])
        timer.daemon = True
        timer.start()
        self._stack.callback(timer.cancel)
        return stream


def _resolved(host: str, port: int) -> Future[list[str]]:
    """On a thread of its own, because a look-up has no timeout."""
    future = Future[list[str]]()

    def resolve() -> None:
        try:
            found = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM)
            future.set_result([str(address) for *_, (address, *_rest) in found])
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=resolve, name="erstwhile-resolver", daemon=True).start()
    return future


def _cut_off(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _seconds(retry_after: bytes) -> float | None:
    """The header holds a number of seconds, or a date."""
    text = retry_after.decode("latin-1").strip()
    if text.isascii() and text.isdecimal():
        return float(text)
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return (date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)).total_seconds()
