"""The outbox: deliveries a second, and the time from a commit to its delivery."""

import threading
import time
from typing import Any

from benchmarks import ours
from benchmarks.harness import Bench, Round, Sample, Workload, check, rate
from benchmarks.ours import AMOUNT, Account, Deposited, Opened
from erstwhile import Lifecycle, Transition


def deliveries(bench: Bench) -> Round:
    """A backlog with one worker, and then single commits with the worker on a thread."""
    arrivals: list[float] = []
    arrived = threading.Semaphore(0)

    def note(*_: Any) -> None:
        arrivals.append(time.perf_counter())
        arrived.release()

    class Noting(Account, name="account"):
        lifecycle = Lifecycle(
            Transition(Opened, to="open"), Transition(Deposited, source="open", deferred=[note])
        )

    engine, records = bench.engine(Noting), bench.n(500)
    ours.fill(engine, records, 1, Noting)

    def one() -> Sample:
        with engine.transaction():
            for n in range(10 * records):
                engine.fire(Noting, f"a{n % records}", Deposited(amount=AMOUNT))
        arrivals.clear()
        sample = rate(10 * records, lambda: engine.work() or len(arrivals), 10 * records)
        while arrived.acquire(blocking=False):
            pass
        waits = []
        with engine.start_worker():
            for n in range(bench.n(50)):
                time.sleep(0.001 * (n % 23))
                began = time.perf_counter()
                engine.fire(Noting, "a0", Deposited(amount=AMOUNT))
                check(arrived.acquire(timeout=30), True)
                waits.append(1000 * (arrivals[-1] - began))
        check(engine.status().outbox.depth, 0)
        return {**sample, "p50_ms": sorted(waits)[len(waits) // 2], "worst_ms": max(waits)}

    return one


def slow_deliveries(bench: Bench) -> Round:
    """A thousand effects of 50 ms each, on sixteen threads. At best that is 320 a second."""
    done: list[None] = []

    class Slow(Account, name="account"):
        lifecycle = Lifecycle(
            Transition(Opened, to="open"),
            Transition(
                Deposited,
                source="open",
                deferred={"wait": lambda *_: done.append(time.sleep(0.05))},
            ),
        )

    engine, records = bench.engine(Slow), bench.n(1000)
    ours.fill(engine, records, 1, Slow)

    def one() -> Sample:
        with engine.transaction():
            for n in range(records):
                engine.fire(Slow, f"a{n}", Deposited(amount=AMOUNT))
        done.clear()
        return rate(records, lambda: engine.work(concurrency=16) or len(done), records)

    return one


WORKLOADS = [
    Workload("outbox", "deliveries/s", {"erstwhile": deliveries}, most_rounds=3),
    Workload("slow-effects", "deliveries/s", {"erstwhile": slow_deliveries}, most_rounds=3),
]
