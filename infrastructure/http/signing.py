"""Signatures in the Standard Webhooks scheme."""

import hmac
from base64 import b64decode, b64encode
from collections.abc import Sequence
from secrets import token_bytes

_SECRET_PREFIX = "whsec_"


def new_secret() -> str:
    """A secret in that scheme's form."""
    return _SECRET_PREFIX + b64encode(token_bytes(32)).decode()


def signed(secrets: Sequence[str], id: str, seconds: int, body: bytes) -> dict[str, str]:
    """The headers for a message, with a signature for each secret."""
    keys = (b64decode(secret.removeprefix(_SECRET_PREFIX)) for secret in secrets)
    signatures = (hmac.digest(key, f"{id}.{seconds}.".encode() + body, "sha256") for key in keys)
    return {
        "content-type": "application/json",
        "webhook-id": id,
        "webhook-timestamp": str(seconds),
        "webhook-signature": " ".join(f"v1,{b64encode(each).decode()}" for each in signatures),
    }
