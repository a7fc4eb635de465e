"""The deferred effects. Each leaves a receipt in the log, to show that it ran."""

from erstwhile import Aggregate, Event, Lifecycle, Transition, current
from tests.soak import event_names


class Issued(Event):
    stamps: list[str] = []


class Receipt(Aggregate, scoped="optional"):
    """It belongs to the scope in which its effect ran."""

    lifecycle = Lifecycle(Transition(Issued, to="issued"))


def issue_receipt(_, record, stamps=()):
    id = f"effect of {event_names.of_record(record)}"
    current().fire(Receipt, id, Issued(stamps=stamps), key=record.delivery_id)


def send_notice(_, record):
    """Only the newer versions have this one."""
    id = f"notice of {event_names.of_record(record)}"
    current().fire(Receipt, id, Issued(), key=record.delivery_id)
