"""What an erasure reads from the log, and the only statement that changes it."""

from collections.abc import Callable, Collection, Iterator, Sequence
from operator import attrgetter
from typing import TypeVar

from erstwhile.domain.erasure.erasures import ERASURE, Erased, type_erased
from erstwhile.domain.errors import StoreError
from erstwhile.domain.sealing.leaves import ERASABLE, FIXED
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.rows import EventRow, Key, named
from erstwhile.infrastructure.store.schema import (
    ATTEMPTS,
    EVENTS,
    IS_TOMBSTONE,
    META,
    OUTBOX,
    RECORD,
    SECRETS,
    Table,
)

T = TypeVar("T")

LOCK = "erasure"
"""An erasure holds it, and whoever writes rows that it derived from earlier reads shares it."""

LAST_ERASURE = "last erasure"
ERASED_TEXT = "erased"

_KEEPS = [
    f'coalesce(NEW."{name}", -1) = coalesce(OLD."{name}", -1)'
    if EVENTS.columns[name].endswith("?")
    else f'NEW."{name}" = OLD."{name}"'
    for name in FIXED
]
IS_AN_ERASURE = f"""coalesce(
    NEW.erasure > coalesce(OLD.erasure, OLD.position) AND {" AND ".join(_KEEPS)} AND EXISTS (
        SELECT 1 FROM {EVENTS} WHERE position = NEW.erasure AND type = '{ERASURE}'
            AND txn = (SELECT txn FROM {EVENTS} ORDER BY position DESC LIMIT 1)
    ), false)"""
"""SQL for a trigger: a row may change only under an erasure that is in the log's last commit."""

_REWRITTEN = (*ERASABLE, "erasure")


def rewrite(db: Store, events: Sequence[EventRow]) -> None:
    """Store events in their own places."""
    db.update(
        EVENTS, _REWRITTEN, ["position"], list(map(attrgetter(*_REWRITTEN, "position"), events))
    )
    db.set_setting(LAST_ERASURE, str(log.position(db)))


def last_erasure(db: Database) -> int:
    """A position that no erasure since the store was filled lies beyond, or 0 if there was none."""
    return int(db.value(f"SELECT value FROM {META} WHERE name = '{LAST_ERASURE}'", {}) or 0)


def undisturbed(db: Database, read: Callable[[], T], *, catches_up: bool = False) -> T:
    """What a read of several statements gives, once no erasure has come between them.

    Only an erasure changes what has been committed, so without one they need no snapshot. After
    one, the read is made again: in a snapshot, unless it `catches_up` and so has to write.
    """
    if db.in_snapshot():
        return read()
    while True:
        seen = db.erasure_seen
        try:
            answer = read()
        except StoreError:
            raise  # It may have ended a host's transaction.
        except Exception:
            if _is_the_last(db, seen):
                raise
        else:
            if _is_the_last(db, seen):
                return answer
        if not catches_up and not db.in_transaction():
            with db.consistent():
                return read()


def _is_the_last(db: Database, erasure: int) -> bool:
    with db.about():
        db.erasure_seen = last = last_erasure(db)
    return last == erasure


def next_erasure(db: Database, after: int, upto: int, type: str) -> int | None:
    """The position of the first erasure from records of a type in (after, upto]."""
    if last_erasure(db) <= after:
        return None
    sql = (
        f"SELECT position, id FROM {EVENTS} WHERE position > :after AND position <= :upto "
        f"AND type || '' = '{ERASURE}' ORDER BY position"
    )
    found = db.read(sql, {"after": after, "upto": upto})
    return next((position for position, id in found if type_erased(id) == type), None)


def erased_together(db: Database, first: int, upto: int, type: str) -> tuple[list[Key], int]:
    """The records of a type that one commit has erased from, and where it last says so.

    An erasure's own events are records too, so those that lie on the way are among them.
    """
    records: dict[Key, None] = {}
    last = first
    events = log.transaction(db, log.at_positions(db, [first])[first].txn)
    for event in events:
        if first <= event.position <= upto and type_erased(event.id) == type:
            ids = Erased.model_validate_json(event.data).ids
            records |= {Key(type, event.tenant, id): None for id in ids}
            last = event.position
    records |= {e.record: None for e in events if e.type == type and first <= e.position <= last}
    return list(records), last


