"""A transaction's private view: what it has read, and the events that it will commit."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from operator import attrgetter
from threading import RLock
from time import monotonic
from typing import Any, NamedTuple

from erstwhile.domain.errors import DefinitionError, TransactionFull
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.model.lifecycle import Keys
from erstwhile.domain.model.storable import MAX_TRANSACTION, MAX_TRANSACTION_EVENTS
from erstwhile.infrastructure.codec.codec import Codec, to_record
from erstwhile.infrastructure.store import budget, log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.log import KeyedEvent, Version
from erstwhile.infrastructure.store.outbox import lane
from erstwhile.infrastructure.store.rows import AT_ONCE, Entry, EventRow, Head, Key, NewEvent
from erstwhile.infrastructure.store.state_tables import LARGEST_PAST_STATE
from erstwhile.projections.state import loading
from erstwhile.projections.state.fold import Fold
from erstwhile.projections.state.lookups import Lookups
from erstwhile.runtime.cache import Cache, Seen

_NOT_WORTH_SHEDDING = 256


@dataclass(slots=True)
class PendingEvent:
    """An event that waits for the commit, with its record before and after it.

    In a large transaction, a head that is neither a record's first nor its last may have no data.
    """

    codec: Codec[Any]
    record: Key
    row: NewEvent
    before: Head | None
    after: Head
    snapshot_reason: str | None
    keys_before: Keys
    keys_after: Keys
    blocks: tuple[object, ...]  # the inner transaction blocks in which it was fired


def shed(events: list[PendingEvent], offsets: Sequence[int]) -> list[int]:
    """Let go of the states that later events have replaced. Returns each record's last offset.

    Otherwise n events on a record that grows would hold n copies of it.
    """
    last: dict[Key, int] = {}
    for offset in offsets:
        pending = events[offset]
        earlier = last.get(pending.record)
        last[pending.record] = offset
        if earlier is not None and len(events[earlier].after.data) > _largest_kept(pending.codec):
            pending.before = events[earlier].after = events[earlier].after.with_data("")
    return sorted(last.values())


def _largest_kept(codec: Codec[Any]) -> int:
    return LARGEST_PAST_STATE if codec.cls.__indexed__ else _NOT_WORTH_SHEDDING


class PendingStates:
    """Gives the state after any pending event, and replays those that were shed.

    `start` gives a record that events can be applied to, as of a head that has data, or of none.
    """

    def __init__(
        self, events: list[PendingEvent], start: Callable[[PendingEvent, Head | None], Any]
    ) -> None:
        self._events, self._start = events, start
        self._replayed: dict[Key, Any] = {}

    @cached_property
    def _by_version(self) -> dict[Key, dict[int, PendingEvent]]:
        found: dict[Key, dict[int, PendingEvent]] = defaultdict(dict)
        for pending in self._events:
            found[pending.record][pending.row.version] = pending
        return found

    def after(self, pending: PendingEvent) -> Head:
        """The head after an event, with its data. It is quickest when asked in order."""
        if pending.after.data:
            return pending.after
        versions, wanted = self._by_version[pending.record], pending.row.version
        aggregate = self._replayed.get(pending.record)
        if aggregate is None or aggregate.version > wanted:
            first = pending
            while first.before is not None and not first.before.data:
                first = versions[first.before.version]
            aggregate = self._replayed[pending.record] = self._start(pending, first.before)
        rows = (versions[version].row for version in range(aggregate.version + 1, wanted + 1))
        pending.codec.replay(aggregate, map(attrgetter(*pending.codec.replayed_columns), rows))
        return pending.after._replace(data=pending.codec.dump(aggregate))


# A small transaction asks the store about each record. A larger one, whose round trips would
# outweigh its work, refreshes the cache this often, in seconds, and takes records from there.
_SMALL = 2
_REFRESH_EVERY = 0.05
_ABSENT: Seen = (None, 0)


class Hook(NamedTuple):
    """A call that stands or falls with the event at `offset`."""

    offset: int
    call: Callable[[], None]


class Deferred(NamedTuple):
    """Work that a transaction has left for the worker."""

    unit: "UnitOfWork"
    offset: int
    handler: str


class _LookupKey(NamedTuple):
    type: str
    name: str
    key: str


class UnitOfWork:
    """Holds no lock and no connection: the commit checks everything that it read.

    When `guessing`, it takes records from the cache without asking the store at all.
    """

    def __init__(self, store: Store, lookups: Lookups, cache: Cache, guessing: bool) -> None:
        self._store, self._lookups, self._guessing = store, lookups, guessing
        self.cache = cache
        self.open = True
        self.guessed = False
        self.position = 0  # of its first event, once committed
        self.token = 0  # of its commit, which is the same at every try
        # Tasks and threads that copy the context share the transaction.
        self.lock = RLock()
        self.open_blocks: set[object] = set()
        self.abandoned = False  # It ended while one of its blocks was open.
        self.entangled = False  # A block failed, and took another task's events with it.

        self.heads: dict[Key, Head | None] = {}
        self.versions_read: dict[Key, tuple[int, int]] = {}  # with their marks
        self.erased: set[Key] = set()  # Those that it has read, and found wholly erased.
        self.events: list[PendingEvent] = []
        self.outbox: list[Entry] = []
        self.commit_hooks: list[Hook] = []
        self.after_commit_hooks: list[Hook] = []
        self.blobs: dict[tuple[str, str], bytes] = {}  # not yet committed, by tenant and digest

        self._size = 0
        # The bytes of state that were added since some was last shed, and where the rest is.
        self._unshed_size = self._unshed_from = 0
        self._unshed: list[int] = []
        self._refresh_at = 0.0
        self._last_ids: dict[tuple[str, str], str] = {}
        # Aggregates that were decoded from `heads`, and that nobody holds yet.
        self._decoded: dict[Key, Any] = {}
        # While `fire_many` runs: the folds that go on to its next events, and the last events
        # whose states have not been made into JSON yet.
        self.folds: dict[Key, Fold[Any]] = {}
        self._unwritten: dict[Key, PendingEvent] = {}
        self._keyed: dict[tuple[Key, str], KeyedEvent | None] = {}
        self._stored_holders: dict[tuple[_LookupKey, Scope], list[Key]] = {}
        self._new_holders: dict[_LookupKey, dict[Key, None]] = {}

    @property
    def joined(self) -> bool:
        """Whether a host commits it, so that we never see the commit."""
        host = self._store.host()
        return host is not None and host.after_commit is None

    def require_whole(self) -> None:
        """Refuse to go on with either half of a transaction that ended around a task's block."""
        if self.abandoned:
            raise DefinitionError(
                "a transaction ended while a task that it started was inside a block, so nothing "
                "is stored; wait for the task, or start it after the transaction"
            )

    # Reading

    def head(self, codec: Codec[Any], record: Key) -> Head | None:
        """A record as this transaction sees it, or None."""
        if record not in self.heads:
            self.load(codec, [record])
        return self.heads[record]

    def head_to_write(self, codec: Codec[Any], record: Key) -> Head | None:
        """As `head`, but from the cache where that is likely to be right."""
        if record in self.heads:
            return self.heads[record]
        if self._guessing:
            head, mark = self.cache.seen.get(record, _ABSENT)
            if head is not None:
                self.guessed = True
                self._saw(record, head, mark)
                return head
        elif len(self.heads) >= _SMALL:
            self._refresh()
            head, mark = self.cache.seen.get(record, _ABSENT)
            if head is not None or self._is_past_the_last(record):
                self._saw(record, head, mark)
                return head
        self.load(codec, [record])
        return self.heads[record]

    def load_to_write(self, codec: Codec[Any], records: Collection[Key]) -> None:
        """As `head_to_write` for many records. One statement reads those that are not cached."""
        seen = self.cache.seen
        if len(records) > _SMALL and any(record in seen for record in records):
            self._refresh()
            for record in records:
                head, mark = seen.get(record, _ABSENT)
                if head is not None and record not in self.heads:
                    self._saw(record, head, mark)
        self.load(codec, records)

    def _refresh(self) -> None:
        if monotonic() > self._refresh_at:
            self.cache.refresh(self._store)
            self._last_ids.clear()
            self._refresh_at = monotonic() + _REFRESH_EVERY

    def _is_past_the_last(self, record: Key) -> bool:
        """Ids that grow, as serial and time-ordered ones do, are known to be new."""
        place = record.type, record.tenant
        if place not in self._last_ids:
            self._last_ids[place] = log.last_id(self._store, *place)
        return record.id > self._last_ids[place]

    def load(self, codec: Codec[Any], records: Iterable[Key]) -> None:
        """Read any number of records in one statement."""
        missing = []
        for record in records:
            if record not in self.heads:
                if self._guessing and (guess := self.cache.seen.get(record)):
                    self.guessed = True
                    self._saw(record, *guess)
                else:
                    missing.append(record)
        if missing:
            for record, found, mark in list(loading.marked(self._store, codec, missing)):
                if isinstance(found, loading.Gone):
                    self.erased.add(record)
                    self.heads[record], self.versions_read[record] = None, (found.version, mark)
                else:
                    self._decoded[record] = found.aggregate
                    self._saw(record, found.head, mark)
            for record in missing:
                if record not in self.heads:
                    self._saw(record, *_ABSENT)

    def _saw(self, record: Key, head: Head | None, mark: int) -> None:
        self.heads[record] = head
        self.versions_read[record] = head.version if head else 0, mark

    def seen(self, token: int) -> dict[Key, Seen]:
        """Each record as it stands after the commit that has this token."""
        heads = self.heads
        return {
            record: (head, token if head and head.version > version else mark)
            for record, (version, mark) in self.versions_read.items()
            for head in [heads[record]]
            if head or not version
        }

    def copy(self, codec: Codec[A], record: Key, head: Head) -> A:
        """An aggregate for the record's `head`, which the caller may keep and change."""
        if record in self._unwritten:
            self._write_state(record)
        decoded: A | None = self._decoded.pop(record, None)
        return codec.load(head.data) if decoded is None else decoded

    def fold(self, codec: Codec[A], record: Key, workspace: str) -> Fold[A]:
        """A loaded record, just as a replay would hold it. `workspace` is for a new one."""
        if record in self._unwritten:
            self._write_state(record)
        head = self.heads[record]
        if head is None:
            return Fold(codec, codec.blank(record.tenant, record.id, workspace), None, workspace)
        aggregate = self.copy(codec, record, head)
        if not codec.resume(aggregate, head.data):
            aggregate = self._replayed(codec, record, head)
        return Fold(codec, aggregate, head, head.workspace)

    def _replayed(self, codec: Codec[A], record: Key, head: Head) -> A:
        [found] = loading.past(self._store, codec, [Version(record, head.version, head.workspace)])
        return found

    def states(self) -> PendingStates:
        """The state after each of its events."""

        def start(pending: PendingEvent, head: Head | None) -> Any:
            codec, record = pending.codec, pending.record
            if head is None:
                return codec.blank(record.tenant, record.id, pending.after.workspace)
            aggregate = codec.load(head.data)
            is_whole = codec.resume(aggregate, head.data)
            return aggregate if is_whole else self._replayed(codec, record, head)

        return PendingStates(self.events, start)

    def load_keyed(self, wanted: Sequence[tuple[Key, str]]) -> None:
        """Read what is stored under idempotency keys, of records that are already loaded."""
        asked = [
            (record, key)
            for record, key in wanted
            if (record, key) not in self._keyed and any(self.versions_read[record])
        ]
        if asked:
            self._keyed |= dict.fromkeys(asked) | log.keyed(self._store, asked)

    def keyed(self, record: Key, key: str) -> KeyedEvent | None:
        """The event that a loaded record has under an idempotency key."""
        self.load_keyed([(record, key)])
        return self._keyed.get((record, key))

    def was_erased_from(self, record: Key) -> bool:
        """Whether an erasure has rewritten any of a record's events."""
        return any(event.erasure for event in rewriting.events_of(self._store, record))

    def forget_reads(self) -> None:
        """Let a transaction that has fired nothing read afresh."""
        self.heads, self.versions_read, self._decoded = {}, {}, {}
        self._keyed, self._stored_holders = {}, {}

    def holders(
        self, codec: Codec[A], scope: Scope, name: str, key: str, but_for: Key | None = None
    ) -> list[A]:
        """The records of a tenant that hold a look-up key, this transaction's writes included."""
        wanted = _LookupKey(codec.name, name, key)
        stored = self._stored_holders.get((wanted, scope))
        if stored is None:
            stored = self._lookups.holders(codec, scope, name, key)
            self._stored_holders[wanted, scope] = stored
        new = [
            record
            for record in self._new_holders.get(wanted, ())
            if scope.everything or record.tenant == scope.tenant
        ]
        candidates = [each for each in dict.fromkeys((*stored, *new)) if each != but_for]
        self.load(codec, candidates)
        found = (self.copy(codec, each, head) for each in candidates if (head := self.heads[each]))
        return [holder for holder in found if (name, key) in codec.lifecycle.keys(holder)]

    def record(self, offset: int, recorded_at: int) -> Record:
        """One of this transaction's events. Before the commit it has no position."""
        pending, first = self.events[offset], self.position
        position = first + offset if first else 0
        row = EventRow(position, first, recorded_at, None, *pending.row.placed(first))
        return to_record(pending.codec, row)

    # Writing

    def add(self, pending: PendingEvent, decoded: object) -> None:
        """Take on one more event. `decoded` is its record afterwards, which nobody holds.

        If that is None, the event's head has no data, and the record's fold must be in `folds`.
        """
        record, row = pending.record, pending.row
        size = self._size + len(row.data) + len(row.metadata or "")
        if size > MAX_TRANSACTION or len(self.events) >= MAX_TRANSACTION_EVENTS:
            raise transaction_full()
        self._size = size
        self.events.append(pending)
        self.heads[record] = pending.after
        if row.key is not None:
            self._keyed[record, row.key] = KeyedEvent(row.version, row.event, row.data)
        if pending.keys_after is not pending.keys_before:
            self._move_keys(record, pending.keys_before, pending.keys_after)
        if decoded is None:
            self._unwritten[record] = pending
        else:
            self._written(pending, decoded)

    def _write_state(self, record: Key) -> None:
        pending = self._unwritten[record]
        data, decoded = pending.codec.stored(self.folds[record].aggregate)
        self.heads[record] = pending.after = pending.after.with_data(data)
        self._written(pending, decoded)

    def _written(self, pending: PendingEvent, decoded: object) -> None:
        self._unwritten.pop(pending.record, None)
        self._decoded[pending.record] = decoded
        self._unshed_size += len(pending.after.data)
        if self._unshed_size > budget.BYTES:
            self._shed()

    def end_folds(self) -> None:
        """Give each record's last state its JSON, so that anything may follow."""
        try:
            for record in list(self._unwritten):
                self._write_state(record)
        finally:
            self.folds.clear()

    def _shed(self) -> None:
        offsets = [*self._unshed, *range(self._unshed_from, len(self.events))]
        self._unshed = shed(self.events, offsets)
        self._unshed_size, self._unshed_from = 0, len(self.events)

    def _move_keys(self, record: Key, before: Keys, after: Keys) -> None:
        for name, key in before - after:
            self._new_holders.get(_LookupKey(record.type, name, key), {}).pop(record, None)
        for name, key in after - before:
            self._new_holders.setdefault(_LookupKey(record.type, name, key), {})[record] = None

    def defer(
        self,
        handler: str,
        scope: Scope,
        due: int | None = None,
        *,
        needs: Sequence[str] = (),
        offset: int = -1,
        own_lane: str | None = None,
    ) -> Deferred:
        """Leave work for the worker, by default about the latest event. A record's is in order."""
        offset %= len(self.events)
        record = self.events[offset].record
        entry = Entry(
            position=offset,
            handler=handler,
            rank=len(self.outbox),
            lane=own_lane or lane(*record),
            type=record.type,
            tenant=scope.tenant,
            workspace=scope.workspace,
            due=AT_ONCE if due is None else due,
            needs=packed(needs) if needs else "",
        )
        self.outbox.append(entry)
        return Deferred(self, offset, handler)

    def with_commit(self, call: Callable[[], None]) -> None:
        """Call something inside the commit of the latest event. If it raises, nothing is stored."""
        self.commit_hooks.append(Hook(len(self.events) - 1, call))

    def after_commit(self, call: Callable[[], None]) -> None:
        """Call something in this process once the latest event has committed."""
        self.after_commit_hooks.append(Hook(len(self.events) - 1, call))

    def has_read(self, record: Key) -> bool:
        """Whether the commit depends on a record."""
        return record in self.heads

    def codecs_written(self) -> set[Codec[Any]]:
        """The codecs of the types that have events in this transaction."""
        return {pending.codec for pending in self.events}

    def types_written(self) -> set[str]:
        """The types that have events in this transaction."""
        return {codec.name for codec in self.codecs_written()}

    def rewind(self, length: int, block: object) -> None:
        """Drop the events of an inner block that has failed. It began after `length` events."""
        with self.lock:
            in_block = [block in pending.blocks for pending in self.events[length:]]
            if not any(in_block):
                return
            start = in_block.index(True)
            self.entangled |= not all(in_block[start:])
            self.truncate(length + start)

    def truncate(self, length: int) -> None:
        """Drop every event but the first so many."""
        with self.lock:
            self.outbox = [entry for entry in self.outbox if entry.position < length]
            self.commit_hooks = [hook for hook in self.commit_hooks if hook.offset < length]
            self.after_commit_hooks = [
                hook for hook in self.after_commit_hooks if hook.offset < length
            ]
            undone = {pending.record for pending in self.events[length:]}
            while len(self.events) > length:
                self._unstage(self.events.pop())
            if self._unshed_from > length:
                self._bring_back(undone)

    def _bring_back(self, records: set[Key]) -> None:
        """These records' states may have been shed, and are now their last again."""
        states = self.states()
        last = {pending.record: offset for offset, pending in enumerate(self.events)}
        for record in records & last.keys():
            pending = self.events[last[record]]
            self.heads[record] = pending.after = states.after(pending)
        self._unshed, self._unshed_from = sorted(last.values()), len(self.events)

    def _unstage(self, pending: PendingEvent) -> None:
        record, row = pending.record, pending.row
        self._size -= len(row.data) + len(row.metadata or "")
        self.heads[record] = pending.before
        for held in (self._decoded, self._unwritten, self.folds):
            held.pop(record, None)
        self._move_keys(record, pending.keys_after, pending.keys_before)
        if row.key is not None:
            self._keyed.pop((record, row.key), None)


def transaction_full() -> TransactionFull:
    """The error for more than one commit may hold."""
    return TransactionFull(
        f"a transaction may hold {MAX_TRANSACTION_EVENTS:,} events and "
        f"{MAX_TRANSACTION // 2**20} MiB: commit in batches"
    )


def for_one_commit(items: Iterable[Any]) -> list[Any]:
    """All of them, unless they are more than a commit may hold. Endless input is refused too."""
    listed = list(islice(items, MAX_TRANSACTION_EVENTS + 1))
    if len(listed) > MAX_TRANSACTION_EVENTS:
        raise transaction_full()
    return listed
