"""Loads records, now or as they were, from the nearest stored state that can be trusted."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from erstwhile.domain.errors import RecordErased, StoreUnavailable
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import budget, generations, log, rewriting
from erstwhile.infrastructure.store.database import Database, NoSuchTable, packed
from erstwhile.infrastructure.store.generations import OWN_STATE
from erstwhile.infrastructure.store.log import RECORD_MARK, Version
from erstwhile.infrastructure.store.rows import STORED_HEAD, Key, Row, StoredHead, named
from erstwhile.infrastructure.store.schema import EVENTS, RECORD, SNAPSHOTS
from erstwhile.infrastructure.store.state_tables import present_name
from erstwhile.projections.state.fold import FoldedEvent, Loaded, Replay, folded_columns, trusted

_SAME_RECORD = "s.tenant = w.tenant AND s.id = w.id"
_OF_WANTED = f"s.generation = {OWN_STATE} AND {_SAME_RECORD}"
_STORED = ", ".join(f"{'w' if name in RECORD else 's'}.{name}" for name in STORED_HEAD)
_OF_NEWEST = f"FROM {EVENTS} e WHERE {log.OF_WANTED} ORDER BY e.version DESC LIMIT 1"
_NEWEST, _NEWEST_MARK = f"(SELECT e.version {_OF_NEWEST})", f"(SELECT {RECORD_MARK} {_OF_NEWEST})"
_GIVEN = ", ".join(f"CAST(:{name} AS text) AS {name}" for name in RECORD)
# With a false condition in its place, SQLite would still walk the table for an outer join.
_NO_ROWS = f"(SELECT * FROM {SNAPSHOTS} LIMIT 0)"
_SHORT_REPLAY = 400
_RECORDS_AT_ONCE = 1000


class Gone(NamedTuple):
    """A record that was wholly erased."""

    version: int


def current(db: Database, codec: Codec[A], records: Sequence[Key]) -> dict[Key, Loaded[A]]:
    """Those of `records` that exist. Events that a stored row lacks are replayed on top of it."""
    found = _current(db, codec, records, "0")
    return {record: loaded for record, loaded, _ in found if isinstance(loaded, Loaded)}


def marked(
    db: Database, codec: Codec[A], records: Sequence[Key]
) -> Iterator[tuple[Key, Loaded[A] | Gone, int]]:
    """The same for a writer, with the mark of each record's newest event."""
    return _current(db, codec, records, _NEWEST_MARK)


def _current(
    db: Database, codec: Codec[A], records: Sequence[Key], mark_sql: str
) -> Iterator[tuple[Key, Loaded[A] | Gone, int]]:
    unflushed = log.unflushed_heads(db, records, codec.fingerprint)
    for record, (head, mark) in unflushed.items():
        yield record, Loaded(head, codec.load(head.data)), mark
    rest = [record for record in records if record not in unflushed] if unflushed else records
    if rest:
        with db.about(records=rest):
            found = _stored(db, codec, rest, mark_sql)
        yield from found


def _stored(
    db: Database, codec: Codec[A], records: Sequence[Key], mark_sql: str
) -> list[tuple[Key, Loaded[A] | Gone, int]]:
    """One statement has the records whose rows are up to date. The others take replays."""
    found: dict[Key, tuple[Loaded[A] | Gone, int]] = {}
    behind = []
    for record, loaded, newest, mark in _heads(db, codec, records, mark_sql):
        if loaded is not None and loaded.head.version == newest:
            found[record] = loaded, mark
        else:
            behind.append(record)
    if behind:
        found |= rewriting.undisturbed(db, lambda: dict(_replays(db, codec, behind, mark_sql)))
    for each, _ in found.values():
        if isinstance(each, Loaded):
            codec.require_known_state(each.aggregate)
    return [(record, *found[record]) for record in records if record in found]


def _heads(
    db: Database, codec: Codec[A], records: Sequence[Key], mark_sql: str
) -> Iterator[tuple[Key, Loaded[A] | None, int, int]]:
    """Each record that exists, with any stored state, its newest version and that one's mark."""
    for _, newest, mark, *columns in _current_rows(db, codec, records, mark_sql):
        if newest:
            stored = StoredHead.parse(codec.name, columns)
            yield stored.record, trusted(codec, stored, "current state"), newest, mark


def _replays(
    db: Database, codec: Codec[A], records: Sequence[Key], mark_sql: str
) -> Iterator[tuple[Key, tuple[Loaded[A] | Gone, int]]]:
    for record, loaded, newest, mark in _heads(db, codec, records, mark_sql):
        try:
            if loaded is None or loaded.head.version > newest:
                loaded = replayed(db, codec, record, newest)
            elif loaded.head.version < newest:
                loaded = _continued(db, codec, record, loaded, newest)
        except RecordErased:
            yield record, (Gone(newest), mark)
        else:
            yield record, (loaded, mark)


