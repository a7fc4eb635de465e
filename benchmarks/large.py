"""One record whose list grows long."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import count

from pydantic import BaseModel

from benchmarks.floor import Sql
from benchmarks.harness import Bench, Ratio, Round, Sample, Workload, check, each, seconds
from erstwhile import Aggregate, Engine, Event, Lifecycle, Transition


class Started(Event):
    """A basket was started."""


class Added(Event):
    """An item was put in."""

    sku: str
    quantity: int


class Item(BaseModel):
    """A line of a basket."""

    sku: str
    quantity: int


class Basket(Aggregate):
    """Its items are texts."""

    owner: str = ""
    items: list[str] = []  # noqa: RUF012 (pydantic copies it)
    lifecycle = Lifecycle(Transition(Started, to="open"), Transition(Added, source="open"))

    def apply(self, event: Event) -> None:
        if isinstance(event, Added):
            self.items.append(event.sku)


class Itemized(Aggregate):
    """Its items are models."""

    owner: str = ""
    items: list[Item] = []  # noqa: RUF012
    lifecycle = Basket.lifecycle

    def apply(self, event: Event) -> None:
        if isinstance(event, Added):
            self.items.append(Item(sku=event.sku, quantity=event.quantity))


def _snapshot_bytes(url: str) -> float:
    with closing(Sql(url)) as db:
        [(size,)] = db.run("SELECT sum(length(data)) FROM erstwhile_state_snapshots").fetchall()
    return float(size or 0)


def grown(cls: type[Basket | Itemized], items: int, bench: Bench) -> Round:
    """Lone commands on a record of so many items, its blame, and the size of its snapshots."""
    url, numbers = bench.url(), count()
    engine = bench.enter_context(Engine(url, [cls]))

    def event() -> Added:
        return Added(sku=f"article-{next(numbers):08}-of-the-spring-catalogue", quantity=1)

    engine.fire(cls, "b", Started())
    engine.fire_many(cls, [("b", event()) for _ in range(bench.n(items))])
    snapshots = _snapshot_bytes(url)
    fire: Callable[[Added], object] = partial(engine.fire, cls, "b")

    def one() -> Sample:
        sample = each([event() for _ in range(bench.n(20))], fire)
        blamed = {}
        blame = seconds(lambda: blamed.update(engine.blame(cls, "b")))
        check(blamed["items"].version, engine.get(cls, "b").version)
        check(blamed["owner"].version, 1)
        return sample | {"blame_ms": 1000 * blame, "snapshots_mb": snapshots / 1e6}

    return one


WORKLOADS = [
    Workload(
        name,
        "commands/s",
        {"10,000 items": partial(grown, cls, 10_000), "100 items": partial(grown, cls, 100)},
        [Ratio("10,000 items", "100 items")],
        most_rounds=3,
    )
    for name, cls in (("large-record", Basket), ("large-record-models", Itemized))
]
