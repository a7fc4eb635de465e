"""The event that records a row from another system as it stood."""

from functools import lru_cache
from typing import Any

from erstwhile.domain.model.events import Event
from erstwhile.domain.model.transition import Transition


class Adopted(Event, name="erstwhile.adopted"):
    """A record was taken over in this state. `fields` are JSON data, and replace all it had."""

    state: str
    fields: dict[str, Any]


@lru_cache(maxsize=256)
def transition_to(state: str) -> Transition:
    """An adoption belongs to no lifecycle, and may lead to any of its states."""
    return Transition(Adopted, to=state)
