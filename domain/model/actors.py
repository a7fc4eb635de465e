"""Who acts: a person, an automated agent, or the system itself."""

from enum import Enum
from typing import Final, Literal

from erstwhile.domain.model.text import Id, checked_id


class Agent(str):
    """An automated actor. It holds roles under its id like anyone, and history tells it apart."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"Agent({str(self)!r})"


class System(Enum):
    """The type of `SYSTEM`, which is no string, so that no id can equal it."""

    SYSTEM = "system"

    def __repr__(self) -> str:
        return "SYSTEM"

    __str__ = __repr__


SYSTEM: Final = System.SYSTEM
Actor = str | System
AnyActor = Id | System
"""What a caller may give as an actor."""
ActorKind = Literal["agent", "system", "hidden"] | None
"""Goes beside an actor wherever one is sent, since JSON has only the name. A person has None."""


def checked_actor(actor: object) -> Actor:
    """An actor that can be stored."""
    if actor is SYSTEM:
        return SYSTEM
    id = checked_id("an actor", actor)
    return Agent(id) if isinstance(actor, Agent) else id


def kind_of(actor: Actor | None) -> ActorKind:
    """ "system", "agent", or None for a person."""
    return "system" if actor is SYSTEM else "agent" if isinstance(actor, Agent) else None


def actor_of(id: str | None, kind: str | None) -> Actor | None:
    """An actor from its stored id and kind."""
    return SYSTEM if kind == "system" else Agent(id) if kind == "agent" else id
