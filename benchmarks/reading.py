"""Replay, time travel and past counts."""

from collections import Counter
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from random import Random
from typing import Any

from eventsourcing.application import project_aggregate

from benchmarks import library, ours
from benchmarks.floor import Floor, Sql
from benchmarks.harness import Bench, Ratio, Round, Workload, check, each, rate
from benchmarks.ours import AMOUNT, Account, batches, minute, story


def replay_ours(bench: Bench) -> Round:
    """A past version, since the present one would be read from current state."""
    cls, events = ours.with_snapshots(), bench.n(10_000)
    engine = bench.engine(cls)
    ours.fill(engine, 1, events + 1, cls)
    read = partial(engine.get, cls, "a0", version=events)
    return partial(rate, events, lambda: read().balance, AMOUNT * (events - 1))


def replay_library(bench: Bench) -> Round:
    """Its cache cannot help here: a hit would replay nothing."""
    app, events = library.application(bench), bench.n(10_000)
    [id] = library.fill(app, 1, events)
    return partial(rate, events, lambda: app.repository.get(id).balance, AMOUNT * (events - 1))


def replay_floor(bench: Bench) -> Round:
    """One query, and pydantic."""
    floor, events = bench.enter_context(closing(Floor(bench.url()))), bench.n(10_000)
    floor.fill(1, events)
    return partial(rate, events, partial(floor.replay, "a0"), AMOUNT * (events - 1))


def past_reads(engine: Any, cls: type[Account], events: int, reads: int) -> Round:
    """`get(at=)` at moments all along the stream of record a0."""
    steps = Random(0).choices(range(events), k=reads)

    def read(step: int) -> None:
        check(engine.get(cls, "a0", at=minute(step)).balance, AMOUNT * step)

    return partial(each, steps, read)


def time_travel(full: int, bench: Bench) -> Round:
    """With the default snapshots."""
    engine, events = bench.engine(Account), bench.n(full)
    ours.fill(engine, 1, events)
    return past_reads(engine, Account, events, bench.n(500))


# Each account is opened, and then three times over takes a deposit, is frozen and is thawed.
_STEPS = ["open", *["deposit", "freeze", "thaw"] * 3]


def _counted(bench: Bench) -> tuple[int, dict[str, int]]:
    """The number of records, and their states when half have passed step 5 and half step 4."""
    records = 2 * bench.n(50_000)
    return records, {"frozen": records // 2, "open": records // 2}


def counts_ours(bench: Bench) -> Round:
    """One query."""
    engine, (records, expected) = bench.engine(Account), _counted(bench)
    events = {"open": ours.Opened(owner="ada"), "deposit": ours.Deposited(amount=AMOUNT)}
    events |= {"freeze": ours.Frozen(), "thaw": ours.Thawed()}
    for batch in batches(story(records, 10)):
        with engine.transaction():
            for n, step in batch:
                engine.fire(Account, f"a{n}", events[_STEPS[step]], at=minute(step + n % 2))
    return partial(rate, 10 * records, partial(engine.counts, Account, at=minute(5)), expected)


def counts_library(bench: Bench) -> Round:
    """Its best way: one pass over the log, applying only the events up to the moment."""
    app, (records, expected) = library.application(bench), _counted(bench)
    early = []
    for n in range(records):
        early.append(account := library.Account("ada"))
        for step in _STEPS[1 : 6 - n % 2]:
            getattr(account, step)(*[AMOUNT] * (step == "deposit"))
    moment = datetime.now(UTC)
    for group in batches(enumerate(early), 100):
        for n, account in group:
            for step in _STEPS[6 - n % 2 :]:
                getattr(account, step)(*[AMOUNT] * (step == "deposit"))
        app.save(*(account for _, account in group))

    def count() -> Counter[str]:
        accounts: dict[Any, Any] = {}
        for event in library.decoded(app):
            if event.timestamp <= moment:
                id = event.originator_id
                accounts[id] = project_aggregate(accounts.get(id), [event])
        return Counter(account.state for account in accounts.values())

    return partial(rate, 10 * records, count, expected)


def counts_floor(bench: Bench) -> Round:
    """The same sum of moves, on a table that holds nothing else."""
    sql, (records, expected) = bench.enter_context(closing(Sql(bench.url()))), _counted(bench)
    sql.run("CREATE TABLE moves (source text, target text, at bigint)")
    moves = {"open": ("", "open"), "freeze": ("open", "frozen"), "thaw": ("frozen", "open")}
    steps = ((n, step) for n, step in story(records, 10) if _STEPS[step] in moves)
    with sql.transaction():
        sql.insert("moves", [(*moves[_STEPS[step]], step + n % 2) for n, step in steps])
    sql.run("CREATE INDEX moves_at ON moves (source, target, at)")

    def count() -> Counter[str]:
        totals: Counter[str] = Counter()
        query = "SELECT source, target, count(*) FROM moves WHERE at <= 5 GROUP BY 1, 2"
        for source, target, n in sql.run(query).fetchall():
            totals.update({source: -n, target: n})
        return +totals

    return partial(rate, 10 * records, count, expected)


WORKLOADS = [
    Workload(
        "replay",
        "events/s",
        {"erstwhile": replay_ours, "library": replay_library, "floor": replay_floor},
        [Ratio("erstwhile", "library", (7, 7)), Ratio("erstwhile", "floor")],
    ),
    Workload(
        "time-travel",
        "reads/s",
        {
            "1,000 events": partial(time_travel, 1000),
            "100,000 events": partial(time_travel, 100_000),
        },
        [Ratio("100,000 events", "1,000 events", at_most=1.5, figure="p50_ms")],
    ),
    Workload(
        "past-counts",
        "events/s",
        {"erstwhile": counts_ours, "library": counts_library, "floor": counts_floor},
        [Ratio("erstwhile", "library", (20, 20)), Ratio("erstwhile", "floor")],
        most_rounds=3,
        warm_up=False,
    ),
]
