"""Types that several tests share. Child processes import them from here too."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

from erstwhile import ANY, Aggregate, Event, Lifecycle, Transition

T0 = datetime(2024, 1, 1, tzinfo=UTC)


def day(number):
    return T0 + timedelta(days=number)


class Drafted(Event):
    customer: str = "Acme"


class LineAdded(Event):
    amount: Decimal


class Sent(Event): ...


class Paid(Event): ...


class Voided(Event): ...


def has_lines(invoice, event):
    return invoice.total > 0 or "an invoice needs at least one line"


def is_positive(invoice, event):
    return event.amount > 0


class Invoice(Aggregate):
    customer: str = ""
    total: Decimal = Decimal(0)

    lifecycle = Lifecycle(
        Transition(Drafted, to="draft"),
        Transition(LineAdded, source="draft", guards=[is_positive]),
        Transition(Sent, source="draft", to="sent", guards=[has_lines]),
        Transition(Paid, source=["sent"], to="paid"),
        Transition(Voided, source=ANY, to="void"),
        terminal=["paid", "void"],
    )

    def apply(self, event):
        match event:
            case Drafted():
                self.customer = event.customer
            case LineAdded():
                self.total += event.amount


class Order(Invoice, scoped=True): ...


class Added(Event):
    n: int = 1


class Counter(Aggregate):
    total: int = 0

    lifecycle = Lifecycle(Transition(Added, to="open"), Transition(Added, source="open"))

    def apply(self, event):
        self.total += event.n


class Put(Event):
    value: Any = None
    items: list[int] = []


class Box(Aggregate):
    value: Any = None
    items: list[int] = []

    lifecycle = Lifecycle(Transition(Put, to="full"), Transition(Put, source=ANY))

    def apply(self, event):
        self.value, self.items = event.value, event.items


class Addressed(Event):
    email: str | None
    tags: list[str] = []


class User(Aggregate, scoped="optional"):
    email: str | None = None
    tags: list[str] = []

    lifecycle = Lifecycle(
        Transition(Addressed, to="active"),
        Transition(Addressed, source="active"),
        claims={"email": lambda user: user.email},
        indexes={"tag": lambda user: user.tags},
    )

    def apply(self, event):
        self.email, self.tags = event.email, event.tags


TYPES = [Invoice, Order, Counter, Box, User]


def sent_invoice(engine, id="a", amount=10, customer="Acme", cls=Invoice, **options):
    engine.fire(cls, id, Drafted(customer=customer), **options)
    engine.fire(cls, id, LineAdded(amount=amount), **options)
    return engine.fire(cls, id, Sent(), **options)
