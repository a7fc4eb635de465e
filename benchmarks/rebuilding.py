"""Rebuilding current state, of records that have ten events each."""

from contextlib import closing
from functools import partial

from benchmarks import library, ours
from benchmarks.floor import Floor
from benchmarks.harness import Bench, Ratio, Round, Sample, Workload, check, rate
from benchmarks.ours import AMOUNT, Account
from erstwhile import Engine

RECORDS = 20_000


def rebuild(engine: Engine, records: int, workers: int = 1) -> Sample:
    """One rebuild, into new tables."""
    sample = rate(10 * records, partial(engine.rebuild, workers=workers))
    check(engine.counts(Account), {"open": records})
    check(engine.status().stale, [])
    check({account.balance for account in engine.find(Account, limit=100)}, {9 * AMOUNT})
    return sample


def rebuild_ours(full: int, workers: int, bench: Bench) -> Round:
    """The time includes starting any worker processes."""
    records = bench.n(full)
    if "engine" not in bench.shared:
        bench.shared["engine"] = bench.engine(Account)
        ours.fill(bench.shared["engine"], records, 10)
    return partial(rebuild, bench.shared["engine"], records, workers)


def read_library(bench: Bench) -> Round:
    """It only reads and decodes."""
    app, records = library.application(bench), bench.n(RECORDS)
    library.fill(app, records, 10)
    return partial(rate, 10 * records, lambda: sum(1 for _ in library.decoded(app)), 10 * records)


def rebuild_floor(bench: Bench) -> Round:
    """In memory, and not resumable."""
    floor, records = bench.enter_context(closing(Floor(bench.url()))), bench.n(RECORDS)
    floor.fill(records, 10)
    return partial(rate, 10 * records, lambda: floor.rebuild() or floor.balance("a1"), 9 * AMOUNT)


WORKLOADS = [
    Workload(
        "rebuild",
        "events/s",
        {
            "erstwhile": partial(rebuild_ours, RECORDS, 1),
            "library, decoding only": read_library,
            "floor": rebuild_floor,
        },
        [Ratio("erstwhile", "library, decoding only", (1.3, 1.3)), Ratio("erstwhile", "floor")],
    ),
    Workload(
        "rebuild-parallel",
        "events/s",
        {
            "one worker": partial(rebuild_ours, 100_000, 1),
            "two workers": partial(rebuild_ours, 100_000, 2),
        },
        [Ratio("two workers", "one worker", (None, 1.5))],
        most_rounds=3,
        warm_up=False,
    ),
]
