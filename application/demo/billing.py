"""Invoices."""

from decimal import Decimal
from typing import Annotated

from erstwhile.domain.erasure.personal import Personal
from erstwhile.domain.model import snapshots
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle, Transition


class Drafted(Event):
    """An invoice was begun."""

    customer: Annotated[str, Personal("an erased customer")]


class LineAdded(Event):
    """Work was billed."""

    item: str
    amount: Decimal


class Sent(Event):
    """It went to the customer."""


class Paid(Event):
    """The money came."""


class Voided(Event):
    """It was withdrawn."""

    reason: str


def has_lines(invoice: "Invoice", event: Sent) -> bool | str:
    """An empty invoice is not sent."""
    return invoice.lines > 0 or "an invoice needs at least one line"


class Invoice(Aggregate):
    """A bill to one customer."""

    customer: str = ""
    lines: int = 0
    total: Decimal = Decimal(0)

    lifecycle = Lifecycle(
        Transition(Drafted, to="draft"),
        Transition(LineAdded, source="draft"),
        Transition(Sent, source="draft", to="sent", guards=[has_lines]),
        Transition(Paid, source="sent", to="paid"),
        Transition(Voided, source=["draft", "sent"], to="void", roles=["approver"]),
        terminal=["paid", "void"],
        creator="author",
        snapshots=[snapshots.Count(3), snapshots.Terminal()],
    )

    def apply(self, event: Event) -> None:
        match event:
            case Drafted():
                self.customer = event.customer
            case LineAdded():
                self.lines += 1
                self.total += event.amount
