"""Queries on the log."""

from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from random import Random
from typing import Any, NamedTuple, TypeVar

from erstwhile.domain.errors import LogRewound
from erstwhile.domain.model.times import Moment
from erstwhile.infrastructure.store import budget, staging
from erstwhile.infrastructure.store.database import Database, Params, packed
from erstwhile.infrastructure.store.rows import EventRow, Head, Key, Row, named
from erstwhile.infrastructure.store.schema import EVENTS, IS_TOMBSTONE, RECORD, prefixed, quoted

MARK = "coalesce(token, recorded_at)"
"""SQL for what tells an event from any other in its place. Format 1 gave few events a token."""

RECORD_MARK = f"({MARK} + coalesce(erasure, 0))"
"""The same for a record's newest event. It also changes when any of the record is erased."""


class LogMarker(NamedTuple):
    """One event, or with position 0 the start of the log.

    A log can go back, after a fail-over or a restore, and other events then take the same positions
    and versions. But if one event is still there with its commit's token, so are all before it.
    """

    position: int = 0
    mark: int = 0


def marker_at(db: Database, position: int) -> LogMarker:
    """The last event up to a position. It raises `LogRewound` if the log ends before that."""
    last = f"FROM {EVENTS} WHERE position <= :position ORDER BY position DESC LIMIT 1"
    [(newest, found, mark)] = db.read(
        f"SELECT coalesce((SELECT max(position) FROM {EVENTS}), 0), "
        f"(SELECT position {last}), (SELECT {MARK} {last})",
        {"position": position},
    )
    if newest < position:
        raise LogRewound(position, newest)
    return LogMarker(found or 0, mark or 0)


def still_has(db: Database, marker: LogMarker) -> bool:
    """Whether the log still has that very event."""
    sql = f"SELECT {MARK} FROM {EVENTS} WHERE position = :position"
    return not marker.position or db.value(sql, marker._asdict()) == marker.mark


T = TypeVar("T", bound=Row)

PAGE = 5000
BATCH = 2000
LARGE = ("data", "metadata", "extra")
OF_RECORD = "type = :type AND tenant = :tenant AND id = :id"
OF_WANTED = "e.type = w.type AND e.tenant = w.tenant AND e.id = w.id"


class Version(NamedTuple):
    """One version of a record, with the workspace that the record was created in."""

    record: Key
    version: int
    workspace: str


class EventOwner(NamedTuple):
    """Which record an event belongs to."""

    position: int
    mark: int
    type: str
    tenant: str
    id: str
    version: int


class EventLink(NamedTuple):
    """An event without its data."""

    position: int
    type: str
    tenant: str
    id: str
    version: int
    workspace: str
    event: str
    actor: str | None
    at: int
    recorded_at: int
    cause: int | None


class KeyedEvent(NamedTuple):
    """The event that a record has under an idempotency key."""

    version: int
    event: str
    data: str


def params(record: Key, /, **more: Any) -> dict[str, Any]:
    """Parameters for `OF_RECORD`."""
    return {"type": record.type, "tenant": record.tenant, "id": record.id, **more}


def within(moment: Moment, table: str = "") -> str:
    """SQL that holds for the events within `moment`, whose bounds are its parameters."""
    return " AND ".join(f"{table}{name} <= :{name}" for name in moment.bounds()) or "1 = 1"


def select_list(row: type[Row]) -> str:
    """The columns that a named tuple's fields are named after."""
    return quoted(*row._fields)  # type: ignore[attr-defined]


def fitting(
    db: Database,
    columns: Sequence[str],
    rest: str,
    params: Params,
    most: int,
    *,
    walk: bool = False,
) -> budget.Some:
    """As many events as fit in a batch, of up to `most`. `rest` is what follows WHERE."""
    run = db.walk if walk else db.read
    query = budget.Query(
        columns,
        LARGE,
        lambda select: f"SELECT {select} FROM {EVENTS} WHERE {rest}",
        lambda sql: run(sql, params),
        most,
    )
    return budget.read(db.sql, query)


def _greatest(column: str, where: str) -> str:
    """Not max(), which reads every row wherever PostgreSQL expects to find only one."""
    return f"(SELECT {column} FROM {EVENTS} WHERE {where} ORDER BY {column} DESC LIMIT 1)"


def position(db: Database) -> int:
    """The position of the newest event, or 0."""
    return db.value(f"SELECT max(position) FROM {EVENTS}", {}) or 0


