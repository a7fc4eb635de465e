"""Derives one type's current state, snapshots and look-ups from the log."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, groupby, pairwise
from operator import itemgetter
from typing import Any

from erstwhile.domain.erasure.erasures import TOMBSTONE
from erstwhile.domain.errors import (
    DefinitionError,
    InvalidInput,
    StoreError,
    UnreadableEvent,
    described,
)
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.times import Moment
from erstwhile.infrastructure.codec.codec import Codec, ReplayFailed
from erstwhile.infrastructure.codec.declarations import DECLARED, Declarations
from erstwhile.infrastructure.codec.fingerprint import is_built_in
from erstwhile.infrastructure.store import budget, generations, log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import Derived
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import (
    LIVE,
    STATE_KIND,
    STORED_HEAD,
    Generation,
    Head,
    Key,
    Row,
    StoredHead,
    Unreadable,
    named,
)
from erstwhile.infrastructure.store.schema import (
    DERIVED,
    IS_NO_VALUE,
    IS_VALUE,
    LOOKUPS,
    SNAPSHOTS,
    UNREADABLE,
    Table,
)
from erstwhile.infrastructure.store.state_tables import (
    StateRows,
    View,
    past_name,
    present_name,
    view_name,
)
from erstwhile.projections.rebuild.derivation import BuildBatch, BuildPart
from erstwhile.projections.state import loading
from erstwhile.projections.state.fold import (
    FoldedEvent,
    Replay,
    folded_columns,
    passed_over,
    trusted,
)

_PAGE = 10_000
_KINDS = {"tenant": "text", "id": "text"}
_BYTES_BESIDE_DATA = 1000
_SAMPLE_FOR_EACH_CUT = 200
_RECORD = itemgetter(*map(FoldedEvent._fields.index, ("tenant", "id")))
_NAME, _DATA = (itemgetter(FoldedEvent._fields.index(name)) for name in ("event", "data"))
_VERSION = itemgetter(FoldedEvent._fields.index("version"))


@dataclass
class _Output:
    """The rows of one batch."""

    generation: int
    states: StateRows
    derived: Derived
    unreadable: list[Unreadable] = field(default_factory=list)


class StateDerivation:
    """It reads events from `source`, and reads and writes rows in `sink`.

    A record that the code cannot read stops at its last good event, and holds up no other.
    `on_unstorable` is told of a state that the code can replay and cannot store.
    """

    kind = STATE_KIND

    def __init__(
        self,
        codec: Codec[Any],
        source: Store,
        sink: Store,
        on_unstorable: Callable[[Key, str], None] = lambda record, problem: None,
    ) -> None:
        self._codec, self._source, self._sink = codec, source, sink
        self._on_unstorable = on_unstorable
        self._allowance = budget.Allowance()

    @property
    def name(self) -> str:
        return self._codec.name

    @property
    def fingerprint(self) -> str:
        return self._codec.fingerprint

    @property
    def types(self) -> list[str]:
        return [self.name]

    @property
    def public_name(self) -> str:
        return view_name(self.name)

    def publish(self, generation: Generation, holder: Generation | None) -> None:
        view = View(self.public_name, self._codec.columns.shown(), not self._codec.scoped)
        self._sink.admin.show(view, generation.id, holder.id if holder else 0)
        if holder is not None:
            generations.update(self._sink, holder, table="")
        generations.update(self._sink, generation, table=self.public_name)

    def prepare(self, generation: Generation, others: list[Generation]) -> Generation:
        # Rights that were given or taken on the rows that outside readers get, hold for these too.
        like = max(others, key=lambda each: (bool(each.table), each.stage == LIVE), default=None)
        self._sink.admin.create_state_tables(
            self._codec.tables(generation.id), like.id if like else 0
        )
        if self._sink is self._source:
            self._declare()
        return generation

    def _declare(self) -> None:
        """Add this code to the store's memory of the type. The caller holds the type's lock."""
        store, cls = self._sink, self._codec.cls
        if is_built_in(cls):
            return
        declared = Declarations.parse(store.setting(DECLARED + self.name)).add(cls)
        store.set_setting(DECLARED + self.name, declared.note())
        for former in cls.__aliases__ if self.name == cls.__stored_name__ else ():
            store.set_setting(DECLARED + former, Declarations(stored_as=self.name).note())

    def ready_to_publish(self, generation: Generation, *, may_take_long: bool) -> bool:
        return True

    def require_replaceable(self, found: list[Generation]) -> None:
        ours = [
            each for each in found if (each.fingerprint, each.stage) == (self.fingerprint, LIVE)
        ]
        for table in (table for each in ours for table in self._codec.tables(each.id).all):
            if attached := self._sink.admin.attached_to(table.name):
                raise StoreError(
                    f"a rebuild replaces {table}, and the {min(attached)} would not follow it: "
                    f"drop that, or use the view {self.public_name}"
                )

    def tables(self, generation: Generation) -> list[str]:
        return [table.name for table in (*self._codec.tables(generation.id).all, *DERIVED)]

    def split(self, upto: int, ways: int) -> list[BuildPart]:
        """By record. A part's extent is the (tenant, id) before which it ends."""
        if not log.has_events(self._source, self.name):
            return []
        # Cuts at the quantiles of a sample of events give each part about as many.
        sample = log.sample(self._source, upto, _SAMPLE_FOR_EACH_CUT * (ways - 1))
        ours = sorted((each.tenant, each.id) for each in sample if each.type == self.name)
        cuts = {ours[len(ours) * i // ways] for i in range(1, ways)} if ours else set()
        edges = [("", ""), *sorted(cuts), None]
        return [BuildPart(end, [*(start or ()), 0]) for start, end in pairwise(edges)]

    def advance(self, generation: Generation, extent: Any, cursor: Any, upto: int) -> BuildBatch:
        tenant, id, version = cursor
        rest = (
            "type = :type AND (tenant, id, version) > (:tenant, :id, :version) "
            f"AND position + 0 <= :upto ORDER BY tenant, id, version LIMIT {_PAGE}"
        )
        params = {"type": self.name, "tenant": tenant, "id": id, "version": version, "upto": upto}
        page, are_all = log.fitting(
            self._source, folded_columns(self._codec), rest, params, _PAGE, walk=True
        )
        has_more = len(page) == _PAGE or not are_all
        if extent is not None:
            end = bisect_left(page, tuple(extent), key=_RECORD)
            page, has_more = page[:end], has_more and end == len(page)
        write, count = self._allowance.fit(page, partial(self._fold, generation))
        if count < len(page) or has_more:
            last = FoldedEvent(*page[count - 1])
            return BuildBatch(write, [last.tenant, last.id, last.version], count)
        return BuildBatch(write, None, count)

    def follow(self, generation: Generation, after: int, upto: int) -> BuildBatch:
        events, reached = log.batch(self._source, FoldedEvent, self.types, after, upto)
        if erasure := rewriting.next_erasure(self._source, after, reached, self.name):
            events = [event for event in events if event.position < erasure]
            if not events:
                # All of the commit at once, since a long record is named in many of its events.
                records, last = rewriting.erased_together(self._source, erasure, upto, self.name)
                return BuildBatch(partial(self._derive_again, generation, records, last), last, 0)
            reached = erasure - 1
        write, count = self._allowance.fit(events, partial(self._fold, generation))
        return BuildBatch(
            write, reached if count == len(events) else events[count - 1].position, count
        )

    def _derive_again(self, generation: Generation, records: list[Key], position: int) -> None:
        """An erasure deletes its records' rows from every generation, and each makes new ones."""
        source = self._source
        wanted = log.versions(source, records, Moment(position=position))
        if records := [each.record for each in wanted]:
            forget(self._sink, generation.id, records, rewriting.positions_of(source, records))
        columns = folded_columns(self._codec)
        pages = (
            page
            for each in wanted
            for page in log.stream(source, each.record, 0, each.version, columns)
        )
        for events in budget.portions(chain.from_iterable(pages), _size):
            while events:
                write, count = self._allowance.fit(events, partial(self._fold, generation))
                write()
                events = events[count:]

    def _fold(self, generation: Generation, batch: Sequence[Row]) -> Callable[[], None]:
        """Rows are named a record at a time, since the garbage collector visits named tuples."""
        records: dict[Key, list[Row]] = defaultdict(list)
        for (tenant, id), run in groupby(batch, _RECORD):
            records[Key(self.name, tenant, id)] += run
        tenants = {record.tenant for record, run in records.items() if _NAME(run[0]) != TOMBSTONE}
        if problem := self._codec.hides(tenants):
            raise DefinitionError(problem)
        begun = [record for record, events in records.items() if _VERSION(events[0]) > 1]
        stored = self._stored(generation, begun)
        derived = Derived(room=budget.BYTES if len(batch) > 1 else math.inf)
        out = _Output(generation.id, StateRows(self._codec.tables(generation.id)), derived)
        for record, events in records.items():
            if _NAME(events[0]) != TOMBSTONE:
                self._fold_record(out, record, stored.get(record), named(FoldedEvent, events))

        def write() -> None:
            if records:
                self._sink.write_states(out.states)
            self._sink.write_derived(out.derived)
            if out.unreadable:
                self._sink.upsert(UNREADABLE, out.unreadable)

        return write

    def _stored(self, generation: Generation, records: list[Key]) -> dict[Key, StoredHead]:
        if not records:
            return {}
        sink, table = self._sink, f"{present_name(generation.id)} s"
        key, same = {"tenant": "text", "id": "text"}, "s.tenant = w.tenant AND s.id = w.id"
        wanted = packed([(record.tenant, record.id) for record in records])
        query = budget.Query(
            STORED_HEAD,
            ["data"],
            lambda select: sink.sql.for_each(key, select, table, same),
            lambda sql: sink.read(sql, {"wanted": wanted}),
            most=len(records),
            alias="s.",
        )
        rows = budget.read(sink.sql, query).or_over_budget()
        return {each.record: each for each in (StoredHead.parse(self.name, row) for row in rows)}

    def _fold_record(
        self, out: _Output, record: Key, stored: StoredHead | None, events: list[FoldedEvent]
    ) -> None:
        codec, first = self._codec, events[0]
        if stored is not None and stored.checksum is None:
            return self._pass_over(out, record, stored.head, events)
        fold = None
        try:
            start = None
            if first.version > 1:
                if stored is not None and stored.head.version == first.version - 1:
                    start = trusted(codec, stored, "current state")
                start = start or loading.replayed(self._source, codec, record, first.version - 1)
            fold = Replay(codec, record, first.workspace, start, out.derived, out.generation)
            # Only a past table needs the versions in between.
            for run in [[event] for event in events] if out.states.tables.has_past else [events]:
                fold.feed(run)
                data, aggregate = self._stored_form(record, fold.aggregate)
                fields = codec.columns.values(aggregate)
                out.states.add(record, run[-1].position, fold.head(data), fields)
            out.derived.spend(len(data))
        except UnreadableEvent as error:
            last_good = stored.head if stored else None
            if fold is not None and (last_good := fold.give_up(events)):
                # An `apply` that raised may have changed the aggregate halfway.
                version = Version(record, last_good.version, first.workspace)
                [aggregate] = loading.past(self._source, codec, [version], any_state=True)
                data, _ = self._stored_form(record, aggregate)
                last_good = last_good._replace(data=data)
            self._note_unreadable(out, record, last_good, events, error)

    def _note_unreadable(
        self,
        out: _Output,
        record: Key,
        last_good: Head | None,
        events: list[FoldedEvent],
        error: UnreadableEvent,
    ) -> None:
        version = last_good.version + 1 if last_good else 1
        code_failed = int(isinstance(error, ReplayFailed))
        out.unreadable.append(
            Unreadable(out.generation, *record, version, _message(error), code_failed)
        )
        self._pass_over(out, record, last_good, [e for e in events if e.version >= version])

    def _pass_over(
        self, out: _Output, record: Key, head: Head | None, events: list[FoldedEvent]
    ) -> None:
        """The record keeps the fields of its last good event, by which queries judge it."""
        codec = self._codec
        fields: Row = (None,) * len(codec.columns.shape.fields)
        if head and head.data:
            with suppress(ValueError):
                fields = codec.columns.values(codec.load(head.data))
        for event in events:
            head = passed_over(codec, head, event)
            out.states.add(record, event.position, head, fields, is_readable=False)

    def _stored_form(self, record: Key, aggregate: Aggregate) -> tuple[str, Aggregate]:
        """With no JSON if that would not read back, so that readers replay instead."""
        try:
            return self._codec.stored(aggregate)
        except (InvalidInput, DefinitionError) as error:
            name = label(self._codec.cls, record.id)
            self._on_unstorable(record, f"{name} could not be stored again: {_message(error)}")
            return "", aggregate


def _size(event: Row) -> int:
    return len(_DATA(event)) + _BYTES_BESIDE_DATA


def _message(error: Exception) -> str:
    return described(str(error))


# After an erasure, whichever code made the rows


def withdraw(
    db: Store, generation: Generation, records: Sequence[Key], positions: Sequence[int]
) -> None:
    """For an erasure that has just been logged. Nobody reads the rest until these are back."""
    forget(db, generation.id, records, positions)
    generations.update(db, generation, goal=log.position(db))


def forget(db: Store, generation: int, records: Sequence[Key], positions: Sequence[int]) -> None:
    """Delete every row that a generation has for some records, whose events are at `positions`."""
    ids, places = [(each.tenant, each.id) for each in records], [(each,) for each in positions]
    # Not as a plain column, by which the planner would walk all of the generation's look-ups.
    is_ours = f"generation + 0 = {generation}"
    if db.admin.has_table(present_name(generation)):
        db.delete(_by(present_name(generation), "tenant", "id"), ids)
    if db.admin.has_table(past_name(generation)):
        db.delete(_by(past_name(generation), "until_position"), places)
    db.delete(_by(SNAPSHOTS.name, "tenant", "id"), ids, f"generation = {generation}")
    db.delete(_by(LOOKUPS.name, "since_position"), places, f"{IS_NO_VALUE} AND {is_ours}")
    db.delete(_by(LOOKUPS.name, "tenant", "id"), ids, f"{IS_VALUE} AND {is_ours}")
    db.delete(UNREADABLE, [(generation, *record) for record in records])


def _by(table: str, *columns: str) -> Table:
    return Table(table, {name: _KINDS.get(name, "int") for name in columns}, columns)
