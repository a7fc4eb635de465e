"""Commits that wait in a host's transaction, so that the log's lock is not held while it works.

A batch is staged when it is made, and placed in the log when the host commits. In between, the
host's own reads have to see it. A record by its id comes from memory. For any other read the
batches are placed in a savepoint, which is then rolled back and takes the lock with it.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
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


def to_any(
    types: Collection[str] = (),
    records: Collection[Key] = (),
    keys: Collection[tuple[str, str]] = (),
) -> Matters:
    """For a read of some types, some records, or those who hold some look-up names and keys."""
    return lambda staged: (
        any(type in staged.fingerprints for type in types)
        or any(record in staged.heads for record in records)
        or any(key in staged.keys for key in keys)
    )


def to_anything(staged: Staged) -> bool:
    """For a read of the log as a whole."""
    return True


@dataclass
class Ledger:
    """What one transaction has staged in one store. Its savepoints may have undone any of it."""

    transaction: int | None = None
    batches: dict[int, Staged] = field(default_factory=dict)
    turns: set[int] = field(default_factory=set)
    effort: int = 0  # how often a batch has been staged or made visible
    is_visible: bool = False
    must_stay: bool = False  # Something has been built on the batches while they are visible.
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

    def visible(self, matters: Matters | None = None) -> AbstractContextManager[None]:
        """A block whose reads see every batch that matters to them."""
        return _AS_IT_IS

    def place(self) -> None:
        """Put the batches in the log for good, since something is to be built on them."""
