"""A transition: what one event does, from some states."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from enum import Enum
from inspect import iscoroutine, iscoroutinefunction, isgenerator
from typing import Any, Final, TypeVar

from erstwhile.domain.errors import DefinitionError, InvalidInput
from erstwhile.domain.model.events import Event, Record, topic
from erstwhile.domain.model.text import checked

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


def is_many(value: object) -> bool:
    """Whether `value` is a collection, and not one string."""
    return hasattr(value, "__iter__") and not isinstance(value, str)
