"""A lifecycle: the states of a type, and the events that move between them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from enum import Enum
from inspect import iscoroutinefunction
from typing import Any, Final, TypeVar

from erstwhile.domain.errors import DefinitionError, InvalidInput
from erstwhile.domain.events import Event, Record
from erstwhile.domain.snapshots import Count, Policy, Strategy, Terminal
from erstwhile.domain.text import checked, fitted, stored_name

Guard = Callable[[Any, Any], bool | str]
Effect = Callable[[Any, Record], object]
Deadline = Callable[[Any], datetime | timedelta | None]
Lookup = Callable[[Any], str | Iterable[str] | None]
Keys = frozenset[tuple[str, str]]
F = TypeVar("F")


class Wildcard(Enum):
    """The type of `ANY`."""

    ANY = "any state"


ANY: Final = Wildcard.ANY


class Transition:
    """What an event does. With no `source` it creates the record; with no `to` the state stays.

    `effects` run in the event's transaction, and `deferred` ones later, in the worker, under their
    own names or those that a mapping gives. With `after`, the worker fires the event once the
    record has been in the state that long, or at the deadline that a function of it returns.
    """

    def __init__(
        self,
        event: type[Event],
        *,
        source: str | Sequence[str] | Wildcard | None = None,
        to: str | Callable[[Any, Any], str] | None = None,
        guards: Sequence[Guard] = (),
        effects: Sequence[Effect] = (),
        deferred: Sequence[Effect] | Mapping[str, Effect] = (),
        after: timedelta | Deadline | None = None,
    ) -> None:
        if not (isinstance(event, type) and issubclass(event, Event)) or event is Event:
            raise DefinitionError(f"a transition needs a subclass of Event, not {event!r}")
        self.event = event
        self.name = event.__stored_name__
        self.creates = source is None
        self.from_any = source is ANY
        self.sources = () if source is None or source is ANY else names("a state", source)
        self.to = to if to is None or callable(to) else names("a state", [to])[0]
        self.guards = functions("guards", guards)
        self.effects = functions("effects", effects)
        self.deferred = _named(deferred)
        self.after = after
        if after is not None:
            if not (callable(after) or (isinstance(after, timedelta) and after > timedelta(0))):
                raise DefinitionError(
                    f"after must be a positive timedelta or a function: {after!r}"
                )
            if self.creates or any(f.is_required() for f in event.model_fields.values()):
                raise DefinitionError(f"{self.name} is timed, so it needs a source and no data")
        if not (self.creates or self.from_any or self.sources):
            raise DefinitionError(f"{self.name} has an empty source; leave it out to create")
        if self.creates and to is None:
            raise DefinitionError(f"{self.name} has no source, so it creates and needs to=...")


class Lifecycle:
    """The transitions of a type, checked where they are declared.

    `claims` and `indexes` name functions from an aggregate to its look-up keys. No two
    records of a tenant may hold the same key of a claim.
    """

    def __init__(
        self,
        *transitions: Transition,
        terminal: Sequence[str] = (),
        snapshots: Sequence[Strategy] = (Count(100), Terminal()),
        claims: Mapping[str, Lookup] | None = None,
        indexes: Mapping[str, Lookup] | None = None,
    ) -> None:
        for transition in transitions:
            if not isinstance(transition, Transition):
                raise DefinitionError(f"a lifecycle takes transitions, not {transition!r}")
        self.transitions = transitions
        self.terminal = frozenset(names("a state", terminal))
        self.snapshots = Policy(snapshots)
        self.claims = frozenset(claims or ())
        self.lookups = _lookups(claims or {}, indexes or {})
        self.events: dict[type[Event], list[Transition]] = {}
        for transition in transitions:
            self.events.setdefault(transition.event, []).append(transition)
        self.timed = [t for t in transitions if t.after is not None]
        self.keyed = bool(self.lookups or self.timed)
        self.effectful = {t.event for t in transitions if t.effects or t.deferred}
        self.deferred = _named([pair for t in transitions for pair in t.deferred.items()])
        # A computed target can be any state, so `states` is then only those that are named.
        self.open_ended = any(callable(t.to) for t in transitions)
        named = [s for t in transitions for s in (*t.sources, t.to) if isinstance(s, str)]
        self.states = tuple(dict.fromkeys([*named, *sorted(self.terminal)]))
        self._check()
        # `transition`, worked out for the named states and for "", which is before creation.
        self.moves = {
            (event, state): self.transition(event, state or None)
            for event in self.events
            for state in ("", *self.states)
        }

    def sources(self, event: type[Event]) -> tuple[str, ...]:
        """The named states from which `event` fires."""
        live = [state for state in self.states if state not in self.terminal]
        return tuple(s for t in self.events[event] for s in (live if t.from_any else t.sources))

    def transition(self, event: type[Event], state: str | None) -> Transition | None:
        """The transition that `event` takes from `state`, where None is before creation."""
        for transition in self.events.get(event, ()):
            if state is None:
                if transition.creates:
                    return transition
            elif state in transition.sources or (
                transition.from_any and state not in self.terminal
            ):
                return transition
        return None

    def keys(self, aggregate: Any) -> Keys:
        """The (look-up, key) pairs under which `aggregate` is found."""
        pairs: set[tuple[str, str]] = set()
        for name, function in self.lookups.items():
            found = function(aggregate)
            if found is not None:
                for key in found if _is_many(found) else [found]:
                    if key != "":
                        pairs.add((name, lookup_key(name, key)))
        return frozenset(pairs)

    def _check(self) -> None:
        if not any(t.creates for t in self.transitions):
            raise DefinitionError("no event creates the record: give one transition no source")
        if len({event.__stored_name__ for event in self.events}) < len(self.events):
            raise DefinitionError("two events of this lifecycle have the same stored name")
        for index, transition in enumerate(self.transitions):
            if exits := self.terminal.intersection(transition.sources):
                raise DefinitionError(f"{transition.name} leaves the terminal state {min(exits)!r}")
            for other in self.transitions[:index]:
                if other.event is transition.event and _overlap(transition, other):
                    raise DefinitionError(
                        f"{transition.name} is ambiguous: two of its transitions share a source"
                    )
        if not self.open_ended and (lost := set(self.states) - self._reachable()):
            raise DefinitionError(f"unreachable states: {', '.join(map(repr, sorted(lost)))}")

    def _reachable(self) -> set[str]:
        reached: set[str] = set()
        frontier: list[str | None] = [None]
        while frontier:
            state = frontier.pop()
            for event in self.events:
                step = self.transition(event, state)
                if step and isinstance(step.to, str) and step.to not in reached:
                    reached.add(step.to)
                    frontier.append(step.to)
        return reached


def lookup_key(name: str, key: object) -> str:
    """A look-up key as it is stored."""
    return checked(f"a key of {name!r}", fitted(key) if isinstance(key, str) else key)


def names(what: str, given: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    try:
        return tuple(checked(what, name) for name in (given if _is_many(given) else [given]))
    except InvalidInput as error:
        raise DefinitionError(str(error)) from None


def functions(what: str, given: Iterable[F]) -> tuple[F, ...]:
    """A list of functions, as a tuple."""
    found = tuple(given) if _is_many(given) else None
    if found is None or not all(map(callable, found)):
        raise DefinitionError(f"{what} must be a list of functions, not {given!r}")
    if any(map(iscoroutinefunction, found)):
        raise DefinitionError(f"{what} must be plain functions: nothing would await an async one")
    return found


def _named(
    given: Iterable[Effect | tuple[str, Effect]] | Mapping[str, Effect],
) -> dict[str, Effect]:
    """Deferred effects by the names under which the outbox holds them."""
    named: dict[str, Effect] = {}
    items = given.items() if isinstance(given, Mapping) else given
    if not _is_many(given):
        raise DefinitionError(f"deferred must be a list of functions, not {given!r}")
    for item in items:
        name, function = item if isinstance(item, tuple) else (getattr(item, "__name__", ""), item)
        functions("deferred", [function])
        if (
            not name.replace(".", "_").isidentifier()
            or named.setdefault(name, function) != function
        ):
            raise DefinitionError(
                f"deferred effect {function!r} needs its own name: deferred={{'name': ...}}"
            )
    return named


def _is_many(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _lookups(claims: Mapping[str, Lookup], indexes: Mapping[str, Lookup]) -> dict[str, Lookup]:
    if not (isinstance(claims, Mapping) and isinstance(indexes, Mapping)):
        raise DefinitionError("claims and indexes map a name to a function of the aggregate")
    if both := set(claims) & set(indexes):
        raise DefinitionError(f"{min(both)!r} is both a claim and an index")
    lookups = {**claims, **indexes}
    functions("claims and indexes", list(lookups.values()))
    return {stored_name("a look-up", name): function for name, function in lookups.items()}


def _overlap(a: Transition, b: Transition) -> bool:
    if a.creates or b.creates:
        return a.creates and b.creates
    return a.from_any or b.from_any or not set(a.sources).isdisjoint(b.sources)
