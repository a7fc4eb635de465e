"""What a leaf of the tree says of one event. docs/format.md states this for other programs.

A leaf holds the columns that no erasure changes as they are, and the others through a salted hash.
Once its salt is deleted, that hash tells nothing, and the leaf stands.
"""

from collections.abc import Iterable, Iterator, Mapping
from hashlib import sha256
from operator import itemgetter
from typing import Any, NamedTuple

from erstwhile.domain.erasure.erasures import ERASURE, Erased
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.sealing.merkle import leaf_hash

Columns = Mapping[str, Any]

SALT_BYTES = 16
FIXED = (
    *("position", "txn", "recorded_at", "token", "type", "tenant", "version", "workspace"),
    *("source", "target", "at", "cause"),
)
ERASABLE = ("id", "event", "data", "actor", "metadata", "key", "extra")

_fixed, _erasable = itemgetter(*FIXED), itemgetter(*ERASABLE)
_NULL = b"\xff\xff\xff\xff"


def _encoded(values: Iterable[object]) -> bytes:
    parts = []
    for value in values:
        if value is None:
            parts.append(_NULL)
        else:
            text = str(value).encode()
            parts += (len(text).to_bytes(4), text)
    return b"".join(parts)


def commitment(salt: bytes, event: Columns) -> bytes:
    """The salted hash of the erasable columns."""
    if len(salt) != SALT_BYTES:
        raise ValueError("its salt has the wrong length")  # A longer one could hide a column.
    return sha256(salt + _encoded(_erasable(event))).digest()


def leaf(event: Columns, first_commitment: bytes) -> bytes:
    """An event's leaf, from the commitment that it had before any erasure."""
    # A membership's id is a hash of its member, so it is the only id that an erasure changes.
    id = None if event["type"] == Membership.__stored_name__ else event["id"]
    # And what an erasure has said can itself never be erased.
    data = event["data"] if event["type"] == ERASURE else None
    return leaf_hash(_encoded((*_fixed(event), id, data)) + first_commitment)


class Chain(NamedTuple):
    """One event's commitments before its first erasure and after its last."""

    first: bytes
    last: bytes
    erasure: int  # the position of the last


class Chains:
    """What the erasures in a log account for."""

    def __init__(self) -> None:
        self._chains: dict[int, Chain] = {}

    def add(self, position: int, erased: Erased) -> Iterator[int]:
        """Take in the next erasure. Yields each position that it did not find as it was left."""
        for rewritten, before, after in erased.rewritings():
            earlier = self._chains.get(rewritten)
            if earlier and earlier.last != before:
                yield rewritten
            self._chains[rewritten] = Chain(earlier.first if earlier else before, after, position)

    def leaf_of(self, event: Columns, salt: bytes) -> bytes:
        """An event's leaf. It raises ValueError if the event is not as its erasure left it."""
        now, chain = commitment(salt, event), self._chains.get(event["position"])
        if chain and chain.last != now:
            raise ValueError(f"it is not what the erasure at position {chain.erasure} left")
        return leaf(event, chain.first if chain else now)

    def last_erasure(self, position: int) -> int:
        """The position of the last erasure that rewrote an event, or 0."""
        chain = self._chains.get(position)
        return chain.erasure if chain else 0
