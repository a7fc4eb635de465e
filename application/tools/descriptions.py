"""A lifecycle's rules, in the sentences that an agent reads."""

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import name_of
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.model.transition import Transition


def describe_listing(cls: type[Aggregate]) -> str:
    """The description of the tool that lists a type's records."""
    description = f"List {cls.__stored_name__} records by id."
    if states := ", ".join(cls.lifecycle.states):
        description += f" States: {states}."
    return description


def describe_firing(cls: type[Aggregate], event: type[Event]) -> str:
    """The description of the tool that fires an event."""
    sentences = [f"Fire {event.__stored_name__} on one {cls.__stored_name__}."]
    sentences += (event.__doc__ or "").split()
    for transition in cls.lifecycle.events[event]:
        sentences.append(_describe_transition(cls.lifecycle, transition))
        if transition.after is not None:
            sentences.append("A timer fires this by itself when it is due.")
    return " ".join(sentences)


def _describe_transition(lifecycle: Lifecycle, transition: Transition) -> str:
    if transition.creates:
        parts = ["Creates it"]
    elif transition.from_any:
        parts = ["From any live state"]
    else:
        parts = [f"From {' or '.join(transition.sources)}"]
    if isinstance(transition.to, str):
        parts += ["as" if transition.creates else "to", transition.to]
    if transition.guards:
        names = map(name_of, transition.guards)
        guards = (name.replace("<lambda>", "a guard agrees") for name in names)
        parts.append(f"if {' and '.join(guards)}")
    if roles := lifecycle.needs[transition]:
        parts.append(f"with the role {' or '.join(sorted(roles))}")
    return " ".join(parts) + "."
