"""An operator's decision that a projection is to pass over one event."""

from datetime import datetime

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event, Stamp
from erstwhile.domain.model.lifecycle import Lifecycle, Transition


class EventSkipped(Event, name="skipped"):
    """One version of a projection is not to get the event at a position."""

    projection: str
    projection_version: int
    position: int
    reason: str
    error: str


class Skip(Aggregate, name="erstwhile.skip", scoped="optional"):
    """It lies in the skipped event's scope, so that an export of that tenant has it too."""

    projection: str = ""
    projection_version: int = 0
    position: int = 0
    reason: str = ""
    error: str = ""
    actor: str | None = None
    at: datetime | None = None

    lifecycle = Lifecycle(Transition(EventSkipped, to="skipped"), snapshots=[])

    def apply(self, event: Event, stamp: Stamp) -> None:
        for name, value in event:
            setattr(self, name, value)
        self.actor, self.at = stamp.actor and str(stamp.actor), stamp.at
