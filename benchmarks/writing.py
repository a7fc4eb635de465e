"""Commands, bulk writes and concurrent writers."""

import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from decimal import Decimal
from functools import partial
from itertools import count
from typing import Any, Protocol
from uuid import uuid4

from benchmarks import library
from benchmarks.floor import Floor
from benchmarks.harness import Bench, Ratio, Round, Sample, Workload, check, each, rate
from benchmarks.ours import AMOUNT, Account, Deposited, Opened
from erstwhile import Engine


class Writer(Protocol):
    """What the contenders have in common."""

    def open(self, ids: Sequence[str], deposits: int = 0) -> None: ...
    def deposit(self, ids: Sequence[str]) -> None: ...
    def balance(self, id: str) -> Decimal: ...
    def close(self) -> None: ...


class Ours:
    """Erstwhile with its defaults."""

    def __init__(self, url: str) -> None:
        self.engine = Engine(url, [Account])
        self.close = self.engine.close

    def open(self, ids: Sequence[str], deposits: int = 0) -> None:
        with self.engine.transaction():
            for id in ids:
                self.engine.fire(Account, id, Opened(owner="ada"))
                for _ in range(deposits):
                    self.engine.fire(Account, id, Deposited(amount=AMOUNT))

    def deposit(self, ids: Sequence[str]) -> None:
        if len(ids) == 1:
            self.engine.fire(Account, ids[0], Deposited(amount=AMOUNT))
            return
        with self.engine.transaction():
            for id in ids:
                self.engine.fire(Account, id, Deposited(amount=AMOUNT))

    def balance(self, id: str) -> Decimal:
        return self.engine.get(Account, id).balance


class Library:
    """`eventsourcing`, which loads each record once in a transaction."""

    def __init__(self, url: str, best: bool = False) -> None:
        self.app = library.open_application(url, best)
        self.close = self.app.close
        self.ids: dict[str, Any] = {}

    def open(self, ids: Sequence[str], deposits: int = 0) -> None:
        accounts = [library.Account("ada") for _ in ids]
        for account in accounts:
            for _ in range(deposits):
                account.deposit(AMOUNT)
        self.app.save(*accounts)
        self.ids |= zip(ids, (account.id for account in accounts), strict=True)

    def deposit(self, ids: Sequence[str]) -> None:
        accounts = {id: self.app.repository.get(self.ids[id]) for id in dict.fromkeys(ids)}
        for id in ids:
            accounts[id].deposit(AMOUNT)
        self.app.save(*accounts.values())

    def balance(self, id: str) -> Decimal:
        stored = self.app.events.get(self.ids[id])
        return sum((getattr(event, "amount", 0) for event in stored), Decimal(0))


class ByHand(Floor):
    """The floor."""

    def open(self, ids: Sequence[str], deposits: int = 0) -> None:
        amounts = [Decimal(0), *[AMOUNT] * deposits]
        self.deposit([id for id in ids for _ in amounts], amounts * len(ids))


WRITERS: dict[str, Callable[[str], Writer]] = {
    "erstwhile": Ours,
    "library": Library,
    "library at its best": partial(Library, best=True),
    "floor": ByHand,
}
_names = count()


def _fresh(number: int) -> list[str]:
    return [f"{next(_names):09}" for _ in range(number)]


def _random(number: int) -> list[str]:
    return [str(uuid4()) for _ in range(number)]


def _commands(writer: Writer, number: int) -> Sample:
    # Streams stay short, or the library's default would be measured on its replay.
    ids = _fresh(max(1, number // 20))
    writer.open(ids)
    for id in ids:
        writer.deposit([id])
    sample = each([[id] for id in ids] * 20, writer.deposit)
    check({writer.balance(id) for id in ids}, {21 * AMOUNT})
    return sample


def command(make: Callable[[str], Writer], bench: Bench) -> Round:
    """One durable command on a warm record."""
    return partial(_commands, bench.enter_context(closing(make(bench.url()))), bench.n(600))


def bulk(records: int, make: Callable[[str], Writer], bench: Bench) -> Round:
    """Transactions of 1,000 events, over some warm records."""
    writer, transactions = bench.enter_context(closing(make(bench.url()))), bench.n(8, least=1)

    def one() -> Sample:
        ids = _fresh(records)
        writer.open(ids)
        writer.deposit(ids)
        batch = ids * (1000 // records)
        sample = rate(
            1000 * transactions, lambda: [writer.deposit(batch) for _ in range(transactions)]
        )
        expected = AMOUNT * (1 + transactions * 1000 // records)
        check({writer.balance(id) for id in ids[:: records // 10]}, {expected})
        return sample

    return one


def bulk_new(ids: Callable[[int], list[str]], make: Callable[[str], Writer], bench: Bench) -> Round:
    """Transactions of 1,000 events, which create 100 records."""
    writer = bench.enter_context(closing(make(bench.url())))

    def one() -> Sample:
        groups = [ids(100) for _ in range(bench.n(8, least=1))]
        sample = rate(1000 * len(groups), lambda: [writer.open(ids, 9) for ids in groups])
        check({writer.balance(ids[-1]) for ids in groups}, {9 * AMOUNT})
        return sample

    return one


def _write_from(
    name: str, url: str, prefix: str, number: int, start: Any, turn: Any
) -> tuple[float, float]:
    # One at a time, because the library's set-up of its tables is not safe in a race.
    with turn:
        writer = WRITERS[name](url)
        ids = [f"{prefix}-{n}" for n in range(max(1, number // 20))]
        writer.open(ids)
    with closing(writer):
        start.wait(30)
        began = time.monotonic()
        for id in ids * 20:
            writer.deposit([id])
        ended = time.monotonic()
        start.wait(30)
        check({writer.balance(id) for id in ids}, {20 * AMOUNT})
    return began, ended


def writers(name: str, bench: Bench) -> Round:
    """Four processes, each with its own records."""
    url, number, context = bench.url(), bench.n(600, least=20), multiprocessing.get_context("spawn")
    WRITERS[name](url).close()
    if "pool" not in bench.shared:
        manager = bench.enter_context(context.Manager())
        bench.shared["signals"] = manager.Barrier(4), manager.Lock()
        bench.shared["pool"] = bench.enter_context(ProcessPoolExecutor(4, context))

    def one() -> Sample:
        work = partial(bench.shared["pool"].submit, _write_from, name, url)
        spans = [f.result() for f in [work(p, number, *bench.shared["signals"]) for p in _fresh(4)]]
        return {"value": 4 * number / (max(end for _, end in spans) - min(spans)[0])}

    return one


def _versus(name: str, unit: str, set_up: Any, *target: float | None) -> Workload:
    return Workload(
        name,
        unit,
        {who: partial(set_up, make) for who, make in WRITERS.items()},
        [Ratio("erstwhile", "library at its best", target), Ratio("erstwhile", "floor")],
    )


WORKLOADS = [
    _versus("command", "commands/s", command, 1.5, 2),
    _versus("bulk", "events/s", partial(bulk, 100), 1.5, 2),
    _versus("bulk-new", "events/s", partial(bulk_new, _fresh), 1.5, 2),
    _versus("bulk-random", "events/s", partial(bulk_new, _random), 1.5, 2),
    _versus("bulk-wide", "events/s", partial(bulk, 1000), 1.5, 2),
    Workload(
        "writers",
        "commands/s",
        {name: partial(writers, name) for name in WRITERS},
        [Ratio("erstwhile", "library at its best", (1, 2)), Ratio("erstwhile", "floor")],
    ),
]
