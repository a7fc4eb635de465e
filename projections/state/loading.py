"""Loads records, now or as they were, from the nearest stored state that can be trusted."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import Any

from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.batch import Derived
from erstwhile.infrastructure.store.database import Database, NoSuchTable, packed
from erstwhile.infrastructure.store.generations import OWN_STATE
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import STORED_HEAD, Key, Row, StoredHead, named
from erstwhile.infrastructure.store.schema import EVENTS, RECORD, SNAPSHOTS
from erstwhile.infrastructure.store.state_tables import present_name
from erstwhile.infrastructure.store.table import prefixed
from erstwhile.projections.state.fold import Fold, FoldedEvent, Loaded, trusted

_SAME_RECORD = "s.tenant = w.tenant AND s.id = w.id"
_OF_WANTED = f"s.generation = {OWN_STATE} AND {_SAME_RECORD}"
_STORED = ", ".join(f"{'w' if name in RECORD else 's'}.{name}" for name in STORED_HEAD)
_NEWEST = (
    f"(SELECT e.version FROM {EVENTS} e WHERE {log.OF_WANTED} ORDER BY e.version DESC LIMIT 1)"
)
_GIVEN = ", ".join(f"CAST(:{name} AS text) AS {name}" for name in RECORD)
_NO_ROWS = f"(SELECT * FROM {SNAPSHOTS} WHERE 1 = 0)"
_REPLAYED = "version, event, data, target"
_SHORT_REPLAY = 400
_RECORDS_AT_ONCE = 1000


def current(db: Database, codec: Codec[A], records: Sequence[Key]) -> dict[Key, Loaded[A]]:
    """Those of `records` that exist. Events that a stored row lacks are replayed on top of it."""
    found = {}
    for _, newest, *columns in _current_rows(db, codec, records):
        if not newest:
            continue
        stored = StoredHead.parse(codec.name, columns)
        loaded = trusted(codec, stored, "current state")
        if loaded is None or loaded.head.version > newest:
            loaded = replayed(db, codec, stored.record, newest)
        elif loaded.head.version < newest:
            loaded = _continued(db, codec, stored.record, loaded, newest)
        codec.require_known_state(loaded.aggregate)
        found[stored.record] = loaded
    return found


def _current_rows(db: Database, codec: Codec[Any], records: Sequence[Key]) -> list[Row]:
    """For each record this code's generation, the newest version, and any stored row.

    The rows of a generation that has been replaced are still right for their versions.
    """
    owner = codec.name, codec.fingerprint
    generation = db.last_generations.get(owner)
    # In PostgreSQL, a statement that fails takes its transaction with it.
    if generation is None or (db.drops_at_once and db.in_transaction()):
        ready = generations.own_state(db, *owner)
        generation = ready.id if ready.has_tables else 0
    try:
        rows = _select_current(db, codec, records, generation)
    except NoSuchTable:
        rows = _select_current(db, codec, records, generation := 0)
    for live, *_ in rows[:1]:
        was_known = db.last_generations.get(owner) in (None, live)
        db.last_generations[owner] = live or 0
        if live and not generation and not was_known:
            return _current_rows(db, codec, records)  # Its rows will spare us the replays.
    return rows


def _select_current(
    db: Database, codec: Codec[Any], records: Sequence[Key], generation: int
) -> list[Row]:
    select = f"{OWN_STATE}, {_NEWEST}, {_STORED}"
    joined = f"LEFT JOIN {present_name(generation) if generation else _NO_ROWS} s ON {_SAME_RECORD}"
    if len(records) == 1:
        sql = f"SELECT {select} FROM (SELECT {_GIVEN}) w {joined}"
        return db.read(sql, log.params(*records, fingerprint=codec.fingerprint))
    sql = db.for_each(RECORD, select, f"(SELECT 1) one {joined}", "1 = 1")
    return db.read(sql, _params(codec, records))


def last_readable(db: Database, codec: Codec[A], record: Key) -> A | None:
    """An unreadable record as of its last event that this code could apply, if that is known."""
    [(_, _, *columns)] = _current_rows(db, codec, [record])
    data = StoredHead.parse(codec.name, columns).head.data
    return codec.load(data) if data else None


def _params(codec: Codec[Any], wanted: Sequence[Row]) -> dict[str, Any]:
    return {"type": codec.name, "fingerprint": codec.fingerprint, "wanted": packed(wanted)}


def matched(db: Database, codec: Codec[A], matches: Sequence[Version], moment: Moment) -> list[A]:
    """The records that a query at `moment` has found, in their order."""
    found: list[A] = []
    for start in range(0, len(matches), _RECORDS_AT_ONCE):
        chunk = matches[start : start + _RECORDS_AT_ONCE]
        if moment != NOW:
            found += past(db, codec, chunk)
            continue
        loaded = current(db, codec, [match.record for match in chunk])
        for match in (match for match in chunk if match.record in loaded):
            aggregate = loaded[match.record].aggregate
            if aggregate.version > match.version:
                # Other code has written since, and the record may no longer match.
                [aggregate] = past(db, codec, [match])
            found.append(aggregate)
    return found


def past(
    db: Database, codec: Codec[A], wanted: Sequence[Version], *, any_state: bool = False
) -> list[A]:
    """Each version, replayed from the nearest snapshot at or before it.

    It must be in a state that the lifecycle has, unless `any_state` will do.
    """
    versions: dict[Key, set[int]] = defaultdict(set)
    for each in wanted:
        versions[each.record].add(each.version)
    starts = _snapshots(db, codec, {record: min(asked) for record, asked in versions.items()})
    spans = {
        record: (starts[record].head.version if record in starts else 0, max(asked))
        for record, asked in versions.items()
    }
    short = _short_replays(db, spans) if len(wanted) > 1 else {}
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
            aggregate = starts[record].aggregate
        else:
            aggregate = codec.blank(record.tenant, record.id, workspace)
        events = iter(sorted(short.get(record, ())))
        for version in earlier:
            codec.replay(aggregate, islice(events, version - aggregate.version))
            found[record, version] = codec.load(codec.dump(aggregate))
        codec.replay(aggregate, events)
        for page in log.stream(db, record, aggregate.version, last, _REPLAYED):
            codec.replay(aggregate, page)
        found[record, last] = aggregate
    for aggregate in found.values():
        if aggregate.version and not any_state:
            codec.require_known_state(aggregate)
    return [found[each.record, each.version] for each in wanted]


def _short_replays(db: Database, spans: dict[Key, tuple[int, int]]) -> dict[Key, list[Row]]:
    """In one statement, the events of each record that has few between these two versions."""
    wanted = [
        (*record, after, upto)
        for record, (after, upto) in spans.items()
        if upto - after <= _SHORT_REPLAY
    ]
    events: dict[Key, list[Row]] = defaultdict(list)
    if wanted:
        sql = db.for_each(
            RECORD | {"after": "int", "upto": "int"},
            f"{prefixed('e', RECORD)}, {_REPLAYED}",
            f"{EVENTS} e",
            f"{log.OF_WANTED} AND e.version > w.after AND e.version <= w.upto",
        )
        for type, tenant, id, *event in db.read(sql, {"wanted": packed(wanted)}):
            events[Key(type, tenant, id)].append(tuple(event))
    return events


def _snapshots(db: Database, codec: Codec[A], limits: dict[Key, int]) -> dict[Key, Loaded[A]]:
    """Each record's newest sound snapshot up to a version."""
    sql = db.for_each(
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


def replayed(db: Database, codec: Codec[A], record: Key, version: int) -> Loaded[A]:
    """A version of a record with its head, from the nearest snapshot before it."""
    start = _snapshots(db, codec, {record: version - 1}).get(record)
    return _continued(db, codec, record, start, version)


def _continued(
    db: Database, codec: Codec[A], record: Key, start: Loaded[A] | None, version: int
) -> Loaded[A]:
    fold = None
    columns = log.select_list(FoldedEvent)
    for page in log.stream(db, record, start.head.version if start else 0, version, columns):
        events = named(FoldedEvent, page)
        fold = fold or Fold(codec, record, events[0].workspace, start, Derived(), generation=0)
        fold.feed(events)
    assert fold is not None
    return Loaded(fold.head(codec.dump(fold.aggregate)), fold.aggregate)
