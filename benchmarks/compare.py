"""`python -m benchmarks.compare OTHER`: this checkout's speed over that of another.

Each checkout runs its own workload in its own environment, so `make install` must have run in both.
They take turns, round by round, so that a change in the machine's load affects both alike.
"""

import argparse
import statistics
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.support.postgres import Server

_HERE = Path(__file__).parents[1]
_MODULES = {"replay": "reading", "rebuild": "rebuilding", "outbox": "delivering"}
# It uses only what every released harness has.
_RUNNER = """
import gc, sys
from importlib import import_module
from benchmarks.harness import Bench

module, name, postgres = sys.argv[1:]
[workload] = (w for w in import_module(f"benchmarks.{module}").WORKLOADS if w.name == name)
with Bench(postgres or None, 1.0) as bench:
    one_round = workload.contenders["erstwhile"](bench)
    for _ in sys.stdin:
        gc.collect()
        print(one_round()["value"], flush=True)
"""


@contextmanager
def _runner(checkout: Path, workload: str, postgres: str) -> Iterator[subprocess.Popen]:
    module = _MODULES.get(workload, "writing")
    command = [checkout / ".venv/bin/python", "-c", _RUNNER, module, workload, postgres]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=checkout, stdin=pipe, stdout=pipe, text=True) as process:
        yield process


def _one_round(runner: subprocess.Popen) -> float:
    print(file=runner.stdin, flush=True)
    return float(runner.stdout.readline())


def _compare(other: Path, workload: str, postgres: str, rounds: int) -> str:
    with _runner(_HERE, workload, postgres) as ours, _runner(other, workload, postgres) as theirs:
        order = [ours, theirs]
        for runner in order:
            _one_round(runner)  # To warm up.
        ratios = []
        for _ in range(rounds):
            order.reverse()
            speeds = {runner: _one_round(runner) for runner in order}
            ratios.append(speeds[ours] / speeds[theirs])
    low, middle, high = statistics.quantiles(ratios)
    return f"{middle:.3f} (half of the rounds between {low:.2f} and {high:.2f})"


def main() -> None:
    """Print the median ratio for each workload and store."""
    parser = argparse.ArgumentParser("python -m benchmarks.compare")
    parser.add_argument("other", type=Path, help="another checkout, such as the last release")
    parser.add_argument("--workload", nargs="+", default=["command", "bulk", "replay"])
    parser.add_argument("--rounds", type=int, choices=range(2, 201), default=31, metavar="N")
    options = parser.parse_args()
    with Server() as server:
        for workload in options.workload:
            for store, postgres in (("sqlite", ""), ("postgres", server.tcp_url)):
                result = _compare(options.other.resolve(), workload, postgres, options.rounds)
                print(f"{workload} on {store}: {result}", flush=True)


if __name__ == "__main__":
    main()
