"""Which optional handlers run."""

from collections.abc import Sequence
from typing import NamedTuple


class HandlerChoice(NamedTuple):
    """The names of the handlers that a caller skips, and of those that it requests."""

    skip: Sequence[str] = ()
    request: Sequence[str] = ()

    def merged(self, other: "HandlerChoice") -> "HandlerChoice":
        """What either of the two skips or requests."""
        return HandlerChoice(
            skip=tuple(dict.fromkeys((*self.skip, *other.skip))),
            request=tuple(dict.fromkeys((*self.request, *other.request))),
        )
