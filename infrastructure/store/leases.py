"""Finds the outbox's entries that can start, and keeps track of who holds them.

A lease is a token and a due time in the future. So it also holds up the rest of its lane.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.log import of_types
from erstwhile.infrastructure.store.rows import WAITING, Entry, named
from erstwhile.infrastructure.store.schema import IS_TIMER, OUTBOX

_BEYOND_ALL = "\U0010ffff" * 64


class Startable(NamedTuple):
    """The entries that one version of the code could start now: its timers, or all the others."""

    db: Database
    code: str
    types: Sequence[str]
    are_timers: bool
    upto: int
    now: int

    def exist(self) -> bool:
        """Whether there are any."""
        return bool(self.db.read(*self._query("1 = 1", "position, rank", 1)))

    def oldest(self, most: int) -> list[Entry]:
        """The first in the order of the log."""
        return named(Entry, self.db.walk(*self._query("1 = 1", "position, rank", most)))

    def of_other_tenants(self, than: str, after: str | None, most: int) -> list[Entry]:
        """The first of the tenants that follow `after`, going round, with one tenant left out."""
        before, beyond = ("", than), (than + "\x01", _BEYOND_ALL)
        stretches = [beyond, before]
        if after is not None and after < than:
            stretches = [(after + "\x01", than), beyond, before]
        elif after is not None and after > than:
            stretches = [(after + "\x01", _BEYOND_ALL), before, beyond]
        sql, params = self._query(
            "tenant >= :low AND tenant < :high", "tenant, position, rank", most
        )
        for low, high in stretches:
            if low < high and (rows := self.db.walk(sql, params | {"low": low, "high": high})):
                return named(Entry, rows)
        return []

    def _query(self, where: str, order: str, most: int) -> tuple[str, dict[str, Any]]:
        # What other code has to deliver holds up its lane too. So does another tenant's entry,
        # which keeps a lane in order however the tenants take turns.
        locator, (among, params) = self.db.locator, of_types(self.types)
        is_held_up = (
            f"SELECT 1 FROM {OUTBOX} b WHERE b.lane = o.lane AND b.status + 0 = {WAITING} "
            f"AND b.lane <> '' AND (b.position, b.rank) < (o.position, o.rank) AND (b.due > :now "
            f"OR b.tenant <> o.tenant OR {locator}(b.passed_over_by, :code) > 0) LIMIT 1"
        )
        kind = IS_TIMER if self.are_timers else f"NOT ({IS_TIMER})"
        # The expressions leave the planner only the index that gives the order.
        position = "position" if order.startswith("position") else "position + 0"
        sql = (
            f"SELECT {OUTBOX.names} FROM {OUTBOX} o WHERE status = {WAITING} AND {where} "
            f"AND {kind} AND {position} <= :upto AND due <= :now "
            f"AND {among} AND {locator}(o.passed_over_by, :code) = 0 AND ({is_held_up}) IS NULL "
            f"ORDER BY {order} LIMIT {most}"
        )
        return sql, params | {"upto": self.upto, "now": self.now, "code": self.code}


def still_held(db: Database, entries: Sequence[Entry]) -> set[tuple[int, str]]:
    """The keys of those whose lease no other worker has taken, and no fail-over has lost."""
    if not entries:
        return set()
    sql = db.for_each(
        {"position": "int", "handler": "text", "lease": "int"},
        "o.position, o.handler",
        f"{OUTBOX} o",
        "o.position = w.position AND o.handler = w.handler AND o.lease = w.lease",
    )
    return set(db.read(sql, {"wanted": packed([(*e.key, e.lease) for e in entries])}))
