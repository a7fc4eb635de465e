"""What the log keeps of an act."""

from pydantic import BaseModel

from erstwhile.domain.cards.card import Kind
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.model.transition import Transition


class Taken(BaseModel):
    """One action, with what `Action` says of it."""

    card: str
    version: int
    action: Kind
    changed: bool
    automatic: bool
    carried: bool = False
    life: int | None = None  # where it puts its card in another life: that life's first version
    parent: int | None = None  # its place among the same commit's actions
    # Only where they differ from the act's own.
    skip: list[str] | None = None
    request: list[str] | None = None


class ActionsTaken(Event):
    """The actions of one commit, in the order of their stages."""

    actions: list[Taken]
    skip: list[str]
    request: list[str]


class ActRecord(Aggregate, name="erstwhile.act", scoped="optional"):
    """An act has one event, and one more for each save that follows its commit."""

    lifecycle = Lifecycle(
        Transition(ActionsTaken, to="done"), Transition(ActionsTaken, source="done"), snapshots=[]
    )