def starts_before_one(db: Database) -> bool:
    """Whether the log has an event where no walk along it would look."""
    return bool(db.read(f"SELECT 1 FROM {EVENTS} WHERE position < 1 LIMIT 1"))


def by_position(db: Database, moment: Moment) -> Moment:
    """The same moment with a position in place of `recorded_at`, since the two rise together."""
    if moment.recorded_at is None:
        return moment
    # A restored log may have gaps, so each probe takes the next event that there is.
    is_known = (
        f"(SELECT recorded_at FROM {EVENTS} WHERE position >= found + step "
        "ORDER BY position LIMIT 1) <= :recorded_at"
    )
    sql = f"""WITH RECURSIVE search(found, step) AS (
            SELECT CAST(0 AS bigint), (SELECT coalesce(max(position), 0) FROM {EVENTS})
            UNION ALL
            SELECT CASE WHEN {is_known} THEN found + step ELSE found END,
                CASE WHEN step = 1 THEN 0 ELSE (step + 1) / 2 END
            FROM search WHERE step > 0
        )
        SELECT max(found) FROM search"""
    with db.staging.visible(staging.to_anything):
        last: int = db.value(sql, {"recorded_at": moment.recorded_at})
    position = last if moment.position is None else min(last, moment.position)
    return moment._replace(position=position, recorded_at=None)


def written_since(db: Database, after: int, limit: int) -> list[EventOwner]:
    """Whose the next events are."""
    sql = (
        f"SELECT position, {MARK}, type, tenant, id, version FROM {EVENTS} WHERE position > :after "
        f"ORDER BY position LIMIT {limit}"
    )
    return named(EventOwner, db.read(sql, {"after": after}))


def last_id(db: Database, type: str, tenant: str) -> str:
    """The id that sorts last among a tenant's records of a type, or ""."""
    sql = "SELECT " + _greatest("id", "type = :type AND tenant = :tenant")
    with db.about(types=[type]):
        return db.value(sql, {"type": type, "tenant": tenant}) or ""


def with_events(db: Database, types: Sequence[str]) -> set[str]:
    """Those of `types` that have records."""
    first = f"(SELECT min(e.type) FROM {EVENTS} e WHERE e.type >= w.type)"
    sql = db.sql.for_each({"type": "text"}, "w.type", "(SELECT 1) one", f"{first} = w.type")
    with db.about(types=types):
        return {type for (type,) in db.read(sql, {"wanted": packed([[type] for type in types])})}


def tenants_at_the_ends(db: Database, types: Sequence[str]) -> dict[str, set[str]]:
    """For each type, the first and the last of the tenants that have records. "" comes first."""
    first = (
        f"SELECT tenant FROM {EVENTS} WHERE type = w.type AND NOT {IS_TOMBSTONE} ORDER BY tenant"
    )
    ends = f"w.type, ({first} LIMIT 1) AS lowest, ({first} DESC LIMIT 1) AS highest"
    sql = db.sql.for_each({"type": "text"}, ends, "(SELECT 1) one", "1 = 1")
    rows = db.read(sql, {"wanted": packed([[type] for type in types])})
    return {type: set(tenants) - {None} for type, *tenants in rows}


def has_events(db: Database, type: str) -> bool:
    """Whether any record of this type exists."""
    return bool(with_events(db, [type]))


def types(db: Database) -> list[str]:
    """The types that have events, found by hopping along the index."""
    found = []
    type = ""
    while type := db.value(f"SELECT min(type) FROM {EVENTS} WHERE type > :type", {"type": type}):
        found.append(type)
    return found


def sample(db: Database, upto: int, size: int) -> list[Key]:
    """The records of about `size` events from all along the log."""
    positions = Random(0).sample(range(1, upto + 1), min(size, upto))
    sql = db.sql.for_each({"n": "int"}, select_list(Key), EVENTS.name, "position = w.n")
    return named(Key, db.read(sql, {"wanted": packed([[n] for n in positions])}))


def of_types(types: Sequence[str] | None, prefix: str = "type") -> tuple[str, dict[str, Any]]:
    """SQL for the rows of some types, or with None of any, and its parameters."""
    if types is None:
        return "type <> ''", {}
    values = {f"{prefix}{i}": type for i, type in enumerate(types)}
    # An expression, so that the planner walks by position and not by type.
    return f"type || '' IN ({', '.join(f':{name}' for name in values) or 'NULL'})", values


