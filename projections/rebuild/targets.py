"""The things that can be built from the log: all records' state, or one projection."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby, pairwise
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

from erstwhile.domain.errors import UnreadableEvent
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.fingerprint import digest, logic
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import Derived
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.rows import Key, Row, StoredHead, named, state_row
from erstwhile.infrastructure.store.schema import DERIVED, EVENTS, RECORD
from erstwhile.infrastructure.store.table import Table
from erstwhile.projections.read_models.folding import WHOLE, Folder, Share
from erstwhile.projections.read_models.live import Live
from erstwhile.projections.state import lookups
from erstwhile.projections.state.fold import Fold, FoldedEvent, trusted

_PAGE = 10_000


class Stride(NamedTuple):
    """One batch, computed and not yet written. A `cursor` of None ends the part."""

    write: Callable[[], None]
    cursor: Any
    events: int


class Target(Protocol):
    """Parts and cursors are plain JSON data, so a build can stop anywhere and go on elsewhere."""

    name: str
    signature: str
    tables: Sequence[Table]
    locks: Sequence[str]
    types: list[str]

    def split(self, upto: int, ways: int) -> list[tuple[Any, Any]]:
        """Independent parts that cover the log up to a position, each with its first cursor."""

    def advance(self, into: Sequence[Table], part: Any, cursor: Any, upto: int) -> Stride:
        """The next batch of a part."""

    def follow(self, into: Sequence[Table], after: int, upto: int) -> Stride:
        """The next batch of the whole, in log order. Its cursor is the position reached."""

    def goal(self) -> int:
        """How far new tables must have come before they may replace the live ones."""

    def adopt(self, new: Sequence[Table], position: int) -> None:
        """Do what goes with the swap, just before it."""


class States:
    """Current state, snapshots and look-ups, built a record at a time."""

    name = "state"
    tables: Sequence[Table] = DERIVED
    locks: Sequence[str] = ("log",)

    def __init__(self, codecs: dict[str, Codec[Any]], source: Store, sink: Store) -> None:
        self.codecs, self._source, self._sink = codecs, source, sink
        self.types = sorted(codecs)
        self.signature = digest(
            [
                (name, codec.fingerprint, codec.lookup_fingerprint, vars(codec.lifecycle.snapshots))
                for name, codec in sorted(codecs.items())
            ]
        )

    def split(self, upto: int, ways: int) -> list[tuple[Any, Any]]:
        # Cuts at the quantiles of a sample of events give each part about as many.
        sample = sorted(log.sample(self._source, upto, 200 * (ways - 1)))
        cuts = {sample[len(sample) * i // ways] for i in range(1, ways)} if sample else set()
        parts: list[tuple[Any, Any]] = []
        for type in self.types:
            if log.has_events(self._source, type):
                inside = sorted((cut.tenant, cut.id) for cut in cuts if cut.type == type)
                edges = [("", ""), *inside, None]
                parts += [([type, end], [*(start or ()), 0]) for start, end in pairwise(edges)]
        return parts

    def advance(self, into: Sequence[Table], part: Any, cursor: Any, upto: int) -> Stride:
        type, end = part
        rows = self._source.walk(
            f"SELECT {log.select_list(FoldedEvent)} FROM {EVENTS} WHERE type = :type "
            "AND (tenant, id, version) > (:tenant, :id, :version) AND position + 0 <= :upto "
            f"ORDER BY tenant, id, version LIMIT {_PAGE}",
            dict(zip(("tenant", "id", "version"), cursor, strict=True), type=type, upto=upto),
        )
        page = named(FoldedEvent, rows)
        cursor = [page[-1].tenant, page[-1].id, page[-1].version] if len(page) == _PAGE else None
        records = {}
        for record, events in groupby(page, attrgetter("tenant", "id")):
            if end is not None and record >= tuple(end):
                cursor = None
                break
            records[Key(type, *record)] = list(events)
        return Stride(self._fold(into, records), cursor, sum(map(len, records.values())))

    def follow(self, into: Sequence[Table], after: int, upto: int) -> Stride:
        events, reached = log.batch(self._source, FoldedEvent, self.types, after, upto)
        records = defaultdict(list)
        for event in events:
            records[Key(event.type, event.tenant, event.id)].append(event)
        return Stride(self._fold(into, records), reached, len(events))

    def _fold(
        self, into: Sequence[Table], records: dict[Key, list[FoldedEvent]]
    ) -> Callable[[], None]:
        state_table, *_ = into
        begun = [record for record, (first, *_) in records.items() if first.version > 1]
        sql = self._sink.for_each(RECORD, "e.*", f"{state_table} e", log.OF_WANTED)
        rows = map(StoredHead.parse, self._sink.read(sql, {"wanted": packed(begun)}))
        stored = {row.record: row for row in rows}
        derived, fresh = Derived(), list[Row]()
        for record, events in records.items():
            codec, last = self.codecs[record.type], events[-1]
            start = trusted(codec, stored[record], "rebuilt state") if record in stored else None
            if last.version - len(events) != (start.head.version if start else 0):
                raise UnreadableEvent(
                    f"{record.type} {record.id!r} cannot be followed to version {last.version}"
                )
            fold = Fold(codec, record, last.workspace, start, derived)
            fold.feed(events)
            row = state_row(record, fold.head(), codec.fingerprint)
            (derived.states if start else fresh).append(row)

        def write() -> None:
            self._sink.insert(state_table, fresh)
            self._sink.write_derived(derived, into)

        return write

    def goal(self) -> int:
        return log.position(self._source)

    def adopt(self, new: Sequence[Table], position: int) -> None:
        store = self._sink
        # Rows of types that this code does not know cannot be rebuilt, and must not be lost.
        for type in set(log.types(store)) - set(self.types):
            for table, live in zip(new, self.tables, strict=True):
                if store.has_table(live.name):
                    sql = f"INSERT INTO {table} SELECT * FROM {live} WHERE type = :type"
                    store.write(sql, {"type": type})
        self.announce()

    def announce(self) -> None:
        """Note that the look-ups are this code's."""
        for codec in self.codecs.values():
            self._sink.set_setting(lookups.setting(codec), codec.lookup_fingerprint)


