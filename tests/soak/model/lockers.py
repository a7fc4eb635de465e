"""Lockers, which belong to tenants. Every tenant has the same ids and the same labels.

Each event is stamped with the tenant that wrote it. Whatever is made of events gathers their
stamps, so any answer shows by itself whether it has something of another tenant's.
"""

from typing import NamedTuple

from pydantic import BaseModel

from erstwhile import Aggregate, Event, Lifecycle, Projection, Transition, current
from tests.soak.model.receipts import issue_receipt

TENANTS = ["acme", "globex"]
# Each locker's id, and the workspace that it is created in.
LOCKERS = {"hall-0": None, "hall-1": None, "north-0": "north", "south-0": "south"}
# The lockers of one tenant compete for these.
SHARED_LABELS = ["red", "green"]
# The key of the row that gathers from all of a tenant's lockers.
OVERALL = "overall"


class Scope(NamedTuple):
    tenant: str
    workspace: str | None

    def sees(self, workspace):
        return self.workspace is None or workspace in (None, self.workspace)

    def lockers(self):
        return [id for id, workspace in LOCKERS.items() if self.sees(workspace)]


SCOPES = [Scope(tenant, workspace) for tenant in TENANTS for workspace in (None, "north")]


def own_labels(id):
    """No locker with another id ever takes one of these."""
    return [f"{id} front", f"{id} back"]


ALL_LABELS = [*SHARED_LABELS, *(label for id in LOCKERS for label in own_labels(id))]


def stamped(stamps, stamp):
    return " ".join(sorted({*stamps.split(), stamp}))


class Installed(Event):
    stamp: str
    label: str


class Labelled(Event):
    stamp: str
    label: str


def inspect(locker, record):
    """Its receipt shows the scope that it ran in, the locker it was given and the one it read."""
    read = current().get(type(locker), locker.id)
    issue_receipt(locker, record, stamps=[record.event.stamp, locker.stamps, read.stamps])


def locker_type(version):
    weight = version.weight

    class Locker(Aggregate, scoped=True):
        stamps: str = ""
        label: str = ""
        score: int = 0

        lifecycle = Lifecycle(
            Transition(Installed, to="in_use"),
            Transition(Labelled, source="in_use", deferred=[inspect]),
            claims={"label": lambda locker: locker.label},
        )

        def apply(self, event):
            self.stamps = stamped(self.stamps, event.stamp)
            self.label = event.label
            self.score += weight

    return Locker


class Use(BaseModel):
    stamps: str = ""
    score: int = 0


def usage_projections(version, locker):
    weight = version.weight

    class Usage(Projection[Use]):
        name = "usage"
        row = Use
        types = [locker]

        def keys(self, record):
            return [record.id, OVERALL]

        def fold(self, key, row, record):
            row = row or Use()
            return Use(stamps=stamped(row.stamps, record.event.stamp), score=row.score + weight)

    class InlineUsage(Usage):
        name = "inline_usage"
        inline = True

    return Usage, InlineUsage
