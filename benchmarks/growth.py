"""What ten times the events cost, and what each snapshot strategy does."""

import json
import subprocess
import sys
import tempfile
from contextlib import closing
from datetime import timedelta
from functools import partial
from pathlib import Path
from random import Random

from benchmarks import ours
from benchmarks.floor import Sql
from benchmarks.harness import Bench, Ratio, Round, Sample, Workload, check, each, seconds
from benchmarks.ours import AMOUNT, Account, Deposited, minute, story
from benchmarks.reading import past_reads
from erstwhile import Engine, snapshots

TYPES = [Account]
# Linux counts a parent's memory in its child's `ru_maxrss`, and /proc does not.
_MEASURED = """
import resource, sys
from pathlib import Path
from erstwhile.cli import run
status, proc = run(sys.argv[1:]), Path("/proc/self/status")
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
print(proc.read_text().split("VmHWM:")[1].split()[0] if proc.exists() else peak)
sys.exit(status)
"""


def command_line(*arguments: str) -> tuple[dict, float]:
    """What a command prints, and its peak memory in MB."""
    command = [sys.executable, "-c", _MEASURED, *arguments, "--json"]
    printed, kilobytes = subprocess.check_output(command, text=True).splitlines()
    return json.loads(printed), int(kilobytes) / 1024


def stored_bytes(url: str) -> int:
    """The size of a store, with its indexes."""
    with closing(Sql(url)) as sql:
        query = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, "
        query += "pragma_freelist_count, pragma_page_size"
        if sql.postgres:
            query = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relkind = 'r' "
            query += "AND relnamespace = current_schema()::regnamespace"
        return int(sql.run(query).fetchone()[0])


def grown(full: int, bench: Bench) -> Round:
    """Commands, a rebuild and an import, at one size."""
    url, records = bench.url(), bench.n(full)
    engine = bench.enter_context(Engine(url, TYPES))
    ours.fill(engine, records, 10)
    size = stored_bytes(url) / (10 * records)
    file = Path(bench.enter_context(tempfile.TemporaryDirectory()), "log.csv")
    rows = (f"c{n},step {step},{minute(n + step)},x\n" for n, step in story(records, 10))
    file.write_text("id,event,time,note\n" + "".join(rows))
    random = Random(0)

    def one() -> Sample:
        ids = [f"a{random.randrange(records)}" for _ in range(bench.n(1000))]
        before = engine.position()
        sample = each(ids, lambda id: engine.fire(Account, id, Deposited(amount=AMOUNT)))
        check(engine.position() - before, len(ids))
        sample["rebuild_s"] = seconds(engine.rebuild)
        _, sample["rebuild_mb"] = command_line("rebuild", "--db", url, "--app", f"{__name__}:TYPES")
        check(engine.counts(Account), {"open": records})
        columns = ("--id", "id", "--event", "event", "--time", "time")
        done, sample["import_mb"] = command_line(
            "import-log", str(file), *columns, "--db", bench.url()
        )
        check(done["added"], 10 * records)
        return {**sample, "bytes_per_event": size}

    return one


def strategy(chosen: list, bench: Bench) -> Round:
    """One record of 10,000 events, a minute apart."""
    cls, events = ours.with_snapshots(*chosen), bench.n(10_000)

    def one() -> Sample:
        with Engine(url := bench.url(), [cls]) as engine:
            taken = seconds(partial(ours.fill, engine, 1, events, cls))
            reads = past_reads(engine, cls, events, bench.n(100))()
        return {**reads, "value": events / taken, "bytes_per_event": stored_bytes(url) / events}

    return one


_LIMITS = {"p50_ms": 1.3, "rebuild_s": 12, "rebuild_mb": 1.3, "import_mb": 1.3}
_STRATEGIES = {
    "none": [],
    "Count(1000)": [snapshots.Count(1000)],
    "Count(100)": [snapshots.Count(100)],
    "Time(30 minutes)": [snapshots.Time(timedelta(minutes=30))],
    "Every()": [snapshots.Every()],
}
WORKLOADS = [
    Workload(
        "growth",
        "commands/s",
        {"100,000 events": partial(grown, 10_000), "1,000,000 events": partial(grown, 100_000)},
        [
            Ratio("1,000,000 events", "100,000 events", at_most=limit, figure=figure)
            for figure, limit in _LIMITS.items()
        ],
        most_rounds=1,
        warm_up=False,
    ),
    Workload(
        "snapshots",
        "events written/s",
        {name: partial(strategy, chosen) for name, chosen in _STRATEGIES.items()},
        most_rounds=3,
        warm_up=False,
    ),
]
