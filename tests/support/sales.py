"""A type with each kind of field that a query can name, and a few records of it."""

from datetime import UTC, datetime
from decimal import Decimal

from pydantic import BaseModel

from erstwhile import Aggregate, Event, Lifecycle, Transition


class Address(BaseModel):
    city: str | None = None


class Made(Event):
    customer: str = ""
    total: Decimal = Decimal(0)
    tags: list[str] = []
    address: Address = Address()


class Closed(Event): ...


class Sale(Aggregate, scoped="optional", indexed=["total"]):
    customer: str = ""
    total: Decimal = Decimal(0)
    tags: list[str] = []
    address: Address = Address()

    lifecycle = Lifecycle(
        Transition(Made, to="open"), Transition(Closed, source="open", to="closed")
    )

    def apply(self, event):
        if isinstance(event, Made):
            self.customer, self.total = event.customer, event.total
            self.tags, self.address = event.tags, event.address


TYPES = [Sale]
FEBRUARY_15 = "2024-02-15T00:00:00Z"


def sell(engine, clock):
    """The store learns in March of the sale "d", which was made in January."""
    clock.now = datetime(2024, 1, 10, tzinfo=UTC)
    engine.fire(Sale, "a", Made(customer="Ann", total="0.10", tags=["x", "y"]))
    clock.now = datetime(2024, 1, 31, 23, 30, tzinfo=UTC)
    engine.fire(Sale, "b", Made(customer="Bo, Ltd", total="30", address=Address(city="Oslo")))
    clock.now = datetime(2024, 3, 1, tzinfo=UTC)
    engine.fire(Sale, "c", Made(customer="Ann", total="0.20", tags=["y"]))
    engine.fire(Sale, "a", Closed())
    engine.fire(Sale, "d", Made(customer="Cy", total="7"), at=datetime(2024, 1, 20, tzinfo=UTC))
