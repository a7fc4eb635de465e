"""What callers are told about a record's snapshots."""

import orjson

from erstwhile.domain.model.events import Audience
from erstwhile.domain.model.snapshots import Snapshot
from erstwhile.domain.model.times import from_micros
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import Key
from erstwhile.infrastructure.store.schema import EVENTS, SNAPSHOTS


def of_record(db: Database, generation: int, record: Key, audience: Audience) -> list[Snapshot]:
    """A record's snapshots, oldest first, with the observations that the log holds for them."""
    extra = f"SELECT extra FROM {EVENTS} e WHERE {log.OF_RECORD} AND e.version = s.version"
    rows = db.read(
        f"SELECT version, reason, at, ({extra}) FROM {SNAPSHOTS} s "
        "WHERE generation = :generation AND tenant = :tenant AND id = :id ORDER BY version",
        log.params(record, generation=generation),
    )
    return [described(record, audience, *row) for row in rows]


def described(
    record: Key, audience: Audience, version: int, reason: str, at: int, extra: str | None
) -> Snapshot:
    """One snapshot. `extra` is its event's. Observations are shown as its context is."""
    noted = orjson.loads(extra or "{}")
    is_shown = audience is None or (record.tenant or noted.get("tenant", "")) in audience
    observations = noted.get("observations", {}) if is_shown else {}
    return Snapshot(version, reason, from_micros(at), observations)
