"""Loads records, now or as they were, from the nearest stored state that can be trusted."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

from erstwhile.domain.aggregate import A
from erstwhile.infrastructure import log
from erstwhile.infrastructure.batch import Derived, Head, Key, Row
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.database import Database, packed
from erstwhile.infrastructure.schema import EVENTS, RECORD, SNAPSHOTS, STATE
from erstwhile.projections.fold import COLUMNS, Fold, unsealed

_OF_WANTED = "s.type = w.type AND s.tenant = w.tenant AND s.id = w.id"
_HEAD = ", ".join(f"s.{name}" for name in list(STATE.columns)[3:])
_LAST = f"(SELECT e.{{}} FROM {EVENTS} e WHERE {log.OF_WANTED} ORDER BY e.version DESC LIMIT 1)"
_CURRENT = f"w.type, w.tenant, w.id, {_HEAD}, {_LAST.format('event')}, {_LAST.format('version')}"
_OUTER = f"(SELECT 1) one LEFT JOIN {STATE} s ON {_OF_WANTED}"
_GIVEN = ", ".join(f"CAST(:{name} AS text) AS {name}" for name in RECORD)
_ONE = f"SELECT {_CURRENT} FROM (SELECT {_GIVEN}) w LEFT JOIN {STATE} s ON {_OF_WANTED}"
_SHORT = 400
_REPLAYED = "version, event, data, target"


def current(db: Database, codec: Codec[A], keys: Sequence[Key]) -> dict[Key, tuple[Head, A]]:
    """The records that exist among `keys`. A stored row counts only if the log agrees."""
    if len(keys) == 1:
        rows = db.read(_ONE, log.params(keys[0]))
    else:
        rows = db.read(db.for_each(RECORD, _CURRENT, _OUTER, "1 = 1"), {"wanted": packed(keys)})
    found = {}
    for row in rows:
        if version := row[-1]:
            # After an event that this code does not know, it must neither read nor write.
            usable = row[3] == version and row[-2] in codec.decoders
            stored = unsealed(codec, row, "current state") if usable else None
            found[row[:3]] = stored or _refolded(db, codec, row[:3], version)
            codec.require_known_state(found[row[:3]][1])
    return found


def past(db: Database, codec: Codec[A], wanted: Sequence[tuple[Key, int, str]]) -> list[A]:
    """Each (record, version, workspace), replayed from the nearest snapshot at or before it."""
    versions: dict[Key, list[int]] = defaultdict(list)
    for key, version, _ in wanted:
        versions[key].append(version)
    starts = _nearest(db, codec, {key: min(asked) for key, asked in versions.items()})
    spans = {
        key: (starts[key][0].version if key in starts else 0, max(asked))
        for key, asked in versions.items()
    }
    short = [(*key, *span) for key, span in spans.items() if span[1] - span[0] <= _SHORT]
    tails = _tails(db, short if len(wanted) > 1 else [])
    found: dict[tuple[Key, int], A] = {}
    for key, workspace in {key: workspace for key, _, workspace in wanted}.items():
        *earlier, last = sorted(set(versions[key]))
        if earlier and key not in tails:
            # Far apart, each is better off with its own snapshot.
            for version in (*earlier, last):
                [found[key, version]] = past(db, codec, [(key, version, workspace)])
            continue
        aggregate = starts[key][1] if key in starts else codec.blank(key[1], key[2], workspace)
        events = iter(sorted(tails.get(key, ())))
        for version in earlier:
            codec.replay(aggregate, islice(events, version - aggregate.version))
            found[key, version] = codec.load(codec.dump(aggregate))
        codec.replay(aggregate, events)
        for page in log.stream(db, key, aggregate.version, last, _REPLAYED):
            codec.replay(aggregate, page)
        found[key, last] = aggregate
    for (_, version), aggregate in found.items():
        if version:
            codec.require_known_state(aggregate)
    return [found[key, version] for key, version, _ in wanted]


def _tails(db: Database, wanted: list[Row]) -> dict[Key, list[Row]]:
    tails: dict[Key, list[Row]] = defaultdict(list)
    if wanted:
        sql = db.for_each(
            RECORD | {"after": "int", "upto": "int"},
            f"e.type, e.tenant, e.id, {_REPLAYED}",
            f"{EVENTS} e",
            f"{log.OF_WANTED} AND e.version > w.after AND e.version <= w.upto",
        )
        for row in db.read(sql, {"wanted": packed(wanted)}):
            tails[row[:3]].append(row[3:])
    return tails


def _nearest(db: Database, codec: Codec[A], limits: dict[Key, int]) -> dict[Key, tuple[Head, A]]:
    def newest(condition: str) -> str:
        return db.for_each(
            RECORD | {"upto": "int"},
            f"s.type, s.tenant, s.id, {_HEAD}",
            f"{SNAPSHOTS} s",
            f"{_OF_WANTED} AND s.version = (SELECT s.version FROM {SNAPSHOTS} s WHERE {_OF_WANTED} "
            f"AND s.version <= w.upto {condition} ORDER BY s.version DESC LIMIT 1)",
        )

    found, sql = {}, newest("")
    while limits:
        wanted = packed([(*key, upto) for key, upto in limits.items()])
        limits = {}
        for row in db.read(sql, {"wanted": wanted, "fingerprint": codec.fingerprint}):
            if start := unsealed(codec, row, "snapshot"):
                found[row[:3]] = start
            else:
                limits[row[:3]] = row[3] - 1
        if limits:
            # One log line has been written; the other stale snapshots need not be read.
            sql = newest("AND s.fingerprint = :fingerprint")
    return found


def _refolded(db: Database, codec: Codec[A], key: Key, version: int) -> tuple[Head, A]:
    start = _nearest(db, codec, {key: version - 1}).get(key)
    [[(workspace,)]] = log.stream(db, key, 0, 1, "workspace")
    fold = Fold(codec, key, workspace, start, Derived())
    for page in log.stream(db, key, fold.aggregate.version, version, COLUMNS):
        fold.feed(page)
    return fold.head(), fold.aggregate
