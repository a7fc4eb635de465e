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

_NOT_BRACKETS = re.compile(r'"(?:[^"\\]++|\\.)*+"|[^"\[\]{}]++')


def require_fits(what: str, json: str, most: int) -> None:
    """Refuse JSON that is too long or too deep."""
    if len(json) > most // 4 and len(json.encode()) > most:
        raise LimitExceeded(f"{what} is over the limit of {most // 2**20} MiB as JSON")
    if json.count("[") + json.count("{") > MAX_NESTING:
        steps = (1 if bracket in "[{" else -1 for bracket in _NOT_BRACKETS.sub("", json))
        if max(accumulate(steps), default=0) > MAX_NESTING:
            raise too_deep(what)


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
