"""Loads records, now or as they were, from the nearest stored state that can be trusted."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.batch import Derived
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import Key, Row, StoredHead, named
from erstwhile.infrastructure.store.schema import EVENTS, RECORD, SNAPSHOTS, STATE
from erstwhile.infrastructure.store.table import prefixed
from erstwhile.projections.state.fold import Fold, FoldedEvent, Loaded, trusted

_OF_WANTED = "s.type = w.type AND s.tenant = w.tenant AND s.id = w.id"
_STORED = ", ".join(f"{'w' if name in RECORD else 's'}.{name}" for name in STATE.columns)
_LAST = f"(SELECT e.{{}} FROM {EVENTS} e WHERE {log.OF_WANTED} ORDER BY e.version DESC LIMIT 1)"
_CURRENT = f"{_LAST.format('event')}, {_LAST.format('version')}, {_STORED}"
_OUTER = f"(SELECT 1) one LEFT JOIN {STATE} s ON {_OF_WANTED}"
_GIVEN = ", ".join(f"CAST(:{name} AS text) AS {name}" for name in RECORD)
_ONE = f"SELECT {_CURRENT} FROM (SELECT {_GIVEN}) w LEFT JOIN {STATE} s ON {_OF_WANTED}"
_REPLAYED = "version, event, data, target"
_SHORT_REPLAY = 400
_RECORDS_AT_ONCE = 1000


def current(db: Database, codec: Codec[A], records: Sequence[Key]) -> dict[Key, Loaded[A]]:
    """Those of `records` that exist. A stored row counts only if the log agrees with it."""
    if len(records) == 1:
        rows = db.read(_ONE, log.params(*records))
    else:
        rows = db.read(db.for_each(RECORD, _CURRENT, _OUTER, "1 = 1"), {"wanted": packed(records)})
    found = {}
    for last_event, last_version, *columns in rows:
        if not last_version:
            continue
        stored, loaded = StoredHead.parse(columns), None
        # After an event that this code does not know, it must neither read nor write.
        if stored.head.version == last_version and last_event in codec.decoders:
            loaded = trusted(codec, stored, "current state")
        if loaded is None:
            loaded = _replayed(db, codec, stored.record, last_version)
        codec.require_known_state(loaded.aggregate)
        found[stored.record] = loaded
    return found


def matched(db: Database, codec: Codec[A], matches: Sequence[Version], moment: Moment) -> list[A]:
    """The records that a query at `moment` has found, in their order."""
    found: list[A] = []
    for start in range(0, len(matches), _RECORDS_AT_ONCE):
        chunk = matches[start : start + _RECORDS_AT_ONCE]
        if moment == NOW:
            records = [match.record for match in chunk]
            loaded = current(db, codec, records)
            found += [loaded[record].aggregate for record in records if record in loaded]
        else:
            found += past(db, codec, chunk)
    return found


def past(db: Database, codec: Codec[A], wanted: Sequence[Version]) -> list[A]:
    """Each version, replayed from the nearest snapshot at or before it."""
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
                [found[record, version]] = past(db, codec, [Version(record, version, workspace)])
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
        if aggregate.version:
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

    def newest(condition: str) -> str:
        return db.for_each(
            RECORD | {"upto": "int"},
            _STORED,
            f"{SNAPSHOTS} s",
            f"{_OF_WANTED} AND s.version = (SELECT s.version FROM {SNAPSHOTS} s WHERE {_OF_WANTED} "
            f"AND s.version <= w.upto {condition} ORDER BY s.version DESC LIMIT 1)",
        )

    found, sql = {}, newest("")
    while limits:
        wanted = packed([(*record, upto) for record, upto in limits.items()])
        rows = db.read(sql, {"wanted": wanted, "fingerprint": codec.fingerprint})
        limits = {}
        for stored in map(StoredHead.parse, rows):
            if start := trusted(codec, stored, "snapshot"):
                found[stored.record] = start
            else:
                limits[stored.record] = stored.head.version - 1
        if limits:
            # One log line has been written; the other stale snapshots need not be read.
            sql = newest("AND s.fingerprint = :fingerprint")
    return found


def _replayed(db: Database, codec: Codec[A], record: Key, version: int) -> Loaded[A]:
    start = _snapshots(db, codec, {record: version - 1}).get(record)
    [[(workspace,)]] = log.stream(db, record, 0, 1, "workspace")
    fold = Fold(codec, record, workspace, start, Derived())
    columns = log.select_list(FoldedEvent)
    for page in log.stream(db, record, fold.aggregate.version, version, columns):
        fold.feed(named(FoldedEvent, page))
    return Loaded(fold.head(), fold.aggregate)