def of_type(db: Database, type: str, tenant: str | None = None) -> Iterator[EventRow]:
    """Every event of a type that has few, perhaps of one tenant, in log order."""
    where = "type = :type" if tenant is None else "type = :type AND tenant = :tenant"
    sql = f"SELECT position FROM {EVENTS} WHERE {where} AND NOT {IS_TOMBSTONE}"
    positions = sorted(each for (each,) in db.read(sql, {"type": type, "tenant": tenant}))
    for start in range(0, len(positions), 100):
        found = log.at_positions(db, positions[start : start + 100])
        yield from (found[position] for position in sorted(found))


def events_of(db: Database, record: Key) -> list[EventRow]:
    """A record's whole history."""
    newest = f"SELECT version FROM {EVENTS} WHERE {log.OF_RECORD} ORDER BY version DESC LIMIT 1"
    return list(log.history(db, record, 0, db.value(newest, log.params(record)) or 0))


def positions_of(db: Database, records: Sequence[Key]) -> list[int]:
    """Where their events are."""
    sql = db.sql.for_each(RECORD, "e.position", f"{EVENTS} e", log.OF_WANTED)
    return [position for (position,) in db.read(sql, {"wanted": packed(records)})]


def acted_on(db: Database, actor: str, tenants: Collection[str] | None) -> dict[Key, int]:
    """The records of some tenants, or of any, at which an actor has fired, and where first."""
    among, params = of_tenants(db, tenants)
    # The system's own events have the actor SYSTEM, which a person may be called too.
    is_person = """coalesce(extra, '') NOT LIKE '%"actor":"system"%'"""
    sql = (
        f"SELECT type, tenant, id, min(position + 0) FROM {EVENTS} WHERE actor = :actor "
        f"AND {among} AND {is_person} GROUP BY type || '', type, tenant, id"
    )
    return {Key(*record): first for *record, first in db.read(sql, params | {"actor": actor})}


def of_tenants(db: Database, tenants: Collection[str] | None) -> tuple[str, dict[str, str]]:
    """SQL for the rows of some tenants, or with None of any, and its parameters."""
    if tenants is None:
        return "1 = 1", {}
    listed = db.sql.listed({"tenant": "text"}, ":tenants")
    return f"tenant IN ({listed})", {"tenants": packed([[each] for each in tenants])}


def has_tenant(db: Database, tenant: str) -> bool:
    """Whether a tenant has any events."""
    sql = f"SELECT 1 FROM {EVENTS} WHERE type = :type AND tenant = :tenant LIMIT 1"
    return any(db.read(sql, {"type": type, "tenant": tenant}) for type in log.types(db))


def not_erased(db: Database, tenant: str, types: Sequence[str]) -> list[Key]:
    """A tenant's records of some types, but for those that are wholly erased."""
    sql = (
        f"SELECT type, tenant, id FROM {EVENTS} WHERE type = :type AND tenant = :tenant "
        f"AND version = 1 AND NOT {IS_TOMBSTONE} ORDER BY id"
    )
    found = (db.read(sql, {"type": type, "tenant": tenant}) for type in types)
    return [record for rows in found for record in named(Key, rows)]


def forget_deliveries(db: Database, rewritten: Sequence[int], gone: Sequence[int]) -> None:
    """Errors can quote a record. And nothing is to be delivered for the events that are `gone`."""
    db.delete(Table(OUTBOX.name, OUTBOX.columns, ("position",)), [(each,) for each in gone])
    among = f"position IN ({db.sql.listed({'n': 'int'}, ':wanted')})"
    params = {"wanted": packed([[each] for each in (*rewritten, *gone)]), "text": ERASED_TEXT}
    # Without its lease, a worker that is delivering one cannot store an error from the old data.
    db.write(
        f"UPDATE {OUTBOX} SET lease = 0, error = CASE WHEN error = '' THEN '' ELSE :text END "
        f"WHERE {among}",
        params,
    )
    db.write(f"UPDATE {ATTEMPTS} SET error = :text WHERE error IS NOT NULL AND {among}", params)


def forget_webhooks(db: Database, ids: Sequence[str]) -> None:
    """Delete what webhooks keep outside the log."""
    for table in (ATTEMPTS, SECRETS):
        db.delete(Table(table.name, table.columns, ("webhook",)), [(id,) for id in ids])
