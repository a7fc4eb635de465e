"""An application written for the first release, and a store in which no answer is empty."""

import sqlite3
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta

from erstwhile import (
    SYSTEM,
    Agent,
    Aggregate,
    Engine,
    Event,
    Lifecycle,
    Retries,
    TimeInState,
    Transition,
    Upload,
)

APP = f"{__name__}:app"
OPENED = datetime(2024, 1, 1, tzinfo=UTC)
NOW = datetime(2024, 2, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)


class Placed(Event):
    email: str = ""


class Filled(Event):
    items: int


class Shipped(Event): ...


class Cancelled(Event): ...


def has_items(order, event):
    return order.items > 0 or "it is empty"


def tell_the_carrier(order, record):
    raise OSError("the carrier is away")


class Order(Aggregate, scoped=True):
    email: str = ""
    items: int = 0

    lifecycle = Lifecycle(
        Transition(Placed, to="placed"),
        Transition(Filled, source="placed"),
        Transition(
            Shipped, source="placed", to="shipped", guards=[has_items], deferred=[tell_the_carrier]
        ),
        Transition(Cancelled, source="placed", to="cancelled", roles=["manager"]),
        terminal=["shipped", "cancelled"],
        claims={"email": lambda order: order.email or None},
    )

    def apply(self, event):
        match event:
            case Placed():
                self.email = event.email
            case Filled():
                self.items += event.items


TYPES = [Order, TimeInState(Order)]


def app(url, now=NOW):
    engine = Engine(
        url,
        TYPES,
        clock=lambda: now,
        retries=Retries(attempts=1),
        webhook_retries=Retries(attempts=1),
        webhook_networks=["127.0.0.1/32"],
    )
    engine.runs.policy("sync", queued_stale_after=HOUR, running_stale_after=HOUR)
    return engine


def stock(path):
    """Write the story to a new SQLite file, and return its path."""
    with app(path, OPENED) as engine, engine.scope("acme", "north"):
        engine.fire(Order, "empty", Placed(email="ada@example.com"), actor="ada")
        engine.fire(Order, "shipped", Placed(), actor=Agent("bot"))
        engine.fire(Order, "shipped", Filled(items=2), actor="kim")
        with app(path, OPENED + 48 * HOUR) as later, later.scope("acme", "north"):
            later.fire(Order, "shipped", Shipped(), actor="kim")

        engine.fields.define(Order, "note", "text", section="Main")
        engine.fields.define(Order, "scan", "file")
        engine.values.set(Order, "empty", {"note": "urgent", "scan": Upload(b"text", "a.txt")})

        team = engine.memberships.of(Order, "empty")
        team.add("kim", role="manager", actor=SYSTEM)
        team.invite("lee@example.com", role="viewer", expires_in=1000 * HOUR, actor=SYSTEM)

        engine.cards.create("Acme", content="A customer", actor="ada")

        with engine.runs.working(engine.runs.queue("import", actor="ada").id) as work:
            work.progress(processed=1)
            work.failure("row 7 is bad", code="row")
        engine.runs.fail(engine.runs.queue("export").id, "the queue lost it")
        # By NOW it is stale.
        engine.runs.queue("sync", identity={"account": 1})
        engine.work()
    return path


@contextmanager
def opened(folder):
    """An engine on a newly stocked store, in the story's scope."""
    with app(stock(folder / "shop.db")) as engine, engine.scope("acme", "north"):
        yield engine


def damage(path):
    """Give `verify` something to find. docs/format.md describes the table."""
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND name LIKE '%_present_%'"
        for (table,) in connection.execute(tables).fetchall():
            connection.execute(f"UPDATE {table} SET state = 'lost' WHERE id = 'empty'")
