"""Claims, indexes and timers: which records held a key, and when."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from erstwhile.domain.model.identity import Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import rewriting
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.generations import OWN_STATE, OWN_STATE_REACHED
from erstwhile.infrastructure.store.rows import CURRENT, Key, named
from erstwhile.infrastructure.store.schema import EVENTS, LOOKUPS, OUTBOX
from erstwhile.projections.state.generations import StateGenerations


class Holding(NamedTuple):
    """A record that holds a key, and the position from which it has."""

    record: Key
    since: int


class Lookups:
    """Reads this code's look-ups, once they reflect every commit so far."""

    def __init__(self, db: Database, generations: StateGenerations) -> None:
        self._db, self._generations = db, generations

    def holders(
        self, codec: Codec[Any], scope: Scope, name: str, key: str, moment: Moment = NOW
    ) -> list[Key]:
        """The records of the scope's tenant that hold `key`, longest first."""
        where = f"{held(moment)} AND key = :key"
        if not scope.everything:
            where += " AND tenant = :tenant"
        params = {"key": key, "tenant": scope.tenant, **moment.bounds()}
        with self._db.about(keys=[(name, key)]):
            return [each.record for each in self._select(codec, name, where, params)]

    def all_holders(self, codec: Codec[Any], name: str) -> list[Holding]:
        """Every record that holds any key of one index."""
        return self._select(codec, name, held(NOW), {})

    def ever(
        self, codec: Codec[Any], name: str, key: str, tenants: Collection[str] | None
    ) -> list[Holding]:
        """The records that hold a key or once did, in some tenants or in any, earliest first."""
        among, params = rewriting.of_tenants(self._db, tenants)
        where = f"closed IN (0, 1) AND key = :key AND {among}"
        return self._select(codec, name, where, params | {"key": key})

    def is_held(self, codec: Codec[Any], record: Key, name: str, key: str) -> bool | None:
        """Whether a record holds a key, or None if it never has."""
        where = "key = :key AND tenant = :tenant AND id = :id"
        params = {"key": key, "tenant": record.tenant, "id": record.id}
        if self._select(codec, name, f"closed = 0 AND {where}", params):
            return True
        return False if self._select(codec, name, f"closed = 1 AND {where}", params) else None

    def _select(
        self, codec: Codec[Any], name: str, where: str, params: dict[str, Any]
    ) -> list[Holding]:
        # One statement, whose first row says how far the generation had come for the others.
        sql = (
            f"SELECT 0, {OWN_STATE_REACHED}, '', '' UNION ALL "
            f"SELECT 1, since_position, tenant, id FROM {LOOKUPS} "
            f"WHERE generation = {OWN_STATE} AND name = :name AND {where} ORDER BY 1, 2"
        )
        params = params | {"type": codec.name, "fingerprint": codec.fingerprint, "name": name}
        needed = 0 if self._db.in_snapshot() else CURRENT
        while True:
            (_, reached, _, _), *rows = self._db.read(sql, params)
            if reached >= needed:
                return [
                    Holding(Key(codec.name, tenant, id), since) for _, since, tenant, id in rows
                ]
            needed = self._generations.catch_up(codec)


def held(moment: Moment, table: str = "") -> str:
    """SQL for the look-up rows that hold at `moment`, whose bounds are its parameters."""
    if moment == NOW:
        return f"{table}closed = 0"
    begun = " AND ".join(f"{table}since_{name} <= :{name}" for name in moment.bounds())
    not_ended = " OR ".join(f"{table}until_{name} > :{name}" for name in moment.bounds())
    return f"{table}closed IN (0, 1) AND {begun} AND ({table}closed = 0 OR {not_ended})"


# Timers


class Timer(NamedTuple):
    """One of a generation's timed events."""

    generation: int
    type: str
    name: str


class DueTimer(NamedTuple):
    """A timer whose time has come. `position` is that of the event which started it."""

    position: int
    handler: str
    type: str
    tenant: str
    workspace: str


def _due(db: Database, select: str, more: str = "") -> str:
    queued = (
        f"SELECT 1 FROM {OUTBOX} o WHERE o.position = l.since_position AND o.handler = {_HANDLER}"
    )
    return db.sql.for_each(
        {"generation": "int", "type": "text", "name": "text"},
        select,
        f"{LOOKUPS} l",
        "l.generation = w.generation AND l.name = w.name AND l.closed = 0 AND l.key <= :now "
        f"{more} AND ({queued}) IS NULL",
    )


DUE_AT_ONCE = 200
_HANDLER = "'timer ' || l.name || ' ' || l.key"


def due(
    db: Database, timers: Sequence[Timer], now: str, not_of: Collection[str] = ()
) -> list[DueTimer]:
    """Some due timers that the outbox lacks, leaving some tenants out."""
    others = (
        f"AND l.tenant NOT IN ({db.sql.listed({'tenant': 'text'}, ':not_of')})" if not_of else ""
    )
    workspace = f"(SELECT workspace FROM {EVENTS} WHERE position = l.since_position)"
    sql = _due(db, f"l.since_position, {_HANDLER}, w.type, l.tenant, {workspace}", others)
    params = {"wanted": packed(timers), "now": now, "not_of": packed([[each] for each in not_of])}
    return named(DueTimer, db.read(f"{sql} LIMIT {DUE_AT_ONCE}", params))


def count_due(db: Database, timer: Timer, now: str) -> int:
    """How many of them there are of one timed event."""
    sql = f"SELECT count(*) FROM ({_due(db, 'l.id')}) due"
    return int(db.value(sql, {"wanted": packed([timer]), "now": now}))


# Claims that several records hold, as can happen when the claim is newer than they are


@dataclass(frozen=True)
class DuplicateClaim:
    """A key of a claim, and the records that hold it. They keep working, and no other can join."""

    type: str
    tenant: str | None
    claim: str
    key: str
    ids: list[str]

    def __str__(self) -> str:
        where = f" in tenant {self.tenant!r}" if self.tenant else ""
        holders = " and ".join(map(repr, self.ids))
        return f"{self.type} {holders}{where} hold the same {self.claim}, {self.key!r}"


def duplicate_claims(
    db: Database, codec: Codec[Any], generation: int, limit: int
) -> list[DuplicateClaim]:
    """Up to `limit` of them for each of a type's claims."""
    holds = "generation = :generation AND name = :name AND closed = 0"
    keys = (
        f"SELECT key, tenant FROM {LOOKUPS} WHERE {holds} GROUP BY key, tenant "
        "HAVING count(*) > 1 ORDER BY key, tenant LIMIT :limit"
    )
    holders = f"{holds} AND l.key = w.key AND l.tenant = w.tenant"
    sql = db.sql.nested(keys, "l.key, l.tenant, l.id", f"{LOOKUPS} l", holders)
    found = []
    for name in sorted(codec.lifecycle.claims):
        rows = db.read(sql, {"generation": generation, "name": name, "limit": limit})
        for (key, tenant), group in groupby(sorted(rows), itemgetter(0, 1)):
            ids = [id for _, _, id in group]
            found.append(DuplicateClaim(codec.name, tenant or None, name, key, ids))
    return found
