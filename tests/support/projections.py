"""Projections that several tests share. Child processes import them from here too."""

import os
import time
from decimal import Decimal

from pydantic import BaseModel

from erstwhile import Projection, TimeInState
from tests.support.models import TYPES, Counter, Invoice, LineAdded, Order, Voided


class Sales(BaseModel):
    total: Decimal = Decimal(0)
    lines: int = 0


class Revenue(Projection[Sales]):
    name = "revenue"
    row = Sales
    types = [Invoice]
    indexes = ["total"]
    needs_state = True

    def keys(self, record):
        return [record.aggregate.customer] if isinstance(record.event, LineAdded | Voided) else []

    def fold(self, key, row, record):
        if isinstance(record.event, Voided):
            return None
        row = row or Sales()
        row.total += record.event.amount
        row.lines += 1
        return row


class InlineRevenue(Revenue):
    inline = True


class Orders(Revenue):
    name = "orders"
    types = [Order]


class Seen(BaseModel):
    positions: list[int] = []


class Trail(Projection[Seen]):
    """Shows a missed, repeated or reordered event."""

    name = "trail"
    row = Seen
    types = [Counter]

    def keys(self, record):
        return [str(record.position % 7)]

    def fold(self, key, row, record):
        # A test can hold the fold at one event for as long as a file exists.
        if record.event.n < 0 and (gate := record.metadata.get("gate")) and os.path.exists(gate):
            with open(f"{gate}.reached", "a") as reached:
                print(os.getpid(), file=reached)
            while os.path.exists(gate):
                time.sleep(0.01)
        return Seen(positions=[*(row.positions if row else []), record.position])


APP = [*TYPES, Revenue, Orders, Trail, TimeInState(Invoice)]


def counted(engine):
    """The position of every event that `Trail` should see."""
    return sorted(r.position for c in engine.find(Counter) for r in engine.history(Counter, c.id))


def trail(engine, **options):
    """Every position that the projection has seen, each row's checked for order."""
    rows = [item.row.positions for item in engine.projection(Trail).find(**options)]
    assert all(row == sorted(row) for row in rows)
    return sorted(position for row in rows for position in row)
