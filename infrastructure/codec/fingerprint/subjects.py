"""What feeds a type's derived rows, and what feeds a projection's."""

from collections.abc import Mapping
from inspect import getattr_static
from typing import Any

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.infrastructure.codec.fingerprint.description import Description
from erstwhile.infrastructure.codec.fingerprint.digests import digest
from erstwhile.infrastructure.codec.fingerprint.state import Call


def of_type(cls: type[Aggregate]) -> str:
    """For current state, snapshots, claims, indexes and timers.

    Guards, roles, effects and targets are not in it: the log holds what they decided.
    """
    if _is_built_in(cls):
        return digest(cls.__stored_name__, cls.__revision__)
    lifecycle = cls.lifecycle
    functions = [*lifecycle.lookups.values(), *(timed.after for timed in lifecycle.timed)]
    entry_points = [_method(cls, "apply"), *map(Call, functions)]
    description = Description([cls, *lifecycle.events], entry_points)
    lookups = [
        (name, name in lifecycle.claims, description.of(function))
        for name, function in sorted(lifecycle.lookups.items())
    ]
    state, timers = _state(description, cls), _timers(description, lifecycle)
    return digest(state, lookups, timers, _snapshots(cls), description.finish())


def of_projection(projection: Any, types: Mapping[str, type[Aggregate]]) -> str:
    """For the rows of a `Projection`, whose `types` are given by their names in the store."""
    events = [event for cls in types.values() for event in cls.lifecycle.events]
    entry_points = [_method(projection, "keys"), _method(projection, "fold")]
    if projection.needs_state:
        entry_points += [_method(cls, "apply") for cls in types.values()]
    roots = [type(projection), projection.row, *types.values(), *events]
    description = Description(roots, entry_points)
    description.names.read.update(["keys", "fold"])
    read = _state if projection.needs_state else _log
    sources = [
        (name, bool(cls.__scoped__), read(description, cls)) for name, cls in sorted(types.items())
    ]
    indexes = [(each,) if isinstance(each, str) else tuple(each) for each in projection.indexes]
    return digest(
        projection.version,
        bool(projection.needs_state),
        description.of(projection),
        description.of(projection.row),
        list(projection.row.model_fields),  # the order of the columns
        sorted(indexes),
        sources,
        description.finish(),
    )


def _method(receiver: object, name: str) -> Call:
    return Call(getattr_static(receiver, name), receiver)


def _is_built_in(cls: type[Aggregate]) -> bool:
    """One of these goes by its revision alone, so that tidying it rebuilds no store."""
    return cls.__module__.startswith("erstwhile.domain.")


def _log(description: Description, cls: type[Aggregate]) -> object:
    """How a type's events are read."""
    if _is_built_in(cls):
        return cls.__revision__
    events = sorted(cls.lifecycle.events, key=_stored_name)
    return [description.of(event) for event in events], sorted(cls.lifecycle.aliases.items())


def _state(description: Description, cls: type[Aggregate]) -> object:
    """How a type's events are read and applied."""
    if _is_built_in(cls):
        return cls.__revision__
    description.names.read.add("apply")
    # Built-in code goes by its name, so a subclass of a built-in type takes that one's revision.
    inherited = _built_in_revisions(cls)
    return description.of(cls), cls.__revision__, inherited, _log(description, cls)


def _built_in_revisions(cls: type[Aggregate]) -> list[int]:
    bases = [base for base in cls.__mro__ if issubclass(base, Aggregate) and base is not Aggregate]
    return [base.__revision__ for base in bases if _is_built_in(base)]


def _timers(description: Description, lifecycle: Lifecycle) -> object:
    return [
        (
            timed.name,
            ("not", sorted(lifecycle.terminal)) if timed.from_any else sorted(timed.sources),
            description.of(timed.after),
            description.of(timed.every),
        )
        for timed in sorted(lifecycle.timed, key=lambda timed: (timed.name, sorted(timed.sources)))
    ]


def _snapshots(cls: type[Aggregate]) -> object:
    policy = cls.lifecycle.snapshots
    at_states = sorted(cls.lifecycle.terminal) if policy.terminal else []
    return policy.every, policy.events, policy.micros, policy.spares_large, at_states


def _stored_name(event: type[Event]) -> str:
    return event.__stored_name__
