"""A lifecycle: the states of a type, and the events that move between them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from erstwhile.domain.errors import DefinitionError, unknown
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.snapshots import DEFAULT, Policy, Strategy
from erstwhile.domain.model.text import Noted, checked, fitted, stored_name
from erstwhile.domain.model.transition import (
    ANY,
    Transition,
    functions,
    is_many,
    named_effects,
    names,
)

Lookup = Callable[[Any], str | Iterable[str] | None]
Keys = frozenset[tuple[str, str]]


class Lifecycle:
    """The transitions of a type, checked where they are declared.

    `claims` and `indexes` name functions from an aggregate to its look-up keys. No two
    records of a tenant may hold the same key of a claim. `roles` are for transitions that name
    none, and whoever creates a record gets the role `creator` on it. `aliases` map
    states' former names to their present ones.
    """

    def __init__(
        self,
        *transitions: Transition,
        terminal: Sequence[str] = (),
        snapshots: Sequence[Strategy] = DEFAULT,
        claims: Mapping[str, Lookup] | None = None,
        indexes: Mapping[str, Lookup] | None = None,
        roles: Sequence[str] = (),
        creator: str | Sequence[str] = (),
        aliases: Mapping[str, str] | None = None,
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
        self.timed = [t for t in transitions if t.is_timed]
        self.keyed = bool(self.lookups or self.timed)
        self.creator = names("a role", creator)
        self.effectful = {
            t.event for t in transitions if t.effects or t.deferred or (t.creates and creator)
        }
        default = frozenset(names("a role", roles))
        self.needs = {
            t: frozenset[str]() if t.roles is ANY else t.roles or default for t in transitions
        }
        self.restricted = any(self.needs.values())
        self.deferred = named_effects([pair for t in transitions for pair in t.deferred.items()])
        # A computed target can be any state, so `states` is then only those that are named.
        self.open_ended = any(callable(t.to) for t in transitions)
        named = [s for t in transitions for s in (*t.sources, t.to) if isinstance(s, str)]
        self.states = tuple(dict.fromkeys([*named, *sorted(self.terminal)]))
        self.aliases = dict(aliases or {})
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

    def roles(self, event: type[Event], state: str | None) -> frozenset[str]:
        """The roles that may fire `event`. Where it cannot fire, those that may elsewhere."""
        transition = self.transition(event, state)
        possible = [transition] if transition else self.events.get(event, [])
        needs = [self.needs[t] for t in possible]
        return frozenset[str]().union(*needs) if all(needs) else frozenset()

    def event(self, name: str) -> type[Event]:
        """The event that is stored as `name`."""
        known = {n: e for e in self.events for n in (e.__stored_name__, *e.__aliases__)}
        if name not in known:
            raise unknown("event", name, known)
        return known[name]

    def keys(self, aggregate: Any) -> Keys:
        """The (look-up, key) pairs under which `aggregate` is found."""
        return frozenset(
            [(name, key) for name in self.lookups for key in self.keys_under(name, aggregate)]
        )

    def keys_under(self, name: str, aggregate: Any) -> set[str]:
        """The keys that one claim or index gives `aggregate`."""
        found = self.lookups[name](aggregate)
        if found is None:
            return set()
        return {
            lookup_key(name, key) for key in (found if is_many(found) else [found]) if key != ""
        }

    def _check(self) -> None:
        if not any(t.creates for t in self.transitions):
            raise DefinitionError("no event creates the record: give one transition no source")
        for old, new in self.aliases.items():
            if old in self.states or not (new in self.states or self.open_ended):
                raise DefinitionError(f"the alias {old!r} must be a former name of a present state")
        stored = [name for e in self.events for name in (e.__stored_name__, *e.__aliases__)]
        if len(set(stored)) < len(stored):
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
    if type(key) is Noted:
        return key
    return checked(f"a key of {name!r}", fitted(key) if isinstance(key, str) else key)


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
