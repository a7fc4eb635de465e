"""Many writers at once, each with records of its own. Run these with `--slow-sync` too."""

import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from threading import Barrier
from typing import Any
from uuid import uuid4

from benchmarks.harness import Bench, Ratio, Round, Sample, Workload, check
from benchmarks.ours import AMOUNT
from benchmarks.writing import WRITERS, Ours, Writer

Span = tuple[float, float]
_DEPOSITS = 20
_PATIENCE = 120


def _own_ids(commands: int) -> list[str]:
    return [uuid4().hex for _ in range(commands // _DEPOSITS)]


def _write(writer: Writer, ids: Sequence[str], start: Any) -> Span:
    start.wait(_PATIENCE)
    began = time.monotonic()
    for id in list(ids) * _DEPOSITS:
        writer.deposit([id])
    ended = time.monotonic()
    start.wait(_PATIENCE)
    check({writer.balance(id) for id in ids}, {_DEPOSITS * AMOUNT})
    return began, ended


def _rate(commands: int, spans: Sequence[Span]) -> Sample:
    began, ended = zip(*spans, strict=True)
    return {"value": commands * len(spans) / (max(ended) - min(began))}


def _commands_each(bench: Bench, writers: int) -> int:
    return _DEPOSITS * bench.n(max(30 // writers, 10), least=1)


def _write_from(name: str, url: str, commands: int, start: Any, turn: Any) -> Span:
    # One at a time, because the library's set-up of its tables is not safe in a race.
    with turn:
        writer, ids = WRITERS[name](url), _own_ids(commands)
        writer.open(ids)
    with closing(writer):
        return _write(writer, ids, start)


def processes(most: int, name: str, bench: Bench) -> Round:
    """Each process has its own connection."""
    number = min(most, bench.n(most * 10))
    url, commands = bench.url(), _commands_each(bench, number)
    context = multiprocessing.get_context("spawn")
    WRITERS[name](url).close()
    if "manager" not in bench.shared:
        bench.shared["manager"] = bench.enter_context(context.Manager())
        bench.shared["pool"] = bench.enter_context(ProcessPoolExecutor(16, context))
    signals = bench.shared["manager"].Barrier(number), bench.shared["manager"].Lock()

    def one() -> Sample:
        start = partial(bench.shared["pool"].submit, _write_from, name, url, commands, *signals)
        return _rate(commands, [each.result() for each in [start() for _ in range(number)]])

    return one


def threads(number: int, bench: Bench) -> Round:
    """They share one engine."""
    writer = bench.enter_context(closing(Ours(bench.url())))
    pool, commands = bench.enter_context(ThreadPoolExecutor(number)), _commands_each(bench, number)

    def one() -> Sample:
        groups = [_own_ids(commands) for _ in range(number)]
        writer.open([id for ids in groups for id in ids])
        write = partial(_write, writer, start=Barrier(number))
        return _rate(commands, list(pool.map(write, groups)))

    return one


WORKLOADS = [
    Workload(
        "writers",
        "commands/s",
        {name: partial(processes, 4, name) for name in WRITERS},
        [Ratio("erstwhile", "library at its best", (1, 2)), Ratio("erstwhile", "floor")],
    ),
    Workload(
        "threads",
        "commands/s",
        {"16 threads": partial(threads, 16), "1 thread": partial(threads, 1)},
        [Ratio("16 threads", "1 thread")],
    ),
    Workload(
        "processes",
        "commands/s",
        {
            "16 processes": partial(processes, 16, "erstwhile"),
            "1 process": partial(processes, 1, "erstwhile"),
        },
        [Ratio("16 processes", "1 process")],
    ),
]
