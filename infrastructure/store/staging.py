"""Commits that wait in a host's transaction, so that the log's lock is not held while it works.

A batch is staged when it is made, and placed in the log when the host commits. In between, the
host's own reads have to see it. A record by its id comes from memory. For any other read the
batches are placed in a savepoint, which is then rolled back and takes the lock with it.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from erstwhile.infrastructure.hosts.host import Host
from erstwhile.infrastructure.store.batch import Batch
from erstwhile.infrastructure.store.rows import Head, Key


class Staged(NamedTuple):
    """One batch, as the process that staged it remembers it."""

    token: int
    heads: Mapping[Key, Head]  # of the records that it writes
    fingerprints: Mapping[str, str]  # of the code that made those, by type
    keys: Collection[tuple[str, str]]  # the look-up names and keys that it takes or gives up
    append: Callable[[Host], None]


Matters = Callable[[Staged], bool]
"""Whether a batch could change what a read finds."""


def to_records(records: Iterable[Key]) -> Matters:
    """For a read of some records."""
    return lambda staged: any(record in staged.heads for record in records)


def to_types(types: Collection[str]) -> Matters:
    """For a read of some types."""
    return lambda staged: any(type in staged.fingerprints for type in types)


def to_key(name: str, key: str) -> Matters:
    """For a read of those who hold a look-up key."""
    return lambda staged: (name, key) in staged.keys


def to_anything(staged: Staged) -> bool:
    """For a read of the log as a whole."""
    return True


def to_nothing(staged: Staged) -> bool:
    """For a read that has no use for any."""
    return False


@dataclass
class Ledger:
    """What one transaction has staged in one store. Its savepoints may have undone any of it."""

    transaction: int | None = None
    batches: dict[int, Staged] = field(default_factory=dict)
    turns: set[int] = field(default_factory=set)
    effort: int = 0  # how often a batch has been staged or shown
    is_shown: bool = False
    must_stay: bool = False  # Something has been built on the batches as they are shown.
    place: Callable[[], None] = lambda: None


LEDGERS: WeakKeyDictionary[Any, dict[str, Ledger]] = WeakKeyDictionary()
"""By a driver's connection, and then by the store's schema. All engines share them."""

_AS_IT_IS = nullcontext()


def place(driver: object) -> None:
    """Put in the log whatever waits in a connection's transaction, as before its commit."""
    try:
        ledgers = LEDGERS.get(driver, {})
    except TypeError:
        return  # One that takes no weak reference, as SQLite's, has staged nothing.
    for schema in sorted(ledgers):
        ledgers[schema].place()


class Staging:
    """That of a store which never stages. SQLite has one lock, which any write must hold."""

    def is_open(self, *, needs_python: bool) -> bool:
        """Whether a batch may be staged now. No trigger can place one that needs Python."""
        return False

    def add(self, batch: Batch, staged: Staged, *, needs_python: bool, is_current: bool) -> None:
        """Check a batch as far as that can be done now, and leave it for the commit.

        It raises `Behind` if its generations are not current, unless they just were.
        """
        raise NotImplementedError

    def pending(self, matters: Matters | None = None) -> Sequence[Staged]:
        """The batches that wait, oldest first."""
        return ()

    def shown(self, matters: Matters | None = None) -> AbstractContextManager[None]:
        """A block whose reads see every batch that matters to them."""
        return _AS_IT_IS

    def place(self) -> None:
        """Put the batches in the log for good, since something is to be built on them."""
