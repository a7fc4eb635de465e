"""`rebuild`: here or with its parts on an executor, and recorded as a run."""

import logging
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import timedelta
from functools import partial
from secrets import token_hex
from typing import Any, NamedTuple

from erstwhile.domain.errors import (
    ErstwhileError,
    InvalidInput,
    NotFound,
    ProjectionFailed,
    RebuildRequired,
    Refused,
    StoreBusy,
    UnreadableEvent,
    unknown,
)
from erstwhile.domain.model.identity import count
from erstwhile.infrastructure.store import generations, log
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import Generation
from erstwhile.infrastructure.store.schema import DERIVED, GENERATIONS
from erstwhile.projections.read_models.running import RunningProjection
from erstwhile.projections.rebuild.builder import Builder
from erstwhile.projections.rebuild.cleanup import Cleanup
from erstwhile.projections.rebuild.rebuilding import Rebuild, Superseded
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.runs.runs import Runs
from erstwhile.runtime.call_context import CallContext

Opener = Callable[[], AbstractContextManager[Any]]
"""Opens the same engine in another process. It must pickle."""

Progress = Callable[[str, int, int], None]


logger = logging.getLogger("erstwhile")
STATE = "state"
_SWITCH_PATIENCE = 6
RUN_TYPE = "erstwhile.rebuild"
_SILENCE = timedelta(minutes=2)


