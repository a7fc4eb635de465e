"""The built-in type `case`: a status history that needs no code."""

from pydantic import Field

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import ANY, Lifecycle, Transition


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


class FinalStatesNamed(Event, name="erstwhile.final_states_named"):
    """A case in one of these states is over. They replace any that were named before."""

    states: list[str]


class Endings(Aggregate, name="erstwhile.endings", scoped="optional"):
    """A tenant's final states of cases. Unlike a terminal state, a case may leave one again."""

    states: list[str] = Field(default_factory=list)

    lifecycle = Lifecycle(
        Transition(FinalStatesNamed, to="named"), Transition(FinalStatesNamed, source="named")
    )

    def apply(self, event: Event) -> None:
        if isinstance(event, FinalStatesNamed):
            self.states = event.states
