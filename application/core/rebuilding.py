"""Runs rebuilds: here, or with their parts on an executor."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from erstwhile.core.parts import Parts
from erstwhile.domain.errors import ErstwhileError, InvalidInput, ProjectionFailed, unknown
from erstwhile.domain.text import count
from erstwhile.infrastructure.sqlite import MEMORY
from erstwhile.projections.rebuild import Plan, Rebuild, Superseded
from erstwhile.projections.targets import Rows, States, Target

Opener = Callable[[], AbstractContextManager[Any]]
"""Opens the same engine in another process. It must pickle."""

Progress = Callable[[str, int, int], None]


def targets(parts: Parts, names: Sequence[str]) -> list[Target]:
    """The named targets, or all of them."""
    known: dict[str, Target] = {
        States.name: States(parts.registry.by_name, parts.store, parts.store)
    }
    known |= {name: Rows(live, parts.store) for name, live in parts.projections.items()}
    for name in names:
        if name not in known:
            raise unknown("projection", name, known)
    return [known[name] for name in dict.fromkeys(names or known)]


def checked_targets(
    parts: Parts, names: Sequence[str], workers: int, executor: Executor | None
) -> list[Target]:
    """What a call to `Engine.rebuild` asks for, if it can be done."""
    if (count("workers", workers, least=1) > 1 or executor) and parts.store.url == MEMORY:
        raise InvalidInput("no other process can reach an in-memory store: use one worker")
    return targets(parts, names)


def rebuild(
    parts: Parts,
    chosen: list[Target],
    workers: int,
    executor: Executor | None,
    opener: Opener,
    progress: Progress,
) -> None:
    """Rebuild targets. A projection that fails does not stop the others."""
    failures: list[ProjectionFailed] = []
    with processes(workers) if workers > 1 and not executor else nullcontext(executor) as pool:
        for target in chosen:
            try:
                _rebuild(parts, target, workers, pool, opener, progress)
            except ProjectionFailed as failure:
                failures.append(failure)
    if failures:
        raise failures[0]


def _rebuild(
    parts: Parts,
    target: Target,
    ways: int,
    executor: Executor | None,
    opener: Opener,
    progress: Progress,
) -> None:
    job = Rebuild(parts.store, target)
    plan = job.plan(ways)

    def tick() -> None:
        progress(target.name, min(job.done(plan), plan.upto), plan.upto)

    tick()
    if executor is None:
        for index in range(len(plan.parts)):
            job.run(plan, index, tick)
    else:
        indexes = range(len(plan.parts))
        futures = [executor.submit(_run_part, opener, target.name, plan, i) for i in indexes]
        while wait(futures, timeout=0.2).not_done:
            tick()
        errors = [error for future in futures if (error := future.exception())]
        # The part that failed first has the cause. The others only found the plan gone.
        for error in sorted(errors, key=lambda error: isinstance(error, Superseded)):
            if isinstance(error, ErstwhileError):
                raise error
            died = isinstance(error, BrokenExecutor)
            advice = "run it again to resume" if died else "can the workers import your code?"
            raise ErstwhileError(
                f"a worker failed while rebuilding {target.name} ({error!r}): {advice}"
            ) from error
    job.finish(plan, tick)
    progress(target.name, plan.upto, plan.upto)


def _run_part(opener: Opener, name: str, plan: Plan, index: int) -> None:
    with opener() as engine:
        [target] = targets(engine._parts, [name])
        Rebuild(engine._parts.store, target).run(plan, index)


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
