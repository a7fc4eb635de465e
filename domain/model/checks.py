"""Whether an event may fire, and why not. `fire` and `explain` share these rules."""

from dataclasses import dataclass
from typing import Any, NoReturn, cast

from pydantic import BaseModel, GetCoreSchemaHandler
from pydantic_core import CoreSchema

from erstwhile.domain.errors import (
    DefinitionError,
    ErstwhileError,
    GuardFailed,
    InvalidTransition,
    NotFound,
    TerminalState,
    UnknownEvent,
)
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event, sent_as
from erstwhile.domain.model.identity import checked
from erstwhile.domain.model.lifecycle import Guard, Transition


@dataclass(frozen=True, slots=True)
class GuardResult:
    """One guard's verdict. `passed` is None where it needs event data that was not given."""

    name: str
    passed: bool | None
    reason: str | None = None


class Verdict(BaseModel, from_attributes=True, defer_build=True):
    """An `Explanation` as it is sent."""

    name: str
    state: str | None
    sources: tuple[str, ...]
    guards: tuple[GuardResult, ...]
    allowed: bool
    undecided: bool
    reason: str | None


@dataclass(frozen=True, slots=True)
class Explanation:
    """Whether `event` may fire. `refusal` is the error that `fire` would raise."""

    event: type[Event]
    name: str
    state: str | None
    sources: tuple[str, ...]
    guards: tuple[GuardResult, ...]
    refusal: ErstwhileError | None

    @property
    def allowed(self) -> bool:
        """Nothing refuses it."""
        return self.refusal is None

    @property
    def undecided(self) -> bool:
        """Nothing refuses it yet, but a guard needs the event's data."""
        return self.allowed and any(guard.passed is None for guard in self.guards)

    @property
    def reason(self) -> str | None:
        """Why not, in words."""
        return None if self.refusal is None else str(self.refusal)

    def __str__(self) -> str:
        return self.reason or f"{self.name} may fire" + ", given the right data" * self.undecided

    @classmethod
    def __get_pydantic_core_schema__(cls, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return sent_as(cls, Verdict, Verdict.model_validate, handler)


def label(cls: type[Aggregate], id: str) -> str:
    """How messages name a record."""
    return f"{cls.__stored_name__} {id!r}"


def require_known(cls: type[Aggregate], event: object) -> None:
    """Refuse anything but an instance of one of the lifecycle's events."""
    if type(event) not in cls.lifecycle.events:
        name = getattr(event, "__stored_name__", None) or repr(event)
        if isinstance(event, type):
            name = f"{event.__name__} (a class; fire an instance of it)"
        known = [event.__stored_name__ for event in cls.lifecycle.events]
        raise UnknownEvent(cls.__stored_name__, name, known)


def select(cls: type[Aggregate], id: str, state: str | None, event: type[Event]) -> Transition:
    """The transition that `event` takes from `state`, where None is before creation."""
    lifecycle = cls.lifecycle
    transition = lifecycle.transition(event, state)
    if transition is not None:
        return transition
    record, name = label(cls, id), event.__stored_name__
    if state is None:
        raise NotFound(f"{record} does not exist, and {name} does not create it")
    if state in lifecycle.terminal:
        raise TerminalState(record, name, state)
    raise InvalidTransition(record, name, state, lifecycle.sources(event))


def name_of(function: object) -> str:
    """What messages call a guard."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def judge(guard: Guard, aggregate: Aggregate, event: Event) -> GuardResult:
    """Run one guard."""
    name = name_of(guard)
    try:
        verdict: object = guard(aggregate, event)
    except _NeedsData:
        return GuardResult(name, None)
    if verdict is True:
        return GuardResult(name, True)
    if verdict is False or isinstance(verdict, str):
        return GuardResult(name, False, verdict or f"{name} is not met")
    raise DefinitionError(f"guard {name} returned {verdict!r}, not True, False or a reason")


def failure(aggregate: Aggregate, transition: Transition, result: GuardResult) -> GuardFailed:
    """The error for a guard that refused."""
    record = label(type(aggregate), aggregate.id)
    return GuardFailed(record, transition.name, result.name, result.reason or "")


def decide(transition: Transition, aggregate: Aggregate, event: Event) -> str:
    """Run the guards, stopping at the first that refuses, and return the next state."""
    for guard in transition.guards:
        result = judge(guard, aggregate, event)
        if not result.passed:
            raise failure(aggregate, transition, result)
    return target(transition, aggregate, event)


def target(transition: Transition, aggregate: Aggregate, event: Event) -> str:
    """The state that `aggregate` is in after `event`."""
    if callable(transition.to):
        return checked(f"the state after {transition.name}", transition.to(aggregate, event))
    return transition.to or aggregate.state


class _NeedsData(BaseException):
    """Not an Exception, so that a guard's own `except Exception` cannot swallow it."""


def without_data(event: type[Event]) -> Event:
    """A stand-in for an event whose data is not known. A guard that reads it is undecided."""
    if not event.model_fields:
        return event()

    def needs_data(*_: Any) -> NoReturn:
        raise _NeedsData

    reads = dict.fromkeys(["__getattr__", "__iter__", "__eq__", "__repr__"], needs_data)
    return cast(Event, type("Undecided", (), {**reads, "__class__": event})())