class Rebuilder:
    """One engine's rebuilds. The building itself is in `projections.rebuild`."""

    def __init__(
        self,
        store: Store,
        states: StateGenerations,
        cleanup: Cleanup,
        call_context: CallContext,
        projections: Mapping[str, RunningProjection[Any]],
        runs: Runs,
    ) -> None:
        self._store, self._states, self._call_context = store, states, call_context
        self._cleanup = cleanup
        self._projections, self._runs = projections, runs
        # A rebuild that is killed falls silent, and the reconciler then ends its run.
        runs.policy(RUN_TYPE, queued_stale_after=_SILENCE, running_stale_after=_SILENCE)

    def rebuild(
        self,
        names: Sequence[str],
        workers: int,
        executor: Executor | None,
        opener: Opener,
        progress: Progress | None,
    ) -> list[str]:
        """As `Engine.rebuild`. A projection that fails does not stop the others."""
        if (count("workers", workers, least=1) > 1 or executor) and self._store.is_in_memory:
            raise InvalidInput("no other process can reach an in-memory store: use one worker")
        for name in names:
            if name not in (STATE, *self._projections):
                raise unknown("projection", name, (STATE, *self._projections))
        names = list(dict.fromkeys(names or (STATE, *self._projections)))
        log.flush(self._store)
        self._restore_tables()
        failures: list[ErstwhileError] = []
        for builder in (builder for name in names for builder in self._builders(name)):
            Rebuild.rehearse(builder)
        with self._recorded(names, progress) as report, ExitStack() as stack:
            if workers > 1 and not executor:
                executor = stack.enter_context(processes(workers))
            for name in names:
                try:
                    self._rebuild(name, _Workforce(workers, executor, opener), report)
                except (ProjectionFailed, UnreadableEvent) as failure:
                    failures.append(failure)
            while self._cleanup.delete_some():
                pass
            if failures:
                raise failures[0]
        return names

    def run_part(self, name: str, generation: Generation, index: int) -> None:
        """Build one part of another process's rebuild."""
        for builder in self._builders(name):
            if builder.own([generation], generation.stage):
                return Rebuild(builder, generation).run_part(index)
        raise RebuildRequired(f"a worker has other code for {name} than its caller")

    def _restore_tables(self) -> None:
        """Bring back any table of derived rows that has been dropped by hand."""
        for table in DERIVED:
            if not self._store.admin.has_table(table.name):
                with self._store.locked():
                    if not self._store.admin.has_table(table.name):
                        self._store.admin.create(table)
                        self._store.admin.copy_rights(GENERATIONS.name, table.name)

    def _builders(self, name: str) -> list[Builder]:
        if name == STATE:
            return list(map(self._states.builder, self._states.own()))
        if (running := self._projections.get(name)) is None:
            return []
        return [running.builder]

    def _rebuild(self, name: str, workforce: "_Workforce", progress: Progress) -> None:
        total, done = log.position(self._store), 0
        built = []
        builders = self._builders(name)
        while builders:
            job = Rebuild.begin(builders[0], workforce.ways)

            def tick(job: Rebuild = job, done: int = done) -> None:
                progress(name, min(done + job.events_done(), total), total)

            tick()
            try:
                workforce.build(name, job, tick)
                done += job.events_done()
                built.append(self._finish(job, partial(progress, name, min(done, total), total)))
            except Superseded:
                continue  # If another rebuild met a fault in the code, this one now meets it too.
            except ProjectionFailed:
                job.give_up()
                raise
            del builders[0]
        progress(name, total, total)
        self._report_unreadable(built)

    def _finish(self, job: Rebuild, tick: Callable[[], None]) -> Generation:
        deadline = time.monotonic() + _SWITCH_PATIENCE * self._store.lock_timeout
        while True:
            try:
                return job.finish(tick)
            except StoreBusy:
                # A long read has the old table. Writers go on while we wait for it.
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.5)

    def _report_unreadable(self, built: list[Generation]) -> None:
        """An event of other code is to be expected. An error in this code fails the rebuild."""
        failed = []
        for generation in built:
            count = generations.count_unreadable(self._store, generation.id)
            if not count:
                continue
            [first] = generations.unreadable(self._store, generation.id, limit=1)
            problem = f"{generation.name} leaves out {count:,} records, such as: "
            if first.code_failed:
                failed.append(problem + first.problem)
            else:
                logger.warning("%s%s", problem, first.problem)
        if failed:
            raise UnreadableEvent(f"all else is rebuilt, but {failed[0]}; `check` names each")

    @contextmanager
    def _recorded(self, names: Sequence[str], also: Progress | None) -> Iterator[Progress]:
        """A run for one rebuild, and the function that reports its progress.

        The run is a report and not a lock, so the rebuild goes on even where it cannot be
        written: the tables that it needs may be the ones to rebuild.
        """
        work = None
        done: dict[str, int] = {}
        totals: dict[str, int] = {}

        def progress(name: str, processed: int, total: int) -> None:
            done[name], totals[name] = processed, total
            if work is not None:
                with suppress(NotFound, Refused, StoreBusy):
                    work.progress(processed=sum(done.values()), total=sum(totals.values()))
            if also is not None:
                also(name, processed, total)

        with self._call_context.detached(), ExitStack() as stack:
            try:
                identity = {"attempt": token_hex(8)}
                run = self._runs.queue(RUN_TYPE, identity=identity, context={"names": [*names]})
                work = stack.enter_context(self._runs.working(run.id))
            except ErstwhileError as error:
                logger.warning("this rebuild is not recorded as a run: %s", error)
            yield progress
            # The reconciler may have ended the run, or a fail-over may have lost it.
            with suppress(NotFound, Refused):
                stack.close()


class _Workforce(NamedTuple):
    """Where a rebuild's parts run."""

    ways: int
    executor: Executor | None
    opener: Opener

    def build(self, name: str, job: Rebuild, tick: Callable[[], None]) -> None:
        if self.executor is None:
            for index in job.parts:
                job.run_part(index, tick)
            return
        run = partial(_run_part, self.opener, name, job.generation)
        futures = [self.executor.submit(run, index) for index in job.parts]
        while wait(futures, timeout=0.2).not_done:
            tick()
        _raise_first_cause(name, [future.exception() for future in futures])


def _raise_first_cause(name: str, outcomes: list[BaseException | None]) -> None:
    for error in filter(None, outcomes):
        if isinstance(error, ErstwhileError):
            raise error
        died = isinstance(error, BrokenExecutor)
        advice = "run it again to resume" if died else "can the workers import your code?"
        raise ErstwhileError(
            f"a worker failed while rebuilding {name} ({error!r}): {advice}"
        ) from error


def _run_part(opener: Opener, name: str, generation: Generation, index: int) -> None:
    with opener() as engine:
        engine.internals.rebuilder.run_part(name, generation, index)


@contextmanager
def processes(workers: int) -> Iterator[Executor]:
    """Local processes that end when this one does."""
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _die_with_parent)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _die_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
