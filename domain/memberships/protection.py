"""The roles of a target that may never lose their last holder."""

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.model.transition import Transition


class Protected(Event):
    """These roles may never lose their last holder."""

    roles: tuple[str, ...]


class Protection(Aggregate, name="erstwhile.protection", scoped="optional"):
    """A target's protected roles. Its id is the target's key."""

    roles: tuple[str, ...] = ()

    lifecycle = Lifecycle(Transition(Protected, to="set"), Transition(Protected, source="set"))

    def apply(self, event: Event) -> None:
        if isinstance(event, Protected):
            self.roles = event.roles