def _current_rows(db: Database, codec: Codec[Any], records: Sequence[Key], mark: str) -> list[Row]:
    """For each record this code's generation, the newest version and its mark, and any stored row.

    The rows of a generation that has been replaced are still right for their versions.
    """
    owner = codec.name, codec.fingerprint
    generation = db.last_generations.get(owner)
    # In PostgreSQL, a statement that fails takes its transaction with it.
    if generation is None or (db.drops_at_once and db.in_transaction()):
        ready = generations.own_state(db, *owner)
        generation = ready.id if ready.has_tables else 0
    try:
        rows = _select_current(db, codec, records, mark, generation)
    except NoSuchTable:
        rows = _select_current(db, codec, records, mark, generation := 0)
    for live, *_ in rows[:1]:
        was_known = db.last_generations.get(owner) in (None, live)
        db.last_generations[owner] = live or 0
        if live and not generation and not was_known:
            return _current_rows(db, codec, records, mark)  # Its rows will spare us the replays.
    return rows


def _select_current(
    db: Database, codec: Codec[Any], records: Sequence[Key], mark: str, generation: int
) -> list[Row]:
    select = f"{OWN_STATE}, {_NEWEST}, {mark}, {_STORED}"
    joined = f"LEFT JOIN {present_name(generation) if generation else _NO_ROWS} s ON {_SAME_RECORD}"
    if len(records) == 1:
        sql = f"SELECT {select} FROM (SELECT {_GIVEN}) w {joined}"
        return db.read(sql, log.params(*records, fingerprint=codec.fingerprint))
    sql = db.sql.for_each(RECORD, select, f"(SELECT 1) one {joined}", "1 = 1")
    return db.read(sql, _params(codec, records))


def sizes(db: Database, codec: Codec[Any], records: Iterable[Key]) -> dict[Key, int]:
    """The bytes of each record's stored state, which is a fair guess for any of its versions."""
    with db.about():
        return _sizes(db, codec, list(set(records)))


def _sizes(db: Database, codec: Codec[Any], wanted: list[Key]) -> dict[Key, int]:
    ready = generations.own_state(db, codec.name, codec.fingerprint) if wanted else None
    rows: list[Row] = []
    if ready and ready.has_tables:
        select, table = f"s.tenant, s.id, {db.sql.size_of('s.data')}", f"{present_name(ready.id)} s"
        with suppress(NoSuchTable):
            sql = db.sql.for_each(RECORD, select, table, _SAME_RECORD)
            rows = db.read(sql, {"wanted": packed(wanted)})
    return dict.fromkeys(wanted, 0) | {Key(codec.name, *record): size for *record, size in rows}


def last_readable(db: Database, codec: Codec[A], record: Key) -> A | None:
    """An unreadable record as of its last event that this code could apply, if that is known."""
    [(_, _, _, *columns)] = _current_rows(db, codec, [record], "0")
    data = StoredHead.parse(codec.name, columns).head.data
    return codec.load(data) if data else None


def _params(codec: Codec[Any], wanted: Sequence[Row]) -> dict[str, Any]:
    return {"type": codec.name, "fingerprint": codec.fingerprint, "wanted": packed(wanted)}


def matched(
    db: Database, codec: Codec[A], matches: Sequence[Version], moment: Moment
) -> dict[Key, A]:
    """The records that a query at `moment` has found, in their order, but for any erased since."""
    found: dict[Key, A] = {}
    for start in range(0, len(matches), _RECORDS_AT_ONCE):
        chunk = matches[start : start + _RECORDS_AT_ONCE]
        loaded = current(db, codec, [match.record for match in chunk]) if moment == NOW else {}
        earlier = []
        for match in chunk:
            # If other code has written since, the record as it is now may no longer match.
            if match.record in loaded and loaded[match.record].head.version <= match.version:
                found[match.record] = loaded[match.record].aggregate
            else:
                earlier.append(match)
        found |= past_unless_erased(db, codec, earlier)
    return {match.record: found[match.record] for match in matches if match.record in found}


def past_unless_erased(db: Database, codec: Codec[A], wanted: Sequence[Version]) -> dict[Key, A]:
    """One version of each record, leaving out those that were erased since they were found."""
    records = [each.record for each in wanted]
    try:
        return dict(zip(records, past(db, codec, wanted), strict=True)) if wanted else {}
    except RecordErased:
        left = log.workspaces(db, records, NOW)
        if len(left) == len(set(records)):
            raise
        return past_unless_erased(db, codec, [each for each in wanted if each.record in left])


def past(
    db: Database, codec: Codec[A], wanted: Sequence[Version], *, any_state: bool = False
) -> list[A]:
    """Each version, replayed from the nearest snapshot at or before it.

    It must be in a state that the lifecycle has, unless `any_state` will do.
    """
    with db.about(records=[each.record for each in wanted]):
        return rewriting.undisturbed(db, partial(_past, db, codec, wanted, any_state))


