"""A transaction's private view: what it has read, and the events that it will commit."""

from collections.abc import Callable, Iterable, Sequence
from os import urandom
from threading import RLock
from time import monotonic
from typing import Any, NamedTuple

from erstwhile.core.cache import Cache
from erstwhile.domain.aggregate import A
from erstwhile.domain.errors import DefinitionError, LimitExceeded
from erstwhile.domain.events import Record
from erstwhile.domain.lifecycle import Keys
from erstwhile.domain.limits import MAX_TRANSACTION, MAX_TRANSACTION_EVENTS
from erstwhile.domain.scope import Scope
from erstwhile.infrastructure import log
from erstwhile.infrastructure.batch import Batch, Head, Key, Row
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.outbox import Entry, lane
from erstwhile.infrastructure.store import Store
from erstwhile.projections import states
from erstwhile.projections.fold import sealed
from erstwhile.projections.lookups import Lookups


class Step(NamedTuple):
    """One event that waits for the commit. `row` is as in `Batch.events`."""

    codec: Codec[Any]
    key: Key
    before: Head | None
    after: Head
    row: Row
    snapshot: str | None
    keys_before: Keys
    keys_after: Keys
    blocks: tuple[object, ...]


# A small transaction asks the store about each record. A larger one, whose round trips would
# outweigh its work, refreshes the cache this often, in seconds, and takes records from there.
_SMALL = 2
_FRESH = 0.05


