"""Claims that several records hold, as can happen when the claim is newer than they are."""

from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any

from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.schema import LOOKUPS

_HOLDS = "generation = :generation AND name = :name AND closed = 0"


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


def find(db: Database, codec: Codec[Any], generation: int, limit: int) -> list[DuplicateClaim]:
    """Up to `limit` of them for each of a type's claims."""
    keys = (
        f"SELECT key, tenant FROM {LOOKUPS} WHERE {_HOLDS} GROUP BY key, tenant "
        "HAVING count(*) > 1 ORDER BY key, tenant LIMIT :limit"
    )
    holders = f"{_HOLDS} AND l.key = w.key AND l.tenant = w.tenant"
    sql = db.sql.nested(keys, "l.key, l.tenant, l.id", f"{LOOKUPS} l", holders)
    found = []
    for name in sorted(codec.lifecycle.claims):
        rows = db.read(sql, {"generation": generation, "name": name, "limit": limit})
        for (key, tenant), group in groupby(sorted(rows), itemgetter(0, 1)):
            ids = [id for _, _, id in group]
            found.append(DuplicateClaim(codec.name, tenant or None, name, key, ids))
    return found
