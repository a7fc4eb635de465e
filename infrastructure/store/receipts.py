"""Tells whether the commits that a piece of work has made are still in the log.

A fail-over or a restore can take them away before the work is recorded as done. That record would
then outlive what it stands for, so its transaction first checks the work's receipts.
"""

import os
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Self

from erstwhile.domain.errors import StoreError
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import Batch
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.log import MARK, LogMarker
from erstwhile.infrastructure.store.schema import EVENTS

_MOST_KEPT = 1000
_MOST_UNCONFIRMED = 100

_ENCLOSING: ContextVar[tuple["Receipts", ...]] = ContextVar("erstwhile.receipts", default=())
_OF_ANY_THREAD: set["Receipts"] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_OF_ANY_THREAD.clear)


class Receipts:
    """Collects the commits that are made to a store's log inside its block, by whichever engine.

    A thread that the work starts has no context to tell whose it is. With `of_any_thread`, the
    commits of such threads to `store` count too, which suits work that can safely be done again.
    """

    def __init__(self, store: Store, *, of_any_thread: bool = False) -> None:
        self.confirmed: list[LogMarker] = []
        # Left in transactions whose end we do not see. One that is missing may be rolled back.
        self.unconfirmed: list[Batch] = []
        self.store = store
        self._of_any_thread = of_any_thread
        self._shares_log = {store: True}
        self._lock = threading.Lock()

    def __bool__(self) -> bool:
        return bool(self.confirmed or self.unconfirmed)

    def __enter__(self) -> Self:
        self._outer = _ENCLOSING.get()
        # In a host's transaction, the work and its record stand or fall together.
        if not self.store.is_joined():
            _ENCLOSING.set((*self._outer, self))
            if self._of_any_thread:
                _OF_ANY_THREAD.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        _ENCLOSING.set(self._outer)
        self.leave_other_threads()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """A block whose commits are no part of the work."""
        token = _ENCLOSING.set(tuple(each for each in _ENCLOSING.get() if each is not self))
        try:
            yield
        finally:
            _ENCLOSING.reset(token)

    def leave_other_threads(self) -> None:
        """From now on, collect only what is committed inside the block."""
        _OF_ANY_THREAD.discard(self)

    def add(self, store: Store, batch: Batch, position: int) -> None:
        """Keep the receipt of a commit. It has no position if it may yet be rolled back."""
        if not self._is_same_log(store):
            return
        with self._lock:
            if not position:
                self.unconfirmed = [*self.unconfirmed, batch][-_MOST_UNCONFIRMED:]
                return
            self.confirmed.append(LogMarker(position, batch.token))
            if len(self.confirmed) > _MOST_KEPT:
                with suppress(StoreError):
                    # If all are there, the newest stands for them all. One loss is proof enough.
                    self.confirmed = [max(missing(store, self.confirmed) or self.confirmed)]

    def _is_same_log(self, other: Store) -> bool:
        """Two URLs can name one database, so the logs themselves are compared. Doubt means yes."""
        if other not in self._shares_log:
            with suppress(StoreError), self.store.apart(), other.apart():
                newest = log.marker_at(other, log.position(other))
                is_shared = log.still_has(self.store, newest)
                has_gone_back = not is_shared and not log.still_has(other, newest)
                self._shares_log[other] = newest.position > 0 and (is_shared or has_gone_back)
        return self._shares_log.get(other, True)


def hand_out(store: Store, batch: Batch, position: int) -> None:
    """Give the receipt of a commit to whoever collects it."""
    collectors: Sequence[Receipts] = _ENCLOSING.get()
    if not collectors and _OF_ANY_THREAD and not store.in_transaction():
        collectors = [each for each in _OF_ANY_THREAD.copy() if each.store is store]
    if not collectors or not batch.events:
        return
    host = store.host()
    if host is not None and host.after_commit is not None:
        return host.after_commit(partial(_hand_out_later, collectors, store, batch))
    for each in collectors:
        each.add(store, batch, 0 if store.in_transaction() else position)


def _hand_out_later(collectors: Sequence[Receipts], store: Store, batch: Batch) -> None:
    position = 0
    with suppress(StoreError):
        position = store.position_of(batch)
    for each in collectors:
        each.add(store, batch, position)


def missing(store: Store, commits: Collection[LogMarker]) -> set[LogMarker]:
    """Those that the log no longer has."""
    if not commits:
        return set()
    sql = store.sql.for_each({"n": "int"}, f"e.position, {MARK}", f"{EVENTS} e", "e.position = w.n")
    wanted = packed([[commit.position] for commit in commits])
    return set(commits).difference(store.read(sql, {"wanted": wanted}))