class Unit:
    """Holds no lock and no connection: the commit checks everything that it read.

    When `guessing`, it takes records from the cache without asking the store at all.
    """

    def __init__(self, store: Store, lookups: Lookups, cache: Cache, guessing: bool) -> None:
        self._store, self._lookups, self.cache, self._guessing = store, lookups, cache, guessing
        self.open = True
        self.guessed = self._spoilt = self.abandoned = False
        self.inner: set[object] = set()  # its blocks that have not ended
        self.position = 0  # of its first event, once committed
        # Tasks and threads that copy the context share the transaction.
        self.lock = RLock()
        self.heads: dict[Key, Head | None] = {}
        self.steps: list[Step] = []
        self._outbox: list[Entry] = []
        # Writes outside the log that commit with it, each after the offset of its event.
        self.side_writes: list[tuple[int, Callable[[], None]]] = []
        self.callbacks: list[tuple[int, Callable[[], None]]] = []
        self.blobs: dict[tuple[str, str], bytes] = {}  # not yet committed, by tenant and digest
        self._read: dict[Key, int] = {}
        self._size, self._fresh_until = 0, 0.0
        self._last_ids: dict[tuple[str, str], str] = {}
        # Decoded copies of `heads` that nobody holds yet.
        self._spare: dict[Key, Any] = {}
        self._keyed: dict[Row, Row | None] = {}
        self._stored_holders: dict[Row, list[Key]] = {}
        self._new_holders: dict[Row, dict[Key, None]] = {}

    def require_whole(self) -> None:
        """Refuse to go on with either half of a transaction that ended around a task's block."""
        if self.abandoned:
            raise DefinitionError(
                "a transaction ended while a task that it started was inside a block, so nothing "
                "is stored; wait for the task, or start it after the transaction"
            )

    def head(self, codec: Codec[Any], key: Key) -> Head | None:
        """A record as this transaction sees it, or None."""
        if key not in self.heads:
            self.load(codec, [key])
        return self.heads[key]

    def target(self, codec: Codec[Any], key: Key) -> Head | None:
        """As `head`, for a record that is about to be written."""
        if key in self.heads:
            return self.heads[key]
        if self._guessing:
            if head := self.cache.heads.get(key):
                self.guessed, self.heads[key], self._read[key] = True, head, head[0]
                return head
        elif len(self.heads) >= _SMALL:
            if monotonic() > self._fresh_until:
                self.cache.refresh(self._store)
                self._last_ids.clear()
                self._fresh_until = monotonic() + _FRESH
            head = self.cache.heads.get(key)
            if head is not None or self._is_past_the_last(key):
                self._saw(key, head)
                return head
        self.load(codec, (key,))
        return self.heads[key]

    def _is_past_the_last(self, key: Key) -> bool:
        """Ids that grow, as serial and time-ordered ones do, are known to be new."""
        if key[:2] not in self._last_ids:
            self._last_ids[key[:2]] = log.last_id(self._store, *key[:2])
        return key[2] > self._last_ids[key[:2]]

    def load(self, codec: Codec[Any], keys: Iterable[Key]) -> None:
        """Read any number of records in one statement."""
        missing = []
        for key in keys:
            if key not in self.heads:
                guess = self.cache.heads.get(key, ...) if self._guessing else ...
                if guess is ...:
                    missing.append(key)
                else:
                    self.guessed = True
                    self._saw(key, guess)
        if missing:
            found = states.current(self._store, codec, missing)
            for key in missing:
                head, self._spare[key] = found.get(key, (None, None))
                self._saw(key, head)

    def _saw(self, key: Key, head: Head | None) -> None:
        self.heads[key] = head
        self._read[key] = head.version if head else 0

    def copy(self, codec: Codec[A], key: Key, head: Head) -> A:
        """An aggregate for the record's `head`, which the caller may keep and change."""
        spare: A | None = self._spare.pop(key, None)
        return codec.load(head.data) if spare is None else spare

    def load_keys(self, wanted: Sequence[tuple[str, str, str, str]]) -> None:
        """Read what is stored under idempotency keys, of records that are already loaded."""
        asked = [key for key in wanted if key not in self._keyed and self._read[key[:3]]]
        if asked:
            self._keyed |= dict.fromkeys(asked) | log.keyed(self._store, asked)

    def keyed(self, record: Key, key: str) -> Row | None:
        """The (version, event, data) that a loaded record has under an idempotency key."""
        self.load_keys([(*record, key)])
        return self._keyed.get((*record, key))

    def holders(self, codec: Codec[A], scope: Scope, name: str, key: str) -> list[A]:
        """The records of a tenant that hold a look-up key, this transaction's writes included."""
        entry = (codec.name, name, key)
        stored = self._stored_holders.get((*entry, scope))
        if stored is None:
            stored = self._lookups.holders(codec, scope, name, key)
            self._stored_holders[(*entry, scope)] = stored
        new = (k for k in self._new_holders.get(entry, ()) if scope.everything or k[1] == scope[0])
        candidates = list(dict.fromkeys((*stored, *new)))
        self.load(codec, candidates)
        found = (self.copy(codec, k, head) for k in candidates if (head := self.heads[k]))
        return [record for record in found if (name, key) in codec.lifecycle.keys(record)]

    def add(self, step: Step, spare: object, idempotency_key: str | None) -> None:
        """Take on one more event."""
        key, row = step[1], step[4]
        size = self._size + len(row[6]) + len(row[11] or "")
        if size > MAX_TRANSACTION or len(self.steps) >= MAX_TRANSACTION_EVENTS:
            raise LimitExceeded(
                f"a transaction may hold {MAX_TRANSACTION_EVENTS:,} events and "
                f"{MAX_TRANSACTION // 2**20} MiB: commit in batches"
            )
        self._size = size
        self.steps.append(step)
        self.heads[key] = step[3]
        self._spare[key] = spare
        if idempotency_key is not None:
            self._keyed[(*key, idempotency_key)] = (step.after.version, *step.row[5:7])
        if step.keys_after is not step.keys_before:
            self._hold(key, step.keys_before, step.keys_after)

    def _hold(self, record: Key, before: Keys, after: Keys) -> None:
        for entry in before - after:
            self._new_holders.get((record[0], *entry), {}).pop(record, None)
        for entry in after - before:
            self._new_holders.setdefault((record[0], *entry), {})[record] = None

    def defer(self, handler: str, scope: Scope, due: int | None = None, offset: int = -1) -> None:
        """Leave work for the worker, by default about the latest event. A record's is in order."""
        key, rank = self.steps[offset].key, len(self._outbox)
        entry = Entry(offset % len(self.steps), handler, rank, lane(*key), key[0], *scope[:2])
        self._outbox.append(entry if due is None else entry._replace(due=due))

    def beside(self, write: Callable[[], None]) -> None:
        """Write something outside the log, if and when the latest event commits."""
        self.side_writes.append((len(self.steps) - 1, write))

    def afterwards(self, call: Callable[[], None]) -> None:
        """Call something in this process once the latest event has committed."""
        self.callbacks.append((len(self.steps) - 1, call))

    def record(self, offset: int, recorded_at: int) -> Record:
        """One of this transaction's events. Before the commit it has no position."""
        step, first = self.steps[offset], self.position
        *row, cause, extra = step.row
        if cause is not None and cause < 0:
            cause = first - cause - 1 if first else None
        position = first and first + offset
        return log.record(step.codec, (position, first, recorded_at, None, *row, cause, extra))

    def rewind(self, length: int, block: object) -> None:
        """Drop all but the first `length` events, since an inner block has failed."""
        with self.lock:
            ours = [block in step.blocks for step in self.steps[length:]]
            if not any(ours):
                return
            length += ours.index(True)
            self._spoilt |= not all(block in step.blocks for step in self.steps[length:])
            self._outbox = [entry for entry in self._outbox if entry.position < length]
            self.side_writes = [write for write in self.side_writes if write[0] < length]
            self.callbacks = [call for call in self.callbacks if call[0] < length]
            while len(self.steps) > length:
                step = self.steps.pop()
                self._size -= len(step.row[6]) + len(step.row[11] or "")
                self.heads[step.key] = step.before
                self._spare.pop(step.key, None)
                self._hold(step.key, step.keys_after, step.keys_before)
                self._keyed.pop((*step.key, step.row[12]), None)

    def checks(self) -> Batch:
        """A batch that writes nothing, and fails if anything that was read has changed."""
        batch = Batch(0, 0)
        batch.checks = [(*key, version) for key, version in self._read.items()]
        return batch

    def batch(self, now: int) -> Batch:
        """Everything that the commit checks and writes."""
        if self._spoilt:
            raise DefinitionError(
                "an inner block failed while another task was firing in the same transaction, so "
                "nothing is stored; give concurrent tasks their own transactions"
            )
        batch = self.checks()
        batch.now, batch.token = now, int.from_bytes(urandom(7))
        batch.events = [step[4] for step in self.steps]
        batch.outbox += map(tuple, self._outbox)
        written: dict[Key, Codec[Any]] = {}
        for offset, (codec, key, _, head, _, reason, before, after, _) in enumerate(self.steps):
            written[key] = codec
            if reason:
                batch.snapshots.append((*sealed(codec, key, head), reason))
            if before is not after:
                batch.move(key, before, after, offset, head.at)
        codecs = {}
        for key, codec in written.items():
            batch.states.append(sealed(codec, key, self.heads[key] or ()))
            codecs[key[0]] = codec
        for codec in codecs.values():
            self._lookups.announce(codec)
        if batch.opened:
            leaving = {entry[2:6]: entry[6] for entry in batch.closed}
            batch.claims = [
                (type, name, key, tenant, leaving.get((type, name, key, tenant), id))
                for type, name, closed, key, tenant, id, *_ in batch.opened
                if not closed and name in codecs[type].lifecycle.claims
            ]
        return batch
