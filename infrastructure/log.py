"""Queries on the log."""

from collections.abc import Iterator, Sequence
from random import Random
from typing import Any

import orjson

from erstwhile.domain.actors import actor_of
from erstwhile.domain.events import Record
from erstwhile.domain.times import Moment, from_micros
from erstwhile.infrastructure.batch import Key, Row
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.database import Database, packed
from erstwhile.infrastructure.schema import EVENTS, RECORD

PAGE = 5000
BATCH = 2000
OF_RECORD = "type = :type AND tenant = :tenant AND id = :id"
OF_WANTED = "e.type = w.type AND e.tenant = w.tenant AND e.id = w.id"


def params(key: Key, /, **more: Any) -> dict[str, Any]:
    """Parameters for `OF_RECORD`."""
    return {"type": key[0], "tenant": key[1], "id": key[2], **more}


def within(moment: Moment, table: str = "") -> str:
    """SQL that holds for the events within `moment`, whose bounds are its parameters."""
    return " AND ".join(f"{table}{name} <= :{name}" for name in moment.bounds()) or "1 = 1"


def _greatest(column: str, where: str) -> str:
    """Not max(), which reads every row wherever PostgreSQL expects to find only one."""
    return f"(SELECT {column} FROM {EVENTS} WHERE {where} ORDER BY {column} DESC LIMIT 1)"


def position(db: Database) -> int:
    """The position of the newest event, or 0."""
    return db.read(f"SELECT max(position) FROM {EVENTS}", {})[0][0] or 0


def written_since(db: Database, after: int, limit: int) -> list[Row]:
    """The (position, type, tenant, id, version) of the next events."""
    columns = "position, type, tenant, id, version"
    sql = f"SELECT {columns} FROM {EVENTS} WHERE position > :after ORDER BY position LIMIT {limit}"
    return db.read(sql, {"after": after})


def last_id(db: Database, type: str, tenant: str) -> str:
    """The id that sorts last among a tenant's records of a type, or ""."""
    sql = "SELECT " + _greatest("id", "type = :type AND tenant = :tenant")
    return db.read(sql, {"type": type, "tenant": tenant})[0][0] or ""


def has_events(db: Database, type: str) -> bool:
    """Whether any record of this type exists."""
    return bool(db.read(f"SELECT 1 FROM {EVENTS} WHERE type = :type LIMIT 1", {"type": type}))


def types(db: Database) -> list[str]:
    """The types that have events, found by hopping along the index."""
    found = [""]
    sql = f"SELECT min(type) FROM {EVENTS} WHERE type > :type"
    while type := db.read(sql, {"type": found[-1]})[0][0]:
        found.append(type)
    return found[1:]


def sample(db: Database, upto: int, size: int) -> list[Row]:
    """The (type, tenant, id) of about `size` events from all along the log."""
    positions = Random(0).sample(range(1, upto + 1), min(size, upto))
    sql = db.for_each({"n": "int"}, "type, tenant, id", EVENTS.name, "position = w.n")
    return db.read(sql, {"wanted": packed([[n] for n in positions])})


def of_types(types: Sequence[str] | None, prefix: str = "type") -> tuple[str, dict[str, Any]]:
    """SQL for the rows of some types, or with None of any, and its parameters."""
    if types is None:
        return "type <> ''", {}
    named = {f"{prefix}{i}": type for i, type in enumerate(types)}
    # An expression, so that the planner walks by position and not by type.
    return f"type || '' IN ({', '.join(f':{name}' for name in named) or 'NULL'})", named


def batch(
    db: Database, types: Sequence[str] | None, after: int, upto: int, columns: str = EVENTS.names
) -> tuple[list[Row], int]:
    """The next events of `types` in (after, upto], and the position up to which that is all."""
    among, params = of_types(types)
    sql = (
        f"SELECT {columns} FROM {EVENTS} WHERE position > :after AND position <= :upto "
        f"AND {among} ORDER BY position"
    )
    rows: list[Row] = []
    while after < upto and len(rows) < BATCH:
        end = min(after + BATCH, upto)
        rows += db.read(sql, params | {"after": after, "upto": end})
        after = end
    return rows, after


def count(db: Database, types: Sequence[str], after: int, upto: int = 2**62) -> int:
    """The number of events of `types` in (after, upto]."""
    among, params = of_types(types)
    sql = f"SELECT count(*) FROM {EVENTS} WHERE position > :after AND position <= :upto AND {among}"
    return int(db.read(sql, params | {"after": after, "upto": upto})[0][0])


def locate(db: Database, key: Key, moment: Moment) -> tuple[int, str]:
    """A record's version at `moment`, 0 if it had none, and its workspace.

    This is a binary search over versions, so the times need no index of their own.
    """
    newest = f"coalesce({_greatest('version', OF_RECORD)}, 0)"
    [(version, workspace)] = db.read(
        f"""WITH RECURSIVE search(found, step) AS (
            SELECT CAST(0 AS bigint), {newest}
            UNION ALL
            SELECT coalesce((SELECT version FROM {EVENTS} WHERE {OF_RECORD}
                    AND version = found + step AND {within(moment)}), found),
                CASE WHEN step = 1 THEN 0 ELSE (step + 1) / 2 END
            FROM search WHERE step > 0
        )
        SELECT max(found), (SELECT workspace FROM {EVENTS} WHERE {OF_RECORD} AND version = 1)
        FROM search""",
        params(key, **moment.bounds()),
    )
    return version, workspace or ""


