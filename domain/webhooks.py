"""A webhook subscription. Its secret is kept outside the log."""

from collections.abc import Collection

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle, Transition


class Subscribed(Event):
    """A URL is to receive some events of one type, or with none named, all of them."""

    url: str
    type: str
    events: tuple[str, ...]
    shared: bool  # whether the type is, so that every tenant sees its events


class Rotated(Event):
    """It was given a new secret."""


class Unsubscribed(Event):
    """It is to receive no more."""


class Webhook(Aggregate, name="erstwhile.webhook", scoped="optional"):
    """Where to send which events."""

    url: str = ""
    type: str = ""
    events: tuple[str, ...] = ()
    shared: bool = False

    lifecycle = Lifecycle(
        Transition(Subscribed, to="active"),
        Transition(Rotated, source="active"),
        Transition(Unsubscribed, source="active", to="removed"),
        terminal=["removed"],
        snapshots=[],
        indexes={"watches": lambda hook: hook.type if hook.state == "active" else None},
    )

    def apply(self, event: Event) -> None:
        if isinstance(event, Subscribed):
            self.url, self.type, self.events = event.url, event.type, event.events
            self.shared = event.shared


def is_called(event: type[Event], names: Collection[str]) -> bool:
    """Whether an event is one of `names`, under any name that it has had."""
    return any(name in names for name in (event.__stored_name__, *event.__aliases__))
