"""The salts of events, and the Merkle tree over them."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from secrets import token_hex
from typing import NamedTuple

import orjson

from erstwhile.domain.errors import StoreError
from erstwhile.domain.sealing import merkle
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.rows import EventRow, NodeRow, SealRow, named
from erstwhile.infrastructure.store.schema import SEALS, TREE, prefixed

LOCK = "seals"
ORIGIN, _SEALED = "origin", "sealed"
# Only subtrees of this height and more are stored. Lower ones are made again from their leaves.
_BLOCK_HEIGHT = 8
_BLOCK = 1 << _BLOCK_HEIGHT


class Sealed(NamedTuple):
    """How many events the tree has, the position of the last, and when that was sealed."""

    size: int = 0
    position: int = 0
    at: int = 0


def sealed(db: Store) -> Sealed:
    """How far the tree has come."""
    return Sealed(*orjson.loads(db.setting(_SEALED) or "[]"))


def origin(db: Store) -> str:
    """The name by which checkpoints know this log. It is chosen when it is first asked for."""
    if (name := db.setting(ORIGIN)) is None:
        with db.locked(LOCK):
            name = db.setting(ORIGIN) or f"erstwhile/{token_hex(16)}"
            db.set_setting(ORIGIN, name)
    return name


def at_positions(db: Database, positions: Sequence[int]) -> dict[int, SealRow]:
    """The rows that some events have."""
    sql = db.sql.for_each(
        {"n": "int"}, prefixed("s", SEALS.columns), f"{SEALS} s", "s.position = w.n"
    )
    rows = named(SealRow, db.read(sql, {"wanted": packed([[each] for each in positions])}))
    return {row.position: row for row in rows}


def between(db: Database, after: int, upto: int) -> dict[int, SealRow]:
    """Those of the events in (after, upto]."""
    sql = f"SELECT {SEALS.names} FROM {SEALS} WHERE position > :after AND position <= :upto"
    return {
        row.position: row for row in named(SealRow, db.read(sql, {"after": after, "upto": upto}))
    }


def with_events(db: Database, upto: int) -> Iterator[tuple[EventRow, SealRow | None]]:
    """Every event up to a position, with its row if it has one."""
    after = 0
    while after < upto:
        events, reached = log.batch(db, EventRow, None, after, upto, foreign=True)
        rows = between(db, after, reached)
        yield from ((event, rows.get(event.position)) for event in events)
        after = reached


def save(db: Database, rows: Sequence[SealRow], replacing: Sequence[int]) -> None:
    """Store rows. Those at the positions in `replacing` have had one before."""
    if replacing:
        db.delete(SEALS, [(position,) for position in replacing])
    db.insert(SEALS, rows)


def extend(db: Store, before: Sealed, leaves: Sequence[bytes], now: Sealed) -> None:
    """Add the subtrees that some more leaves complete. Their own rows have been saved."""
    number, held = divmod(before.size, _BLOCK)
    waiting = [*_leaves_until(db, before.position, held), *leaves]
    for start in range(0, len(waiting) - _BLOCK + 1, _BLOCK):
        block = merkle.Frontier(waiting[start : start + _BLOCK])
        _add_node(db, NodeRow(_BLOCK_HEIGHT, number + start // _BLOCK, block.root()))
    db.set_setting(_SEALED, packed(now))


def _add_node(db: Database, node: NodeRow) -> None:
    nodes = [node]
    while node.number & 1:
        left = _node(db, node.height, node.number - 1)
        node = NodeRow(node.height + 1, node.number >> 1, merkle.node_hash(left, node.hash))
        nodes.append(node)
    db.insert(TREE, nodes)


def _node(db: Database, height: int, number: int) -> bytes:
    sql = f"SELECT hash FROM {TREE} WHERE height = :height AND number = :number"
    found: bytes | None = db.value(sql, {"height": height, "number": number})
    if found is None:
        raise StoreError(f"{TREE} has lost rows: export the store and restore it, to seal it anew")
    return found


def _leaves_until(db: Database, position: int, count: int) -> list[bytes]:
    sql = f"SELECT leaf FROM {SEALS} WHERE position <= :last ORDER BY position DESC LIMIT {count}"
    return [leaf for (leaf,) in reversed(db.read(sql, {"last": position}))]


def subtrees(db: Store) -> merkle.Subtree:
    """Reads the stored tree, and remembers the parts that it has used."""
    size, last, _ = sealed(db)

    @lru_cache(maxsize=16)
    def block(number: int) -> list[bytes]:
        first, end = number * _BLOCK, min((number + 1) * _BLOCK, size)
        # A log has gaps only if it was restored from one tenant's export.
        sql = (
            f"SELECT leaf FROM {SEALS} WHERE position > :first AND position <= :end + :gaps "
            "AND number >= :first AND number < :end ORDER BY position LIMIT :end - :first"
        )
        return [leaf for (leaf,) in db.read(sql, {"first": first, "end": end, "gaps": last - size})]

    @lru_cache(maxsize=4096)
    def subtree(height: int, number: int) -> bytes:
        if height >= _BLOCK_HEIGHT:
            return _node(db, height, number)
        place, start = divmod(number << height, _BLOCK)
        return merkle.Frontier(block(place)[start : start + (1 << height)]).root()

    return subtree
