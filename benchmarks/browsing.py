"""Every page of the console on a million events, each asked for with nothing cached."""

import random
from datetime import UTC, timedelta
from decimal import Decimal
from functools import partial

from benchmarks.harness import Bench, Round, Sample, Workload, check, seconds
from benchmarks.ours import START, batches
from erstwhile import Aggregate, Engine, Event, Lifecycle, Transition
from erstwhile.console import ALL_TENANTS
from erstwhile.console.grants import scope_of
from erstwhile.console.site import Site
from erstwhile.testing import Clock

PAGES = {
    "overview": ("", {}),
    "chart": ("chart.svg", {}),
    "records": ("type", {}),
    "searched": ("type", {"q": "77", "sort": "-total"}),
    "past": ("type", {"at": "2024-02-01"}),
    "summary": ("summary", {"by": "customer", "of": "total"}),
    "times": ("times", {}),
    "changes": ("changes", {"from": "2024-02-01", "to": "2024-02-08"}),
    "path": ("moved", {"from": "held", "to": "packing"}),
    "record": ("record", {"id": "p1"}),
    "stuck": ("stuck", {}),
    "log": ("log", {}),
    "runs": ("runs", {}),
    "store": ("store", {}),
}


class Ordered(Event):
    """A parcel was ordered."""

    customer: str
    total: Decimal


class Advanced(Event):
    """It went on to its next state."""


class Held(Event):
    """It was put aside."""


class Parcel(Aggregate):
    """Each of its events changes its state, which is the worst case for these pages."""

    customer: str = ""
    total: Decimal = Decimal(0)
    lifecycle = Lifecycle(
        Transition(Ordered, to="ordered"),
        Transition(Advanced, source=["ordered", "held"], to="packing"),
        Transition(Held, source="packing", to="held"),
        Transition(Advanced, source="packing", to="shipped"),
        Transition(Advanced, source="shipped", to="delivered"),
        terminal=["delivered"],
    )

    def apply(self, event: Event) -> None:
        if isinstance(event, Ordered):
            self.customer, self.total = event.customer, event.total


def fill(engine: Engine, clock: Clock, records: int) -> None:
    """Ten events each. A few parcels stop on the way."""
    chance = random.Random(1)
    for batch in batches(range(records), 500):
        orders = [Ordered(customer=f"c{n % 900}", total=Decimal(n % 997)) for n in batch]
        ids = [f"p{n}" for n in batch]
        engine.fire_many(Parcel, zip(ids, orders, strict=True))
        for event in [Advanced(), *[Held(), Advanced()] * 3, Advanced(), Advanced()]:
            clock.advance(timedelta(hours=chance.random() * 2))
            engine.fire_many(Parcel, [(id, event) for id in ids])
            ids = ids[:-1]


def visit(engine: Engine) -> Sample:
    """The slowest page, and each one's milliseconds."""
    scope, times = scope_of(ALL_TENANTS), {}
    for name, (path, query) in PAGES.items():
        site = Site(engine, UTC)
        site.respond("run", {}, scope)  # This compiles the templates that all pages share.
        reply = partial(site.respond, path, {"type": "parcel", **query}, scope)
        times[f"{name}_ms"] = 1000 * seconds(lambda reply=reply: check(reply().status, 200))
    return {"value": max(times.values()), **times}


def console(bench: Bench) -> Round:
    """Filled once."""
    clock = Clock(START)
    engine = bench.engine(Parcel, clock=clock)
    fill(engine, clock, bench.n(100_000, least=20))
    if bench.postgres:
        engine.internals.store.write(
            "VACUUM ANALYZE erstwhile_events"
        )  # as autovacuum would have by now
    return partial(visit, engine)


WORKLOADS = [Workload("console", "ms for the slowest page", {"erstwhile": console}, most_rounds=3)]