def workspaces(db: Database, keys: Sequence[Key], moment: Moment) -> dict[Key, str]:
    """The workspace of each record that exists at `moment`."""
    where = f"{OF_WANTED} AND e.version = 1 AND {within(moment, 'e.')}"
    sql = db.for_each(RECORD, "e.type, e.tenant, e.id, e.workspace", f"{EVENTS} e", where)
    rows = db.read(sql, {"wanted": packed(keys), **moment.bounds()}) if keys else []
    return {row[:3]: row[3] for row in rows}


def versions(db: Database, keys: Sequence[Key], moment: Moment) -> list[tuple[Key, int, str]]:
    """As `locate`, for many records in one statement. Those that did not exist are left out."""
    last = f"SELECT e.version FROM {EVENTS} e WHERE {OF_WANTED} AND {within(moment, 'e.')}"
    where = f"{OF_WANTED} AND e.version = ({last} ORDER BY e.version DESC LIMIT 1)"
    sql = db.for_each(
        RECORD, "e.type, e.tenant, e.id, e.version, e.workspace", f"{EVENTS} e", where
    )
    rows = db.read(sql, {"wanted": packed(keys), **moment.bounds()})
    found = {row[:3]: (row[:3], row[3], row[4]) for row in rows}
    return [found[key] for key in keys if key in found]


def stream(db: Database, key: Key, after: int, upto: int, columns: str) -> Iterator[list[Row]]:
    """Pages of a record's events with versions in (after, upto]."""
    sql = (
        f"SELECT {columns} FROM {EVENTS} WHERE {OF_RECORD} "
        "AND version > :after AND version <= :upto ORDER BY version"
    )
    for start in range(after, upto, PAGE):
        yield db.read(sql, params(key, after=start, upto=min(start + PAGE, upto)))


def history(db: Database, key: Key, after: int, upto: int) -> Iterator[Row]:
    """A record's whole rows with versions in (after, upto]."""
    for page in stream(db, key, after, upto, EVENTS.names):
        yield from page


def keyed(db: Database, wanted: Sequence[tuple[str, str, str, str]]) -> dict[Row, Row]:
    """The (version, event, data) stored under each (type, tenant, id, idempotency key)."""
    sql = db.for_each(
        RECORD | {"key": "text"},
        "e.type, e.tenant, e.id, e.key, e.version, e.event, e.data",
        f"{EVENTS} e",
        f"{OF_WANTED} AND e.key = w.key",
    )
    return {row[:4]: row[4:] for row in db.read(sql, {"wanted": packed(wanted)})}


def at_positions(db: Database, positions: Sequence[int]) -> dict[int, Row]:
    """Whole rows, by position."""
    return {row[0]: row for row in _matching(db, "position", positions)}


def caused_by(db: Database, positions: Sequence[int]) -> list[Row]:
    """The whole rows of the events that these caused."""
    return _matching(db, "cause", positions)


def _matching(db: Database, column: str, values: Sequence[int]) -> list[Row]:
    sql = db.for_each({"n": "int"}, "e.*", f"{EVENTS} e", f"e.{column} = w.n")
    return db.read(sql, {"wanted": packed([[value] for value in set(values)])})


def transaction(db: Database, first: int) -> list[Row]:
    """The whole rows of the commit whose first position is `first`."""
    sql = f"SELECT {EVENTS.names} FROM {EVENTS} WHERE position >= :start AND position < :end"
    rows: list[Row] = []
    start, size = first, 16
    while True:
        page = sorted(db.read(sql, {"start": start, "end": start + size}))
        rows += [row for row in page if row[1] == first]
        if not page or page[-1][1] != first:
            return rows
        start, size = start + size, PAGE


def is_imported(extra: str | None) -> bool:
    """Whether an event is imported history, which sets nothing off."""
    return bool(extra and orjson.loads(extra).get("imported"))


def record(codec: Codec[Any], row: Row) -> Record:
    """A whole row of the log, decoded."""
    position, txn, recorded_at, _, type, tenant, id, version, workspace, name, data = row[:11]
    source, target, at, actor, metadata, key, cause, extra = row[11:]
    event, aliases = codec.decode(id, version, name, data), codec.lifecycle.aliases
    return Record(
        type=type,
        id=id,
        tenant=tenant or None,
        workspace=workspace or None,
        version=version,
        position=position,
        name=event.__stored_name__,
        event=event,
        source=aliases.get(source, source) or None,
        target=aliases.get(target) or target,
        actor=actor_of(actor, orjson.loads(extra).get("actor")) if extra else actor,
        at=from_micros(at),
        recorded_at=from_micros(recorded_at),
        metadata=orjson.loads(metadata) if metadata else {},
        key=key,
        transaction=txn,
        cause=cause,
    )
