"""The same domain in plain `eventsourcing`."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any
from uuid import UUID

from eventsourcing.application import Application
from eventsourcing.domain import Aggregate, event
from psycopg.conninfo import conninfo_to_dict

from benchmarks.harness import Bench
from benchmarks.ours import AMOUNT, batches

BEST = {
    "AGGREGATE_CACHE_MAXSIZE": "5000",
    "AGGREGATE_CACHE_FASTFORWARD": "n",
    "DEEPCOPY_FROM_AGGREGATE_CACHE": "n",
}


class Account(Aggregate):
    """Written as the library's tutorial does."""

    @event("Opened")
    def __init__(self, owner: str) -> None:
        self.owner, self.balance, self.state = owner, Decimal(0), "open"

    @event("Deposited")
    def deposit(self, amount: Decimal) -> None:
        self.balance += amount

    @event("Frozen")
    def freeze(self) -> None:
        self.state = "frozen"

    @event("Thawed")
    def thaw(self) -> None:
        self.state = "open"


def open_application(url: str, best: bool) -> Application:
    """An application on the same kind of store, which syncs every commit as ours does."""
    env = {"PERSISTENCE_MODULE": "eventsourcing.sqlite", "SQLITE_DBNAME": url}
    env["SQLITE_LOCK_TIMEOUT"] = "60"
    if url.startswith("postgres"):
        given = {"port": 5432, "password": "", **conninfo_to_dict(url)}
        env = {f"POSTGRES_{name.upper()}": str(value) for name, value in given.items()}
        env["POSTGRES_SCHEMA"] = env.pop("POSTGRES_OPTIONS").rpartition("=")[2]
        env["PERSISTENCE_MODULE"] = "eventsourcing.postgres"
    return Application(env=env | (BEST if best else {}))


def application(bench: Bench, best: bool = False) -> Application:
    """An application on an empty store."""
    app = open_application(bench.url(), best)
    bench.callback(app.close)
    return app


def fill(app: Application, records: int, events: int) -> list[UUID]:
    """As `ours.fill`."""
    ids = []
    for group in batches(range(records), 100):
        accounts = [Account("ada") for _ in group]
        for steps in batches(range(1, events), 1000 // len(group)) if events > 1 else [[]]:
            for account in accounts:
                for _ in steps:
                    account.deposit(AMOUNT)
            app.save(*accounts)
        ids += [account.id for account in accounts]
    return ids


def decoded(app: Application) -> Iterator[Any]:
    """Every event of the log, read and decoded."""
    start = 0
    while page := app.recorder.select_notifications(start + 1, 2000):
        yield from map(app.mapper.to_domain_event, page)
        start = page[-1].id
