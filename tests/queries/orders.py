"""A type with a field of every kind, with and without indexes."""

from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID

from pydantic import BaseModel

from erstwhile import Aggregate, Event, Lifecycle, Transition

START = datetime(2025, 3, 28, 12, tzinfo=UTC)


class Size(Enum):
    SMALL = "small"
    LARGE = "large"


class Address(BaseModel):
    city: str = ""
    floor: int | None = None


class Fields(BaseModel):
    customer: str = ""
    note: str | None = None
    total: Decimal = Decimal(0)
    discount: Decimal | None = None
    items: int = 0
    weight: float | None = None
    paid: bool = False
    size: Size = Size.SMALL
    due: datetime | None = None
    day: date | None = None
    slot: time | None = None
    wait: timedelta | None = None
    token: UUID | None = None
    address: Address | None = None
    tags: list[str] = []
    prices: list[Decimal] = []
    extras: dict[str, str] = {}


class Changed(Event):
    """Sets the fields that it names."""

    names: list[str]
    fields: Fields


class Placed(Changed): ...


class Shipped(Event): ...


class Returned(Event): ...


def placed(**fields: Any):
    return Placed(names=list(fields), fields=Fields(**fields))


def changed(**fields: Any):
    return Changed(names=list(fields), fields=Fields(**fields))


class Order(Aggregate, Fields, scoped="optional"):
    lifecycle = Lifecycle(
        Transition(Placed, to="open"),
        Transition(Changed, source=["open", "shipped"]),
        Transition(Shipped, source="open", to="shipped"),
        Transition(Returned, source="shipped", to="open"),
        indexes={"initial": lambda order: order.customer[:1]},
    )

    def apply(self, event):
        for name in getattr(event, "names", ()):
            setattr(self, name, getattr(event.fields, name))


class IndexedOrder(
    Order,
    name="order",
    indexed=[
        "customer",
        "total",
        ("customer", "total"),
        "discount",
        "address.city",
        ("state", "items"),
        "created_at",
    ],
):
    pass


def place(engine, cls, orders):
    """Orders by id, each with its fields, in one transaction."""
    with engine.transaction():
        for id, fields in orders.items():
            engine.fire(cls, id, placed(**fields))


def ids(records):
    return [record.id for record in records]
