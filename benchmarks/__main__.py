"""`python -m benchmarks`."""

import argparse
import json
import os
import platform
import sqlite3
import sys
from contextlib import ExitStack
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from benchmarks import harness, report, slow_sync
from tests.support.postgres import Server

_MODULES = [
    "writing",
    "contending",
    "large",
    "reading",
    "querying",
    "rebuilding",
    "growth",
    "deploying",
    "delivering",
    "members",
    "values",
    "cards",
    "runs",
    "browsing",
]
_SIZES = {"tiny": 0.001, "small": 0.1, "full": 1.0}


def main() -> None:
    """Run the chosen workloads, and print what they measured."""
    modules = (import_module(f"benchmarks.{name}") for name in _MODULES)
    known = {workload.name: workload for module in modules for workload in module.WORKLOADS}
    parser = argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument("--workload", nargs="+", choices=known, default=list(known))
    parser.add_argument("--store", nargs="+", choices=report.STORES, default=list(report.STORES))
    parser.add_argument("--size", choices=_SIZES, default="full")
    parser.add_argument("--rounds", type=int, choices=range(1, 101), default=7, metavar="N")
    parser.add_argument("--json", action="store_true", help="print JSON and not tables")
    parser.add_argument("--chart", type=Path, help="also write an SVG chart to this file")
    parser.add_argument("--slow-sync", type=float, default=0, metavar="MS", help="add to each sync")
    options = parser.parse_args()
    if options.slow_sync > 0 and not slow_sync.is_on():
        sys.exit(slow_sync.run_again(options.slow_sync))

    results = []
    with ExitStack() as stack:
        postgres = os.environ.get("ERSTWHILE_TEST_POSTGRES")
        if "postgres" in options.store and not postgres:
            # Over TCP, because the library can hang on a large save through a Unix socket.
            postgres = stack.enter_context(Server()).tcp_url
        for name in options.workload:
            for store in options.store:
                print(f"{name} on {store}", file=sys.stderr)
                url = postgres if store == "postgres" else None
                results.append(harness.run(known[name], url, _SIZES[options.size], options.rounds))

    if options.chart:
        options.chart.write_text(report.chart(results))
    machine = {"cores": os.cpu_count(), "processor": platform.machine(), "size": options.size}
    machine["slow_sync_ms"] = options.slow_sync
    machine |= {"python": platform.python_version(), "sqlite": sqlite3.sqlite_version}
    machine |= {name: version(name) for name in ("eventsourcing", "pydantic", "psycopg")}
    if options.json:
        print(json.dumps({"machine": machine, "results": results}, indent=1))
    else:
        print(", ".join(f"{name} {value}" for name, value in machine.items()))
        print(f"\n{report.tables(results)}")


if __name__ == "__main__":
    main()
