"""A lifecycle's rules, in the sentences that an agent reads."""

from typing import Any

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import name_of
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.fields import TIMES
from erstwhile.domain.model.lifecycle import Lifecycle, Transition
from erstwhile.infrastructure.codec.codec import Codec


def describe_listing(codec: Codec[Any]) -> str:
    """The description of the tool that lists a type's records."""
    purpose = f"List {codec.name} records, now or as they were, by id or in a given order."
    return f"{purpose} {_describe_names(codec)}"


def describe_counting(codec: Codec[Any]) -> str:
    """The description of the tool that counts a type's records."""
    return f"Count {codec.name} records, now or as they were. {_describe_names(codec)}"


def describe_summarizing(codec: Codec[Any]) -> str:
    """The description of the tool that groups a type's records."""
    purpose = f"Group {codec.name} records, now or as they were, with a count and totals for each."
    return f"{purpose} {_describe_names(codec)}"


def _describe_names(codec: Codec[Any]) -> str:
    """The states and the fields that a query can name."""
    names = ["id", "state", "version", *TIMES]
    for name, stored in codec.columns.fields.items():
        if stored.field.shape != "opaque":
            names.append(f"{name}.KEY" if stored.field.shape == "mapping" else name)
    names += codec.columns.keys
    fields = f"Fields: {', '.join(dict.fromkeys(names))}, and any custom fields."
    states = ", ".join(codec.lifecycle.states)
    return f"States: {states}. {fields}" if states else fields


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
