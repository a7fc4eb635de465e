"""The built-in type `case`: a status history that needs no code."""

from pydantic import Field

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.model.transition import ANY, Transition


class ActivityRecorded(Event):
    """An activity took place, and set these attributes."""

    activity: str
    attributes: dict[str, str] = Field(default_factory=dict)


def _activity(case: "Case", event: ActivityRecorded) -> str:
    return event.activity


class Case(Aggregate, scoped="optional"):
    """A record whose state is its latest activity."""

    attributes: dict[str, str] = Field(default_factory=dict)

    lifecycle = Lifecycle(
        Transition(ActivityRecorded, to=_activity),
        Transition(ActivityRecorded, source=ANY, to=_activity),
    )

    def apply(self, event: Event) -> None:
        if isinstance(event, ActivityRecorded):
            self.attributes.update(event.attributes)
