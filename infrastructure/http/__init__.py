"""Sends one signed webhook, to a public address or to one that the application allows."""

from erstwhile.infrastructure.http.addresses import checked_url, require_allowed
from erstwhile.infrastructure.http.signing import new_secret, signed

__all__ = ["checked_url", "new_secret", "require_allowed", "signed"]
