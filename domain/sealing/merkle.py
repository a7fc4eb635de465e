"""The Merkle tree of RFC 6962."""

from collections.abc import Callable, Iterable, Sequence
from hashlib import sha256

Subtree = Callable[[int, int], bytes]
"""The hash of a full subtree, by its height and its place among those of that height."""


def leaf_hash(entry: bytes) -> bytes:
    """The hash of one entry."""
    return sha256(b"\x00" + entry).digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    """The hash of two subtrees."""
    return sha256(b"\x01" + left + right).digest()


class Frontier:
    """Gives the root of any number of leaves, and holds one hash for each binary digit of it."""

    def __init__(self, leaves: Iterable[bytes] = ()) -> None:
        self.size = 0
        self._full: list[bytes] = []
        for leaf in leaves:
            self.add(leaf)

    def add(self, leaf: bytes) -> None:
        """One more."""
        carry, node = self.size, leaf
        while carry & 1:
            node, carry = node_hash(self._full.pop(), node), carry >> 1
        self._full.append(node)
        self.size += 1

    def root(self) -> bytes:
        """Of the leaves so far."""
        *rest, node = self._full or [sha256().digest()]
        for left in reversed(rest):
            node = node_hash(left, node)
        return node


def _split(size: int) -> int:
    """The largest power of two below `size`."""
    return 1 << (size - 1).bit_length() - 1


def root(subtree: Subtree, end: int, start: int = 0) -> bytes:
    """The hash of the leaves from `start` up to `end`."""
    size = end - start
    if not size:
        return sha256().digest()
    if size.bit_count() == 1:
        height = size.bit_length() - 1
        return subtree(height, start >> height)
    middle = start + _split(size)
    return node_hash(root(subtree, middle, start), root(subtree, end, middle))


def path(subtree: Subtree, index: int, end: int, start: int = 0) -> list[bytes]:
    """The hashes that lead from one leaf to the root, lowest first."""
    if end - start == 1:
        return []
    middle = start + _split(end - start)
    if index < middle:
        return [*path(subtree, index, middle, start), root(subtree, end, middle)]
    return [*path(subtree, index, end, middle), root(subtree, middle, start)]


def root_by_path(leaf: bytes, index: int, size: int, hashes: Sequence[bytes]) -> bytes | None:
    """The root that a path leads to, or None if it is not one for that place."""
    if not 0 <= index < size or (size == 1) != (not hashes):
        return None
    if size == 1:
        return leaf
    *lower, sibling = hashes
    middle = _split(size)
    if index < middle:
        left = root_by_path(leaf, index, middle, lower)
        return left and node_hash(left, sibling)
    right = root_by_path(leaf, index - middle, size - middle, lower)
    return right and node_hash(sibling, right)
