"""The orders that the query workloads ask about, and their story in Erstwhile."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from random import Random
from typing import NamedTuple

from benchmarks.ours import START, batches
from erstwhile import Aggregate, Engine, Event, Lifecycle, Transition

ORDERS_PER_CUSTOMER = 100
YEAR = timedelta(days=365)


class Version(NamedTuple):
    """An order after one of its events."""

    number: int
    step: int
    customer: str
    total: Decimal
    items: int
    at: datetime

    @property
    def id(self) -> str:
        """The order's."""
        return f"o{self.number:07}"


def story(orders: int, events: int) -> Iterator[Version]:
    """Orders are placed through one year, and each gets a new total now and then in the next."""
    random = Random(0)
    customers = max(1, orders // ORDERS_PER_CUSTOMER)
    for step in range(events):
        for number in range(orders):
            share = number / orders
            years = 1 + (step - 1 + share) / (events - 1) if step else share
            total = Decimal(random.randrange(100, 1_000_000)).scaleb(-2)
            customer = f"c{number * 7919 % customers}"
            yield Version(number, step, customer, total, random.randrange(50), START + years * YEAR)


class Placed(Event):
    """A customer placed an order."""

    customer: str
    total: Decimal
    items: int


class Repriced(Event):
    """It got another total."""

    total: Decimal
    items: int


class Order(Aggregate):
    """With no indexes."""

    customer: str = ""
    total: Decimal = Decimal(0)
    items: int = 0
    lifecycle = Lifecycle(Transition(Placed, to="open"), Transition(Repriced, source="open"))

    def apply(self, event: Event) -> None:
        if isinstance(event, Placed):
            self.customer = event.customer
        self.total, self.items = event.total, event.items


class IndexedOrder(Order, name="order", indexed=["customer", "total", ("customer", "total")]):
    """With three."""


def fill(engine: Engine, cls: type[Order], versions: Iterator[Version]) -> None:
    """Tell the story to an engine."""
    for batch in batches(versions):
        with engine.transaction():
            for each in batch:
                fields = {"total": each.total, "items": each.items}
                event = (
                    Repriced(**fields) if each.step else Placed(customer=each.customer, **fields)
                )
                engine.fire(cls, each.id, event, at=each.at)
