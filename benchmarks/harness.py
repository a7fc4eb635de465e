"""Runs a workload's contenders in turn, round after round, and sums up."""

import gc
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from erstwhile import Engine
from tests.support.postgres import new_schema

Sample = dict[str, float]
"""One round: its `value`, in the workload's unit, and any other figures."""

Round = Callable[[], Sample]


class WrongAnswer(Exception):
    """A contender's result is not the expected one, so its time means nothing."""


def check(found: object, expected: object) -> None:
    """Stop the run unless a result is right."""
    if found != expected:
        raise WrongAnswer(f"expected {str(expected)[:200]}, found {str(found)[:200]}")


class Bench(ExitStack):
    """Makes the stores for one workload, and removes them afterwards."""

    def __init__(self, postgres: str | None, scale: float) -> None:
        super().__init__()
        self.postgres, self._scale = postgres, scale
        self.shared: dict[str, Any] = {}

    def n(self, full: int, least: int = 2) -> int:
        """A size, at this run's scale."""
        return max(least, round(full * self._scale))

    def url(self) -> str:
        """An empty store."""
        if self.postgres:
            return str(self.enter_context(new_schema(self.postgres)))
        return str(Path(self.enter_context(tempfile.TemporaryDirectory()), "bench.db"))

    def engine(self, *types: Any, **options: Any) -> Engine:
        """An engine on an empty store."""
        return self.enter_context(Engine(self.url(), types, **options))


@dataclass(frozen=True)
class Ratio:
    """One contender's figure over another's, with the bound for SQLite and for PostgreSQL."""

    of: str
    to: str
    at_least: tuple[float | None, float | None] = (None, None)
    at_most: float | None = None
    figure: str = "value"


@dataclass(frozen=True)
class Workload:
    """Each contender sets itself up, and returns the function that runs one round."""

    name: str
    unit: str
    contenders: Mapping[str, Callable[[Bench], Round]]
    ratios: Sequence[Ratio] = field(default=())
    most_rounds: int = 100
    warm_up: bool = True


def seconds(work: Callable[[], object]) -> float:
    """How long `work` takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def rate(count: int, work: Callable[[], object], expected: object = ...) -> Sample:
    """Operations a second. What `work` returns is checked, if anything is expected."""
    results = []
    taken = seconds(lambda: results.append(work()))
    if expected is not ...:
        check(results[0], expected)
    return {"value": count / taken}


def each(items: Iterable[Any], work: Callable[[Any], object]) -> Sample:
    """Calls a second, and the latency of one."""
    times = []
    for item in items:
        start = time.perf_counter()
        work(item)
        times.append(time.perf_counter() - start)
    times.sort()
    return {
        "value": len(times) / sum(times),
        "p50_ms": 1000 * times[len(times) // 2],
        "p99_ms": 1000 * times[len(times) * 99 // 100],
    }


def run(workload: Workload, postgres: str | None, scale: float, rounds: int) -> dict[str, Any]:
    """Medians, spread and ratios. A ratio is the median of each round's own."""
    with Bench(postgres, scale) as bench:
        contenders = {name: set_up(bench) for name, set_up in workload.contenders.items()}
        samples: dict[str, list[Sample]] = {name: [] for name in contenders}
        order = list(contenders)
        for number in range(-workload.warm_up, min(rounds, workload.most_rounds)):
            order = order[1:] + order[:1]
            for name in order:
                gc.collect()
                sample = contenders[name]()
                samples[name] += [sample] * (number >= 0)
    return {
        "workload": workload.name,
        "store": "postgres" if postgres else "sqlite",
        "unit": workload.unit,
        "contenders": {name: _summary(found) for name, found in samples.items()},
        "ratios": [_ratio(ratio, samples, bool(postgres)) for ratio in workload.ratios],
    }


def _summary(samples: list[Sample]) -> Sample:
    medians = {name: statistics.median(s[name] for s in samples) for name in samples[0]}
    values = [sample["value"] for sample in samples]
    return {**medians, "spread": (max(values) - min(values)) / medians["value"]}


def _ratio(ratio: Ratio, samples: dict[str, list[Sample]], postgres: bool) -> dict[str, Any]:
    pairs = zip(samples[ratio.of], samples[ratio.to], strict=True)
    value = statistics.median(a[ratio.figure] / b[ratio.figure] for a, b in pairs)
    least, most = ratio.at_least[postgres], ratio.at_most
    met = value >= least if least else value <= most if most else None
    names = {"of": ratio.of, "to": ratio.to, "figure": ratio.figure}
    return {**names, "value": value, "at_least": least, "at_most": most, "met": met}