def _past(db: Database, codec: Codec[A], wanted: Sequence[Version], any_state: bool) -> list[A]:
    versions: dict[Key, set[int]] = defaultdict(set)
    for each in wanted:
        versions[each.record].add(each.version)
    starts = _snapshots(db, codec, {record: min(asked) for record, asked in versions.items()})
    spans = {
        record: (starts[record].head.version if record in starts else 0, max(asked))
        for record, asked in versions.items()
    }
    short = _short_replays(db, codec, spans) if len(wanted) > 1 else {}
    found: dict[tuple[Key, int], A] = {}
    for record, workspace in {each.record: each.workspace for each in wanted}.items():
        *earlier, last = sorted(versions[record])
        if earlier and record not in short:
            # Far apart, each is better off with its own snapshot.
            for version in (*earlier, last):
                [found[record, version]] = past(
                    db, codec, [Version(record, version, workspace)], any_state=any_state
                )
            continue
        if record in starts:
            head, aggregate = starts[record]
            if last > head.version:
                codec.resume(aggregate, head.data)
        else:
            aggregate = codec.blank(record.tenant, record.id, workspace)
        events = iter(sorted(short.get(record, ())))
        for version in earlier:
            codec.replay(aggregate, islice(events, version - aggregate.version))
            found[record, version] = codec.load(codec.dump(aggregate))
        codec.replay(aggregate, events)
        for page in log.stream(db, record, aggregate.version, last, codec.replayed_columns):
            codec.replay(aggregate, page)
        found[record, last] = aggregate
    for aggregate in found.values():
        if aggregate.version and not any_state:
            codec.require_known_state(aggregate)
    return [found[each.record, each.version] for each in wanted]


def _short_replays(
    db: Database, codec: Codec[Any], spans: dict[Key, tuple[int, int]]
) -> dict[Key, list[Row]]:
    """In one statement, the events of each record that has few between these two versions."""
    wanted = [
        (*record, after, upto)
        for record, (after, upto) in spans.items()
        if upto - after <= _SHORT_REPLAY
    ]
    events: dict[Key, list[Row]] = defaultdict(list)
    if wanted:
        columns = RECORD | {"after": "int", "upto": "int"}
        where = f"{log.OF_WANTED} AND e.version > w.after AND e.version <= w.upto"
        query = budget.Query(
            [*RECORD, *codec.replayed_columns],
            log.LARGE,
            lambda select: db.sql.for_each(columns, select, f"{EVENTS} e", where),
            lambda sql: db.read(sql, {"wanted": packed(wanted)}),
            most=sum(upto - after for *_, after, upto in wanted),
            alias="e.",
        )
        rows, are_all = budget.read(db.sql, query)
        for type, tenant, id, *event in rows if are_all else ():
            events[Key(type, tenant, id)].append(tuple(event))
    return events


def _snapshots(db: Database, codec: Codec[A], limits: dict[Key, int]) -> dict[Key, Loaded[A]]:
    """Each record's newest sound snapshot up to a version."""
    sql = db.sql.for_each(
        RECORD | {"upto": "int"},
        _STORED,
        f"{SNAPSHOTS} s",
        f"{_OF_WANTED} AND s.version = (SELECT s.version FROM {SNAPSHOTS} s WHERE {_OF_WANTED} "
        "AND s.version <= w.upto ORDER BY s.version DESC LIMIT 1)",
    )
    found = {}
    while limits:
        rows = db.read(sql, _params(codec, [(*record, upto) for record, upto in limits.items()]))
        limits = {}
        for row in rows:
            stored = StoredHead.parse(codec.name, row)
            if start := trusted(codec, stored, "snapshot"):
                found[stored.record] = start
            else:
                limits[stored.record] = stored.head.version - 1
    return found


def snapshots_taken(db: Database, generation: int, record: Key) -> list[Row]:
    """The version, reason and time of each of a record's snapshots, and its event's `extra`."""
    extra = f"SELECT extra FROM {EVENTS} e WHERE {log.OF_RECORD} AND e.version = s.version"
    return db.read(
        f"SELECT version, reason, at, ({extra}) FROM {SNAPSHOTS} s "
        "WHERE generation = :generation AND tenant = :tenant AND id = :id ORDER BY version",
        log.params(record, generation=generation),
    )


def replayed(db: Database, codec: Codec[A], record: Key, version: int) -> Loaded[A]:
    """A version of a record with its head, from the nearest snapshot before it."""
    start = _snapshots(db, codec, {record: version - 1}).get(record)
    return _continued(db, codec, record, start, version)


def _continued(
    db: Database, codec: Codec[A], record: Key, start: Loaded[A] | None, version: int
) -> Loaded[A]:
    fold = None
    after = start.head.version if start else 0
    for page in filter(None, log.stream(db, record, after, version, folded_columns(codec))):
        events = named(FoldedEvent, page)
        fold = fold or Replay(codec, record, events[0].workspace, start, out=None)
        fold.feed(events)
    if fold is None:
        raise StoreUnavailable(f"the log went back while {codec.name} {record.id!r} was read")
    return Loaded(fold.head(codec.dump(fold.aggregate)), fold.aggregate)
