"""`rebuild`: here or with its parts on an executor, and recorded as a run."""

import logging
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import timedelta
from secrets import token_hex
from typing import Any

from erstwhile.domain.errors import (
    ErstwhileError,
    InvalidInput,
    ProjectionFailed,
    Refused,
    StoreBusy,
    TerminalState,
    unknown,
)
from erstwhile.domain.model.text import count
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.sqlite.store import MEMORY
from erstwhile.projections.read_models.live import Live
from erstwhile.projections.rebuild.builder import Plan, Rebuild, Superseded
from erstwhile.projections.rebuild.targets import Rows, States, Target
from erstwhile.runs.runs import Runs
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.registry import Registry

Opener = Callable[[], AbstractContextManager[Any]]
"""Opens the same engine in another process. It must pickle."""

Progress = Callable[[str, int, int], None]


logger = logging.getLogger("erstwhile")
RUN_TYPE = "erstwhile.rebuild"
_SILENCE = timedelta(minutes=2)


class Rebuilder:
    """One engine's rebuilds. The building itself is in `projections.rebuild`."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        ambient: Ambient,
        projections: Mapping[str, Live[Any]],
        runs: Runs,
    ) -> None:
        self._store, self._registry, self._ambient = store, registry, ambient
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
        if (count("workers", workers, least=1) > 1 or executor) and self._store.url == MEMORY:
            raise InvalidInput("no other process can reach an in-memory store: use one worker")
        targets = self._targets(names)
        names = [target.name for target in targets]
        failures: list[ProjectionFailed] = []
        with self._recorded(names, progress) as report, ExitStack() as stack:
            if workers > 1 and not executor:
                executor = stack.enter_context(processes(workers))
            for target in targets:
                try:
                    self._rebuild(target, workers, executor, opener, report)
                except ProjectionFailed as failure:
                    failures.append(failure)
            if failures:
                raise failures[0]
        return names

    def run_part(self, name: str, plan: Plan, index: int) -> None:
        """Build one part of another process's rebuild."""
        [target] = self._targets([name])
        Rebuild(self._store, target).run(plan, index)

    def _targets(self, names: Sequence[str]) -> list[Target]:
        store = self._store
        known: dict[str, Target] = {States.name: States(self._registry.by_name, store, store)}
        known |= {name: Rows(live, store) for name, live in self._projections.items()}
        for name in names:
            if name not in known:
                raise unknown("projection", name, known)
        return [known[name] for name in dict.fromkeys(names or known)]

    def _rebuild(
        self,
        target: Target,
        ways: int,
        executor: Executor | None,
        opener: Opener,
        progress: Progress,
    ) -> None:
        job = Rebuild(self._store, target)
        plan = job.plan(ways)

        def tick() -> None:
            progress(target.name, min(job.done(plan), plan.upto), plan.upto)

        tick()
        indexes = range(len(plan.parts))
        if executor is None:
            for index in indexes:
                job.run(plan, index, tick)
        else:
            futures = [executor.submit(_run_part, opener, target.name, plan, i) for i in indexes]
            while wait(futures, timeout=0.2).not_done:
                tick()
            _raise_first_cause(target.name, [future.exception() for future in futures])
        job.finish(plan, tick)
        progress(target.name, plan.upto, plan.upto)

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
                with suppress(Refused, StoreBusy):
                    work.progress(processed=sum(done.values()), total=sum(totals.values()))
            if also is not None:
                also(name, processed, total)

        with self._ambient.detached(), suppress(TerminalState), ExitStack() as stack:
            try:
                identity = {"attempt": token_hex(8)}
                run = self._runs.queue(RUN_TYPE, identity=identity, context={"names": [*names]})
                work = stack.enter_context(self._runs.working(run.id))
            except ErstwhileError as error:
                logger.warning("this rebuild is not recorded as a run: %s", error)
            yield progress


def _raise_first_cause(name: str, outcomes: list[BaseException | None]) -> None:
    errors = [error for error in outcomes if error]
    # The part that failed first has the cause. The others only found the plan gone.
    for error in sorted(errors, key=lambda error: isinstance(error, Superseded)):
        if isinstance(error, ErstwhileError):
            raise error
        died = isinstance(error, BrokenExecutor)
        advice = "run it again to resume" if died else "can the workers import your code?"
        raise ErstwhileError(
            f"a worker failed while rebuilding {name} ({error!r}): {advice}"
        ) from error


def _run_part(opener: Opener, name: str, plan: Plan, index: int) -> None:
    with opener() as engine:
        engine._rebuilder.run_part(name, plan, index)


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
