"""Limits on what is stored. docs/guarantees.md lists them all."""

import re
from itertools import accumulate

from erstwhile.domain.errors import LimitExceeded

MAX_EVENT = 2**24
MAX_STATE = 2**25
MAX_METADATA = 2**20
MAX_NESTING = 100
MAX_TRANSACTION_EVENTS = 500_000
MAX_TRANSACTION = 2**27

_UNSTRUCTURAL = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS = {ord("["): 1, ord("{"): 1, ord("]"): -1, ord("}"): -1}


def require_fits(what: str, json: str, most: int) -> None:
    """Refuse JSON that is too long or too deep."""
    if len(json) > most // 4 and len(json.encode()) > most:
        raise LimitExceeded(f"{what} is over the limit of {most // 2**20} MiB as JSON")
    if json.count("[") + json.count("{") > MAX_NESTING and _depth(json) > MAX_NESTING:
        raise too_deep(what)


def _depth(json: str) -> int:
    unescaped = json.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    # Two quotes with no bracket between them change nothing, and most strings leave just that.
    structure = unescaped.translate(None, _UNSTRUCTURAL).replace(b'""', b"")
    brackets = b"".join(structure.split(b'"')[::2])
    return max(accumulate(map(_STEPS.__getitem__, brackets)), default=0)


def too_deep(what: str) -> LimitExceeded:
    """The error for data that nests too deeply."""
    return LimitExceeded(
        f"{what} nests deeper than the limit of {MAX_NESTING} levels, or holds itself"
    )


def is_too_deep(error: Exception) -> bool:
    """Whether a JSON library gave up for that reason."""
    return bool(
        re.search("(?i)recursion limit|circular reference|depth exceeded", str(error)[:300])
    )
