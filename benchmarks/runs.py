"""Reconciling, with and without many completed runs."""

from datetime import timedelta
from functools import partial

from benchmarks.harness import Bench, Ratio, Round, Workload, check, each
from benchmarks.ours import START, batches, minute


def reconcile(completed: int, bench: Bench) -> Round:
    """Ten runs are stale. A dry run leaves them so."""
    now = [START]
    engine, limit = bench.engine(clock=lambda: now[0]), timedelta(minutes=1)
    engine.runs.policy("sync", queued_stale_after=limit, running_stale_after=limit)
    for batch in batches(range(completed and bench.n(completed))):
        with engine.transaction():
            for _ in batch:
                engine.runs.complete(engine.runs.queue("sync").id, "succeeded")
    for n in range(10):
        engine.runs.queue("sync", identity={"n": n})
    now[0] = minute(5)
    return partial(
        each, range(bench.n(50)), lambda _: check(len(engine.runs.reconcile(dry_run=True)), 10)
    )


WORKLOADS = [
    Workload(
        "reconcile",
        "passes/s",
        {"no completed runs": partial(reconcile, 0), "100,000": partial(reconcile, 100_000)},
        [Ratio("100,000", "no completed runs", at_most=1.3, figure="p50_ms")],
    )
]