class Rows:
    """One projection. Each part reads every event, and folds its own share of the row keys."""

    def __init__(self, live: Live[Any], sink: Store) -> None:
        projection = live.projection
        self._live, self._sink = live, sink
        self.folder = Folder(projection, live.folder.codecs, live.store, sink)
        self.name, self.types = projection.name, live.types
        states = [c.fingerprint for c in self.folder.codecs.values() if projection.needs_state]
        self.signature = digest(
            states, self.folder.signature, logic(projection.keys), logic(projection.fold)
        )
        self.tables: Sequence[Table] = (self.folder.layout.table,)
        self.locks: Sequence[str] = ["log"] * projection.inline + [live.name]

    def split(self, upto: int, ways: int) -> list[tuple[Any, Any]]:
        return [([share, ways], 0) for share in range(ways)]

    def advance(self, into: Sequence[Table], part: Any, cursor: Any, upto: int) -> Stride:
        [table], share = into, Share(*part)
        folded, reached = self.folder.step(table, cursor, upto, share)
        if folded.failure:
            raise folded.failure
        write = partial(folded.write, self._sink, table)
        return Stride(write, reached if reached < upto else None, (reached - cursor) // share.of)

    def follow(self, into: Sequence[Table], after: int, upto: int) -> Stride:
        stride = self.advance(into, WHOLE, after, upto)
        return stride._replace(cursor=stride.cursor or upto)

    def goal(self) -> int:
        # Readers must not see the projection go back in time.
        _, checkpoint = self._live.mark()
        return checkpoint or 0

    def adopt(self, new: Sequence[Table], position: int) -> None:
        self._live.install(position)


def build(target: Target, sink: Store, upto: int) -> None:
    """Build `target` in a scratch store, up to a position."""
    for table in target.tables:
        sink.drop(table.name)
        sink.create(table)
    fill(target, sink, upto)


def fill(target: Target, sink: Store, upto: int) -> None:
    """Build `target` straight into its tables, which are empty and which nobody reads."""
    for part, cursor in target.split(upto, 1):
        while cursor is not None:
            write, cursor, _ = target.advance(target.tables, part, cursor, upto)
            with sink.locked():
                write()
