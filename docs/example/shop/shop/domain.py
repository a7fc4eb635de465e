"""An order's life."""

from decimal import Decimal

from erstwhile import Aggregate, Event, Lifecycle, Transition


class Placed(Event):
    customer: str
    total: Decimal


class Shipped(Event): ...


class Order(Aggregate, indexed=["customer", "total"]):
    customer: str = ""
    total: Decimal = Decimal(0)
    lifecycle = Lifecycle(
        Transition(Placed, to="placed"),
        Transition(Shipped, source="placed", to="shipped"),
        terminal=["shipped"],
    )

    def apply(self, event: Event) -> None:
        if isinstance(event, Placed):
            self.customer, self.total = event.customer, event.total


TYPES = [Order]
