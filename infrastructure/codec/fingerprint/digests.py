"""Short hashes. Lanes, delivery ids and imported rows' keys are stored, so these never change."""

from hashlib import blake2b


def digest(*parts: object) -> str:
    """A short hash of `parts`."""
    return blake2b(ascii(parts).encode(), digest_size=8).hexdigest()
