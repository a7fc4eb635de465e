"""A lifecycle: the states of a type, and the transitions by which events move between them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from enum import Enum
from inspect import iscoroutine, iscoroutinefunction, isgenerator
from typing import Any, Final, TypeVar

from erstwhile.domain.errors import DefinitionError, InvalidInput, unknown
from erstwhile.domain.model.events import Event, Record, topic
from erstwhile.domain.model.identity import Noted, checked, fitted, is_many, stored_name
from erstwhile.domain.model.snapshots import DEFAULT, SnapshotPolicy, Strategy

Guard = Callable[[Any, Any], bool | str]
Effect = Callable[[Any, Record], object]
Deadline = Callable[[Any], datetime | timedelta | None]
F = TypeVar("F")


class Wildcard(Enum):
    """The type of `ANY`."""

    ANY = "any state"


ANY: Final = Wildcard.ANY


class Transition:
    """What an event does. With no `source` it creates the record; with no `to` the state stays.

    The actor needs one of `roles`: with none the lifecycle's, and with `ANY` no role at all.
    `effects` run in the event's transaction, and `deferred` ones later, in the worker, under their
    own names or those that a mapping gives. With `after`, the worker fires the event once the
    record has been in the state that long, or at the deadline that a function of it returns. With
    `every`, it fires the event again and again while the record stays, starting at any `after`.
    """

    def __init__(
        self,
        event: type[Event],
        *,
        source: str | Sequence[str] | Wildcard | None = None,
        to: str | Callable[[Any, Any], str] | None = None,
        guards: Sequence[Guard] = (),
        roles: Sequence[str] | Wildcard = (),
        effects: Sequence[Effect] = (),
        deferred: Sequence[Effect] | Mapping[str, Effect] = (),
        after: timedelta | Deadline | None = None,
        every: timedelta | None = None,
    ) -> None:
        if not (isinstance(event, type) and issubclass(event, Event)) or event is Event:
            raise DefinitionError(f"a transition needs a subclass of Event, not {event!r}")
        self.event = event
        self.name = event.__stored_name__
        self.topic = topic(self.name, event.__version__)
        self.creates = source is None
        self.from_any = source is ANY
        self.sources = () if source is None or source is ANY else names("a state", source)
        self.to = to if to is None or callable(to) else names("a state", [to])[0]
        self.guards = functions("guards", guards)
        self.roles = ANY if roles is ANY else frozenset(names("a role", roles))
        self.effects = functions("effects", effects)
        self.deferred = named_effects(deferred)
        self.after, self.every = after, every
        if after is not None and not (callable(after) or _is_positive(after)):
            raise DefinitionError(f"after must be a positive timedelta or a function: {after!r}")
        if every is not None and not _is_positive(every):
            raise DefinitionError(f"every must be a positive timedelta: {every!r}")
        if every and isinstance(self.to, str) and self.sources != (self.to,):
            raise DefinitionError(f"{self.name} leaves its state, so it cannot recur: use after=")
        self.is_timed = after is not None or every is not None
        needs_data = any(field.is_required() for field in event.model_fields.values())
        if self.is_timed and (self.creates or needs_data):
            raise DefinitionError(f"{self.name} is timed, so it needs a source and no data")
        if not (self.creates or self.from_any or self.sources):
            raise DefinitionError(f"{self.name} has an empty source; leave it out to create")
        if self.creates and to is None:
            raise DefinitionError(f"{self.name} has no source, so it creates and needs to=...")


def _is_positive(span: object) -> bool:
    return isinstance(span, timedelta) and span > timedelta(0)


def names(what: str, given: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    try:
        return tuple(checked(what, name) for name in (given if is_many(given) else [given]))
    except InvalidInput as error:
        raise DefinitionError(str(error)) from None


def functions(what: str, given: Iterable[F]) -> tuple[F, ...]:
    """A list of functions, as a tuple."""
    found = tuple(given) if is_many(given) else None
    if found is None or not all(map(callable, found)):
        raise DefinitionError(f"{what} must be a list of functions, not {given!r}")
    if any(map(iscoroutinefunction, found)):
        raise DefinitionError(f"{what} must be plain functions: nothing would await an async one")
    return found


def call_now(function: Callable[..., object], *arguments: object) -> None:
    """Call an effect or a handler. One that only hands back a coroutine has done nothing."""
    result = function(*arguments)
    if iscoroutine(result) or isgenerator(result):
        result.close()
        raise DefinitionError(f"{function!r} returned {result!r}, which nothing would run")


def named_effects(
    given: Iterable[Effect | tuple[str, Effect]] | Mapping[str, Effect],
) -> dict[str, Effect]:
    """Deferred effects by the names under which the outbox holds them."""
    named: dict[str, Effect] = {}
    items = given.items() if isinstance(given, Mapping) else given
    if not is_many(given):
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
        self.snapshots = SnapshotPolicy(snapshots)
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
        # Where no event changes a record, its custom values are still its creator's alone.
        self.guards_teams = self.restricted or (
            bool(self.creator) and all(t.creates for t in transitions)
        )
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