def batch(
    db: Database,
    row: type[T],
    types: Sequence[str] | None,
    after: int,
    upto: int,
    *,
    foreign: bool = False,
) -> tuple[list[T], int]:
    """The next events of `types` in (after, upto], and the position up to which that is all.

    `row` is a named tuple whose fields are the columns to read. `foreign` events have no type.
    """
    among, values = ("1 = 1", {}) if foreign else of_types(types)
    columns: Sequence[str] = row._fields  # type: ignore[attr-defined]
    rest = f"position > :after AND position <= :upto AND {among} ORDER BY position"
    texts = [itemgetter(columns.index(name)) for name in LARGE if name in columns]
    found: list[Row] = []
    size = 0
    while after < upto and len(found) < BATCH and size < budget.BYTES:
        end = min(after + BATCH, upto)
        rows, are_all = fitting(db, columns, rest, values | {"after": after, "upto": end}, BATCH)
        found += rows
        if not are_all:
            return named(row, found), rows[-1][columns.index("position")]
        if len(found) < BATCH:
            size += sum(sum(map(len, filter(None, map(text, rows)))) for text in texts)
        after = end
    return named(row, found), after


def everything(db: Database, row: type[T], upto: int) -> Iterator[T]:
    """Every event up to a position, a batch at a time."""
    reached = 0
    while reached < upto:
        events, reached = batch(db, row, None, reached, upto)
        yield from events


def count(db: Database, types: Sequence[str], after: int, upto: int = 2**62) -> int:
    """The number of events of `types` in (after, upto]."""
    among, values = of_types(types)
    sql = f"SELECT count(*) FROM {EVENTS} WHERE position > :after AND position <= :upto AND {among}"
    return int(db.value(sql, values | {"after": after, "upto": upto}))


def has_more_than(db: Database, most: int, types: Sequence[str], after: int, upto: int) -> bool:
    """Whether (after, upto] holds over `most` events of `types`. It stops counting there."""
    if upto - after <= most:
        return False
    among, values = of_types(types)
    sql = (
        f"SELECT position FROM {EVENTS} WHERE position > :after AND position <= :upto "
        f"AND {among} ORDER BY position LIMIT 1 OFFSET {most}"
    )
    return bool(db.read(sql, values | {"after": after, "upto": upto}))


def locate(db: Database, record: Key, moment: Moment) -> Version:
    """A record's version at `moment`, which is 0 if it had none.

    This is a binary search over versions, so the times need no index of their own.
    """
    newest = f"coalesce({_greatest('version', OF_RECORD)}, 0)"
    sql = f"""WITH RECURSIVE search(found, step) AS (
            SELECT CAST(0 AS bigint), {newest}
            UNION ALL
            SELECT coalesce((SELECT version FROM {EVENTS} WHERE {OF_RECORD}
                    AND version = found + step AND {within(moment)}), found),
                CASE WHEN step = 1 THEN 0 ELSE (step + 1) / 2 END
            FROM search WHERE step > 0
        )
        SELECT max(found), (SELECT workspace FROM {EVENTS} WHERE {OF_RECORD} AND version = 1)
        FROM search"""
    with db.about(records=[record]):
        [(version, workspace)] = db.read(sql, params(record, **moment.bounds()))
    return Version(record, version, workspace or "")


def workspaces(db: Database, records: Sequence[Key], moment: Moment) -> dict[Key, str]:
    """The workspace of each record that exists at `moment`."""
    if not records:
        return {}
    where = f"{OF_WANTED} AND e.version = 1 AND {within(moment, 'e.')} AND NOT {IS_TOMBSTONE}"
    sql = db.sql.for_each(RECORD, "e.type, e.tenant, e.id, e.workspace", f"{EVENTS} e", where)
    with db.about(records=records):
        found = db.read(sql, {"wanted": packed(records), **moment.bounds()})
    return {Key(type, tenant, id): workspace for type, tenant, id, workspace in found}


def versions(db: Database, records: Sequence[Key], moment: Moment) -> list[Version]:
    """As `locate`, for many records in one statement. Those that did not exist are left out."""
    last = f"SELECT e.version FROM {EVENTS} e WHERE {OF_WANTED} AND {within(moment, 'e.')}"
    where = f"{OF_WANTED} AND e.version = ({last} ORDER BY e.version DESC LIMIT 1)"
    where += f" AND NOT e.{IS_TOMBSTONE}"
    select = "e.type, e.tenant, e.id, e.version, e.workspace"
    sql = db.sql.for_each(RECORD, select, f"{EVENTS} e", where)
    with db.about(records=records):
        rows = db.read(sql, {"wanted": packed(records), **moment.bounds()})
    found = {Key(type, tenant, id): rest for type, tenant, id, *rest in rows}
    return [Version(record, *found[record]) for record in records if record in found]


