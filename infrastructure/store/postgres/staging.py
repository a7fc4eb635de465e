"""Staging on PostgreSQL. staging.sql has the table, and the trigger that empties it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from hashlib import blake2b
from weakref import ref

from erstwhile.domain.errors import Conflict
from erstwhile.infrastructure.hosts.host import Host, Wait
from erstwhile.infrastructure.store.batch import Batch
from erstwhile.infrastructure.store.database import LOG, Database, packed
from erstwhile.infrastructure.store.postgres import appending
from erstwhile.infrastructure.store.postgres.connecting import milliseconds
from erstwhile.infrastructure.store.staging import LEDGERS, Ledger, Matters, Staged, Staging

STAGED = "erstwhile_staged"
# A transaction that gets this far is a batch job, and holds the log's lock from there on.
MOST_BATCHES = 500
MOST_EFFORT = 2000
# Each turn is an entry in the server's table of locks, which has room for 64 per connection.
_MOST_TURNS = 48
_LONGEST_TURN = 2.0

_WAITING = (
    f"SELECT now.id, s.token FROM (SELECT txid_current_if_assigned() AS id) now "
    f"LEFT JOIN {STAGED} s ON s.txn = now.id ORDER BY s.number"
)
_STAGE = (
    f"INSERT INTO {STAGED} VALUES (txid_current(), :number, :token, clock_timestamp(), :arguments) "
    "RETURNING txn"
)


class PostgresStaging(Staging):
    """The table says which batches still wait, since its rows follow the host's savepoints."""

    def __init__(self, store: Database, check: Callable[[Batch, Batch], None]) -> None:
        self._store = store
        self._check = check  # It makes some of a batch's checks against the log.
        self._is_aside = ContextVar("erstwhile.aside", default=False)

    def _ledger(self) -> Ledger | None:
        host = self._store.host()
        if host is None or not host.may_stage:
            return None
        return LEDGERS.get(host.driver, {}).get(self._store.schema)

    def is_open(self, *, needs_python: bool) -> bool:
        host = self._store.host()
        if host is None or not host.may_stage or (needs_python and not host.announces_commit):
            return False
        ledger = self._ledger()
        if ledger is None or not _is_spent(ledger):
            return ledger is None or not ledger.is_visible
        self.pending()  # It may be of a transaction that has ended.
        return not _is_spent(ledger) and not ledger.is_visible

    def pending(self, matters: Matters | None = None) -> Sequence[Staged]:
        ledger = self._ledger()
        if ledger is None or ledger.is_visible:
            return ()
        if not any(matters is None or matters(each) for each in ledger.batches.values()):
            return ()
        rows = self._store.write(_WAITING, {})
        (transaction, _), *_ = rows
        if transaction != ledger.transaction:
            vars(ledger).update(vars(Ledger()))
            return ()
        waiting = [ledger.batches[token] for _, token in rows if token is not None]
        return waiting if matters is None or any(map(matters, waiting)) else ()

    # Writing

    def add(self, batch: Batch, staged: Staged, *, needs_python: bool, is_current: bool) -> None:
        store, host = self._store, self._store.host()
        assert host is not None
        waiting = self.pending()
        ledger = LEDGERS.setdefault(host.driver, {}).setdefault(store.schema, Ledger())
        self._take_turns(ledger, batch, staged)
        checks = _without(batch, waiting)
        if is_current:
            checks.generations = {}
        self._check(checks, batch)
        wait = milliseconds(store.lock_timeout)
        arguments = None if needs_python else appending.as_json(batch, wait)
        row = {"number": len(ledger.batches), "token": batch.token, "arguments": arguments}
        [(ledger.transaction,)] = store.write(_STAGE, row)
        ledger.batches[batch.token] = staged
        ledger.effort += 1
        # Weakly, or the ledger would keep its own connection alive.
        ledger.place = partial(self._place_on, ref(host.driver), host.wait)

    def unstaged(self, checks: Batch) -> Batch:
        """What is left for the log to say of a batch's checks."""
        waiting = self.pending(lambda staged: not staged.heads.keys().isdisjoint(checks.versions))
        return _without(checks, waiting) if waiting else checks

    def _take_turns(self, ledger: Ledger, batch: Batch, staged: Staged) -> None:
        """Wait a while for other hosts that have staged the same records or claims.

        Nothing depends on it. But a race that is lost now can be run again, and one that is lost
        at the commit costs the host its whole transaction.
        """
        store = self._store
        wanted = [*staged.heads, *((each.name, each.key, each.tenant) for each in batch.claims)]
        if ledger.transaction is None:
            ledger.turns.clear()
        if not wanted or len(wanted) > _MOST_TURNS:
            return
        turns = {_turn(store.schema, *each) for each in wanted}
        if len(turns | ledger.turns) <= _MOST_TURNS:
            ledger.turns |= turns
            wait = milliseconds(min(store.lock_timeout, _LONGEST_TURN))
            asked = {"turns": packed(sorted(turns)), "wait": wait}
            store.write("SELECT erstwhile_take_turns(:turns, :wait)", asked)

    # Placing

    def _place_on(self, driver: ref[object], wait: Wait | None) -> None:
        with self._store.lent(Host(driver(), wait)):
            self.place()

    def place(self) -> None:
        ledger = self._ledger()
        if ledger is not None and ledger.is_visible:
            ledger.must_stay = True
        elif ledger is not None and (waiting := self.pending()):
            with self._store.savepoint(), _made_visible(ledger):
                self._append(waiting)

    def _append(self, waiting: Sequence[Staged]) -> None:
        self._store.write(f"DELETE FROM {STAGED} WHERE txn = txid_current()", {})
        self._store.take_lock(LOG)
        host = self._store.host()
        assert host is not None
        for staged in waiting:
            # Another engine may have staged it on the same connection.
            staged.append(host)

    # Reading

    def visible(self, matters: Matters | None = None) -> AbstractContextManager[None]:
        ledger = self._ledger()
        if ledger is None or not ledger.batches or ledger.is_visible:
            return nullcontext()
        if matters is None and self._is_aside.get():
            return nullcontext()
        waiting = self.pending(matters)
        return self._rehearsed(ledger, waiting) if waiting else self._aside()

    @contextmanager
    def _aside(self) -> Iterator[None]:
        token = self._is_aside.set(True)
        try:
            yield
        finally:
            self._is_aside.reset(token)

    @contextmanager
    def _rehearsed(self, ledger: Ledger, waiting: Sequence[Staged]) -> Iterator[None]:
        host = self._store.host()
        ledger.effort += len(waiting)
        # Rolling back would also undo what other tasks do on a bare connection meanwhile.
        if host is None or not host.announces_commit or _is_spent(ledger):
            self.place()
            yield
            return
        with self._store.rehearsing(unless=lambda: ledger.must_stay), _made_visible(ledger):
            self._append(waiting)
            ledger.must_stay = False
            yield


@contextmanager
def _made_visible(ledger: Ledger) -> Iterator[None]:
    ledger.is_visible = True
    try:
        yield
    finally:
        ledger.is_visible = False


def _is_spent(ledger: Ledger) -> bool:
    return len(ledger.batches) >= MOST_BATCHES or ledger.effort >= MOST_EFFORT


def _without(batch: Batch, waiting: Sequence[Staged]) -> Batch:
    """A batch's checks, less those that the batches before it settle."""
    checks = Batch(now=0, token=0)
    checks.generations = batch.generations
    checks.versions = dict(batch.versions)
    newest = {
        record: (staged.heads[record].version, staged.token)
        for staged in waiting
        for record in staged.heads.keys() & batch.versions.keys()
    }
    for record, actual in newest.items():
        if (expected := checks.versions.pop(record)) != actual:
            (version_read, _), (version, _) = expected, actual
            raise Conflict(record.type, record.id, version_read, version)
    checks.claims = [
        claim
        for claim in batch.claims
        if not any((claim.name, claim.key) in staged.keys for staged in waiting)
    ]
    return checks


def _turn(*what: str) -> int:
    return int.from_bytes(blake2b("\0".join(what).encode(), digest_size=8).digest(), signed=True)
