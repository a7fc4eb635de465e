"""Guests, whose personal data is erased all the time. The regulars are always there."""

from typing import Annotated

from pydantic import BaseModel

from erstwhile import Aggregate, Event, Lifecycle, Personal, Projection, Transition, snapshots

REGULARS = [f"regular-{n}" for n in range(4)]
TENANT = "inn"
PARTY = 2
Secret = Annotated[str, Personal("erased")]


def guest_types(version):
    """The type, its event and its projections. The oldest version does not mark `phone`."""
    weight = version.weight

    class Signed(Event):
        email: Secret
        phone: Secret if version.is_newer else str
        party: int

    class Guest(Aggregate, scoped="optional"):
        kind: str = ""
        contact: str = ""
        score: int = 0

        lifecycle = Lifecycle(
            Transition(Signed, to="known"),
            Transition(Signed, source="known"),
            indexes={"kind": lambda it: it.kind, "contact": lambda it: it.contact},
            snapshots=[snapshots.Count(3)],
        )

        def apply(self, event):
            self.kind, self.score = self.id.partition("-")[0], weight
            self.contact = f"{event.email} {event.phone}"

    class Entry(BaseModel):
        kind: str
        contact: str
        host: str
        score: int

    class GuestBook(Projection[Entry]):
        name, row, types, needs_state = "guest_book", Entry, (Guest,), True

        def keys(self, record):
            return [record.id]

        def fold(self, key, row, record):
            guest = record.aggregate
            host = record.actor or ""
            return Entry(kind=guest.kind, contact=guest.contact, host=host, score=weight)

    class InlineGuestBook(GuestBook):
        name, inline = "inline_guest_book", True

    return Guest, Signed, GuestBook, InlineGuestBook


def secret_of(op):
    """What one erasure is to remove. Its reason is the op, which does not contain this."""
    return f"<secret {op}>"