def stream(
    db: Database, record: Key, after: int, upto: int, columns: Sequence[str]
) -> Iterator[list[Row]]:
    """Pages of a record's events with versions in (after, upto]."""
    rest = f"{OF_RECORD} AND version > :after AND version <= :upto ORDER BY version"
    while after < upto:
        end = min(after + PAGE, upto)
        asked = params(record, after=after, upto=end)
        with db.about(records=[record]):
            rows, are_all = fitting(db, columns, rest, asked, end - after)
        yield rows
        after = end if are_all else rows[-1][columns.index("version")]


def history(db: Database, record: Key, after: int, upto: int) -> Iterator[EventRow]:
    """A record's events with versions in (after, upto]."""
    for page in stream(db, record, after, upto, EventRow._fields):
        yield from named(EventRow, page)


def keyed(db: Database, wanted: Sequence[tuple[Key, str]]) -> dict[tuple[Key, str], KeyedEvent]:
    """What is stored under each (record, idempotency key)."""
    sql = db.sql.for_each(
        RECORD | {"key": "text"},
        "e.type, e.tenant, e.id, e.key, e.version, e.event, e.data",
        f"{EVENTS} e",
        f"{OF_WANTED} AND e.key = w.key",
    )
    with db.about(records=[record for record, _ in wanted]):
        rows = db.read(sql, {"wanted": packed([(*record, key) for record, key in wanted])})
    return {
        (Key(type, tenant, id), key): KeyedEvent(version, event, data)
        for type, tenant, id, key, version, event, data in rows
    }


def at_positions(db: Database, positions: Sequence[int]) -> dict[int, EventRow]:
    """Events by position."""
    return {event.position: event for event in _matching(db, "position", positions)}


def links(db: Database, positions: Iterable[int]) -> list[EventLink]:
    """The events at some positions, without their data."""
    sql = db.sql.for_each(
        {"n": "int"}, prefixed("e", EventLink._fields), f"{EVENTS} e", "e.position = w.n"
    )
    return named(EventLink, db.read(sql, {"wanted": packed([[each] for each in set(positions)])}))


def sizes(db: Database, positions: Iterable[int]) -> dict[int, tuple[Key, int]]:
    """Whose each event is, and its bytes."""
    size = " + ".join(f"coalesce({db.sql.size_of(f'e.{name}')}, 0)" for name in LARGE)
    select = f"e.position, e.type, e.tenant, e.id, {size}"
    sql = db.sql.for_each({"n": "int"}, select, f"{EVENTS} e", "e.position = w.n")
    rows = db.read(sql, {"wanted": packed([[position] for position in set(positions)])})
    return {position: (Key(*record), size) for position, *record, size in rows}


def caused_by(db: Database, positions: Sequence[int]) -> list[EventRow]:
    """The events that these caused."""
    return _matching(db, "cause", positions)


def _matching(db: Database, column: str, values: Sequence[int]) -> list[EventRow]:
    select = prefixed("e", EVENTS.columns)
    sql = db.sql.for_each({"n": "int"}, select, f"{EVENTS} e", f"e.{column} = w.n")
    return named(EventRow, db.read(sql, {"wanted": packed([[value] for value in set(values)])}))


def transaction(db: Database, first: int) -> list[EventRow]:
    """The events of the commit whose first position is `first`."""
    sql = f"SELECT {EVENTS.names} FROM {EVENTS} WHERE position >= :start AND position < :end"
    events: list[EventRow] = []
    start, size = first, 16
    while True:
        page = named(EventRow, sorted(db.read(sql, {"start": start, "end": start + size})))
        events += [event for event in page if event.txn == first]
        if not page or page[-1].txn != first:
            return events
        start, size = start + size, PAGE


# Commits that wait in a host's transaction. `staging` explains them.


def flush(db: Database) -> None:
    """Give them their positions for good, since something is to be built on them."""
    db.staging.place()


def has_unflushed(db: Database) -> bool:
    """Whether there are any."""
    return bool(db.staging.pending())


def unflushed_heads(
    db: Database, records: Sequence[Key], fingerprint: str
) -> dict[Key, tuple[Head, int]]:
    """The head and the mark that they leave each record with, if this code wrote it last."""
    found = {}
    for staged in db.staging.pending(staging.to_any(records=records)):
        for record in filter(staged.heads.__contains__, records):
            found[record] = staged.heads[record], staged.token
            if staged.fingerprints[record.type] != fingerprint:
                del found[record]
    return found
