"""The benchmark's domain in Erstwhile, through the public API."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import islice

from erstwhile import Aggregate, Engine, Event, Lifecycle, Transition

AMOUNT = Decimal("1.25")
START = datetime(2024, 1, 1, tzinfo=UTC)


class Opened(Event):
    """An account was opened."""

    owner: str


class Deposited(Event):
    """Money came in."""

    amount: Decimal


class Frozen(Event):
    """It was put on hold."""


class Thawed(Event):
    """The hold was lifted."""


TRANSITIONS = [
    Transition(Opened, to="open"),
    Transition(Deposited, source="open"),
    Transition(Frozen, source="open", to="frozen"),
    Transition(Thawed, source="frozen", to="open"),
]


class Account(Aggregate):
    """With the default snapshots."""

    owner: str = ""
    balance: Decimal = Decimal(0)
    lifecycle = Lifecycle(*TRANSITIONS)

    def apply(self, event: Event) -> None:
        match event:
            case Opened():
                self.owner = event.owner
            case Deposited():
                self.balance += event.amount


def with_snapshots(*strategies: object) -> type[Account]:
    """An account with other snapshot strategies."""

    class Other(Account, name="account"):
        lifecycle = Lifecycle(*TRANSITIONS, snapshots=strategies)

    return Other


def minute(number: int) -> datetime:
    """The time of a record's nth event."""
    return START + timedelta(minutes=number)


def batches(items: Iterable, size: int = 1000) -> Iterator[list]:
    """`items`, `size` at a time."""
    items = iter(items)
    while batch := list(islice(items, size)):
        yield batch


def story(records: int, events: int) -> Iterator[tuple[int, int]]:
    """(record, step) for each event, with a hundred records under way at a time."""
    for first in range(0, records, 100):
        for step in range(events):
            yield from ((n, step) for n in range(first, min(first + 100, records)))


def fill(engine: Engine, records: int, events: int, cls: type[Account] = Account) -> None:
    """Accounts that are opened and then take deposits."""
    for batch in batches(story(records, events)):
        with engine.transaction():
            for n, step in batch:
                event = Deposited(amount=AMOUNT) if step else Opened(owner="ada")
                engine.fire(cls, f"a{n}", event, at=minute(step))
