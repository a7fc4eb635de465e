"""Commands and bulk writes."""

from collections.abc import Callable, Sequence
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
from erstwhile import Engine, Event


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
        events = []
        for id in ids:
            events.append((id, Opened(owner="ada")))
            events += [(id, Deposited(amount=AMOUNT)) for _ in range(deposits)]
        self._fire_all(events)

    def deposit(self, ids: Sequence[str]) -> None:
        if len(ids) == 1:
            self.engine.fire(Account, ids[0], Deposited(amount=AMOUNT))
        else:
            self._fire_all([(id, Deposited(amount=AMOUNT)) for id in ids])

    def _fire_all(self, events: list[tuple[str, Event]]) -> None:
        if hasattr(self.engine, "fire_many"):
            return self.engine.fire_many(Account, events)
        with self.engine.transaction():  # `benchmarks.compare` also runs earlier releases.
            for id, event in events:
                self.engine.fire(Account, id, event)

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


def orm_command(bench: Bench) -> Round:
    """The same in Django, with a row of history."""
    from benchmarks import orm  # Only this contender needs Django.

    return partial(_commands, orm.Accounts(orm.database(bench)), bench.n(600))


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


def _versus(name: str, unit: str, set_up: Any, *target: float | None) -> Workload:
    return Workload(
        name,
        unit,
        {who: partial(set_up, make) for who, make in WRITERS.items()},
        [Ratio("erstwhile", "library at its best", target), Ratio("erstwhile", "floor")],
    )


WORKLOADS = [
    Workload(
        "command",
        "commands/s",
        {who: partial(command, make) for who, make in WRITERS.items()} | {"django": orm_command},
        [
            Ratio("erstwhile", "library at its best", (1.5, 2)),
            Ratio("erstwhile", "floor", (0.85, 0.7)),
            Ratio("erstwhile", "django"),
        ],
    ),
    _versus("bulk", "events/s", partial(bulk, 100), 2.5, 2.5),
    _versus("bulk-new", "events/s", partial(bulk_new, _fresh), 2.5, 2.5),
    _versus("bulk-random", "events/s", partial(bulk_new, _random), 2.5, 2.5),
    _versus("bulk-wide", "events/s", partial(bulk, 1000), 1.5, 2),
]
