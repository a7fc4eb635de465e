"""Builds a target beside its live tables, catches up, and swaps them in."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from secrets import token_hex
from typing import Any, NamedTuple

import orjson

from erstwhile.domain.errors import ErstwhileError, RebuildRequired, StoreBusy, StoreError
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.database import packed
from erstwhile.infrastructure.store.table import Table
from erstwhile.projections.rebuild.targets import Stride, Target

_TAIL = "tail"
# How far behind the new tables may be when writers are stopped for the swap.
_CLOSE_ENOUGH = 100


class Plan(NamedTuple):
    """A rebuild in progress, as the store notes it."""

    id: str
    signature: str
    upto: int
    parts: list[Any]


class _Over(Exception):
    """The plan has left the store: someone else finished or replaced it."""


class Rebuild:
    """Each batch commits with its cursor, and only if that cursor has not moved meanwhile.

    So a killed rebuild resumes, a task may run twice, and two rebuilds share the work.
    """

    def __init__(self, store: Store, target: Target) -> None:
        self._store, self._target = store, target
        self._name = f"rebuild {target.name}"

    def plan(self, ways: int) -> Plan:
        """The unfinished plan if it is for this code, or else a new one."""
        store, target = self._store, self._target
        with store.locked(self._name):
            plan = self._stored()
            if plan is not None and plan.signature == target.signature:
                return plan
            if plan is not None:
                self._forget(plan)
            upto = log.position(store)
            parts = target.split(upto, ways)
            plan = Plan(token_hex(4), target.signature, upto, [part for part, _ in parts])
            for table in self._tables(plan):
                store.create(table)
            for index, (_, cursor) in enumerate(parts):
                store.set_setting(self._cursor(plan, index), packed([cursor, 0]))
            store.set_setting(self._cursor(plan, _TAIL), packed([upto, 0]))
            store.set_setting(self._name, packed(list(plan)))
        return plan

    def done(self, plan: Plan) -> int:
        """About how many of the plan's events have been handled."""
        notes = (self._store.setting(self._cursor(plan, i)) for i in range(len(plan.parts)))
        return sum(done for _, done in map(orjson.loads, filter(None, notes)))

    def run(self, plan: Plan, index: int, tick: Callable[[], None] = lambda: None) -> None:
        """Build one part."""
        if plan.signature != self._target.signature:
            raise RebuildRequired(
                f"a worker has other code for {self._target.name} than its caller"
            )
        advance = partial(
            self._target.advance, self._tables(plan), plan.parts[index], upto=plan.upto
        )
        with self._guarded(plan):
            while self._step(plan, index, advance) is not None:
                tick()

    def finish(self, plan: Plan, tick: Callable[[], None] = lambda: None) -> None:
        """Catch up and swap, once every part is built."""
        store, target = self._store, self._target
        with self._guarded(plan):
            reached, behind = self._follow(plan, log.position(store), tick), 2**62
            while _CLOSE_ENOUGH < (gap := target.goal() - reached) < behind:
                reached, behind = self._follow(plan, reached + gap, tick), gap
            for table in self._tables(plan):
                store.analyze(table)
            deadline = time.monotonic() + 6 * store.lock_timeout
            while True:
                try:
                    return self._swap(plan)
                except StoreBusy:
                    # A long read has the old table. Writers go on while we wait for it.
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.5)
                    self._follow(plan, target.goal(), tick)

    def _swap(self, plan: Plan) -> None:
        store, target, new = self._store, self._target, self._tables(plan)
        with ExitStack() as locks:
            for name in (self._name, self._cursor(plan, _TAIL), *target.locks):
                locks.enter_context(store.locked(name))
            target.adopt(new, self._follow(plan, target.goal(), lambda: None))
            for table, live in zip(new, target.tables, strict=True):
                store.swap(table.name, live.name)
            self._forget(plan)
            store.set_setting(f"rebuilt {target.name}", plan.id)

    def _follow(self, plan: Plan, upto: int, tick: Callable[[], None]) -> int:
        def follow(after: int) -> Stride | None:
            return self._target.follow(self._tables(plan), after, upto) if after < upto else None

        while (reached := self._step(plan, _TAIL, follow)) < upto:
            tick()
        return int(reached)

    def _step(self, plan: Plan, index: int | str, compute: Callable[[Any], Stride | None]) -> Any:
        store, name = self._store, self._cursor(plan, index)
        while note := store.setting(name):
            cursor, done = orjson.loads(note)
            try:
                stride = None if cursor is None else compute(cursor)
            except Exception:
                # The rows that it read may have been another process's later ones.
                if store.setting(name) != note:
                    continue
                raise
            if stride is None:
                return cursor
            with store.locked(name):
                if store.setting(name) == note:
                    stride.write()
                    store.set_setting(name, packed([stride.cursor, done + stride.events]))
                    return stride.cursor
        raise _Over

    @contextmanager
    def _guarded(self, plan: Plan) -> Iterator[None]:
        """A failure of the store can be resumed. After one of the code, the work is suspect."""
        try:
            yield
        except Exception as error:
            stored = self._stored()
            if stored is not None and stored.id == plan.id:
                if not isinstance(error, StoreError):
                    with self._store.locked(self._name):
                        self._forget(plan)
                raise
            if not isinstance(error, _Over | StoreError):
                raise
            if self._store.setting(f"rebuilt {self._target.name}") != plan.id:
                raise Superseded(
                    f"the rebuild of {self._target.name} was ended by another, which failed or "
                    "has other code"
                ) from None

    def _stored(self) -> Plan | None:
        note = self._store.setting(self._name)
        return Plan(*orjson.loads(note)) if note else None

    def _forget(self, plan: Plan) -> None:
        for table in self._tables(plan):
            self._store.drop(table.name)
        for index in (*range(len(plan.parts)), _TAIL):
            self._store.set_setting(self._cursor(plan, index), None)
        self._store.set_setting(self._name, None)

    def _tables(self, plan: Plan) -> list[Table]:
        tables = enumerate(self._target.tables)
        return [replace(table, name=f"erstwhile_build_{plan.id}_{n}") for n, table in tables]

    def _cursor(self, plan: Plan, index: int | str) -> str:
        return f"cursor {plan.id} {index}"


class Superseded(ErstwhileError):
    """Another rebuild, or another part of this one, ended the plan."""
