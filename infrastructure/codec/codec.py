"""Turns one type's events and state into JSON, and back."""

from collections.abc import Callable, Hashable, Iterable
from datetime import date, datetime
from decimal import Decimal
from functools import cached_property, lru_cache, partial
from hashlib import sha256
from operator import itemgetter
from types import NoneType, UnionType
from typing import Any, Generic, NoReturn, get_args
from uuid import UUID

from pydantic import BaseModel, ValidationError

from erstwhile.domain.errors import (
    DefinitionError,
    InvalidInput,
    LimitExceeded,
    StoreError,
    UnreadableEvent,
    described,
    why,
)
from erstwhile.domain.model.aggregate import ENGINE_FIELDS, A, Aggregate
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.exact import same, shown
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.model.limits import (
    MAX_EVENT,
    MAX_NESTING,
    MAX_STATE,
    is_too_deep,
    require_fits,
    too_deep,
)
from erstwhile.infrastructure.codec import defaults, fingerprint, upcasting
from erstwhile.infrastructure.codec.columns import Columns
from erstwhile.infrastructure.store.state_tables import StateTables

_SCALARS = (str, int, bool, Decimal, date, UUID)
# A validated field of one of these types reads back as that type, so `==` is check enough.
_PLAIN = (*_SCALARS, dict[str, str], list[str], dict[str, list[str] | None])
_SURELY_FITS = 2 * MAX_NESTING
_engine_fields = itemgetter(*ENGINE_FIELDS)


class Codec(Generic[A]):
    """The stored form of one aggregate type."""

    def __init__(self, cls: type[A]) -> None:
        if not isinstance(getattr(cls, "lifecycle", None), Lifecycle):
            raise DefinitionError(f"{cls.__name__} needs `lifecycle = Lifecycle(...)`")
        self.cls = cls
        self.name, self.scoped, self.id_bytes = (
            cls.__stored_name__,
            cls.__scoped__,
            cls.__id_bytes__,
        )
        self.lifecycle = lifecycle = cls.lifecycle
        self.load: Callable[[str], A] = _reader(cls)
        self._dump = _writer(cls)
        self.tables: Callable[[int], StateTables] = lru_cache(maxsize=4)(self._tables)
        self._defaults_suffice = not any(f.is_required() for f in cls.model_fields.values())
        self.decoders: dict[str, Callable[[str], Event]] = {
            name: decoder
            for event in lifecycle.events
            for name, decoder in upcasting.decoders(
                event, defaults.guarded(event, _reader(event))
            ).items()
        }
        self._encoders = {event: _encoder(event) for event in lifecycle.events}
        self._containers = [n for n, f in cls.model_fields.items() if not _is_scalar(f.annotation)]

    @cached_property
    def fingerprint(self) -> str:
        """Stands for the code that derives this type's rows."""
        shape = self.columns.shape
        layout = (list(self.columns.fields), list(shape.fields), shape.indexes, shape.is_shared)
        code = fingerprint.of_type(self.cls)
        return sha256(f"{code} {layout}".encode()).hexdigest()[: len(code)]

    @cached_property
    def columns(self) -> Columns:
        """Its fields as columns."""
        return Columns(self.cls)

    def _tables(self, generation: int) -> StateTables:
        return StateTables(generation, self.columns.shape)

    def blank(self, tenant: str, id: str, workspace: str) -> A:
        """A record before its first event."""
        given: dict[str, Any] = {"id": id, "tenant": tenant or None, "workspace": workspace or None}
        if self._defaults_suffice:
            try:
                blank: A = self.cls.__pydantic_validator__.validate_python(given)
                return blank
            except ValidationError:
                pass  # The type's validators describe a created record, not a blank one.
        return self.cls.model_construct(**given)

    def encode(self, event: Event) -> tuple[str, Event]:
        """An event's JSON, and the event as a replay will see it, sharing nothing with `event`."""
        write, read, plain, optional = self._encoders[type(event)]
        try:
            # Leaving these out keeps `model_fields_set` true for a partial update.
            unset = optional - event.__pydantic_fields_set__ if optional else None
            text = write(event, exclude=unset, round_trip=True, warnings=False).decode()
            if len(text) > _SURELY_FITS:
                require_fits(event.__stored_name__, text, MAX_EVENT)
            copy = read(text)
        except ValueError as error:
            raise _unstorable(event.__stored_name__, error) from None
        if not (plain and copy.__dict__ == event.__dict__) and not same(event, copy):
            _refuse(event.__stored_name__, event, copy, same)
        return text, copy

    def dump(self, aggregate: A) -> str:
        """An aggregate's JSON."""
        return self._dump(aggregate, round_trip=True, warnings=False).decode()

    def apply(self, aggregate: A, event: Event, state: str) -> tuple[str, A]:
        """Apply a new event. Returns the new state's JSON, and a copy read back from it."""
        fields = aggregate.__dict__
        fields["version"] += 1
        fields["state"] = state
        ours = _engine_fields(fields)
        try:
            aggregate.apply(event)
        except Exception as error:
            # The caller may be catching the application's own error, so that is what it gets.
            error.add_note(f"while applying {event.__stored_name__} to {_at_version(aggregate)}")
            raise
        if _engine_fields(fields) != ours:
            raise DefinitionError(
                f"{self.cls.__name__}.apply may not set {', '.join(ENGINE_FIELDS)}: the engine does"
            )
        return self.stored(aggregate)

    def stored(self, aggregate: A) -> tuple[str, A]:
        """An aggregate's JSON, and a copy read back from it, which must be equal."""
        fields = aggregate.__dict__
        try:
            text = self._dump(aggregate, round_trip=True, warnings=False).decode()
            if len(text) > _SURELY_FITS:
                require_fits(f"the state of {label(self.cls, aggregate.id)}", text, MAX_STATE)
            copy = self.load(text)
        except ValueError as error:
            raise _unstorable(f"the state of {label(self.cls, aggregate.id)}", error) from None
        if copy.__dict__ != fields and not all(
            _equal(value, vars(copy).get(name, ...)) for name, value in fields.items()
        ):
            _refuse(self.name, aggregate, copy, _equal)
        if len(self._containers) > 1:
            self._require_unshared(fields)
        return text, copy

    def reapply(self, aggregate: A, event: Event, state: str) -> A:
        """Apply an event that is in the log. Returns a copy of the new state."""
        try:
            _, copy = self.apply(aggregate, event, state)
        except Exception as error:
            raise failed_replay(aggregate, event.__stored_name__, error) from error
        return copy

    def _require_unshared(self, fields: dict[str, Any]) -> None:
        """JSON would part two fields that hold one object, and a replay would not."""
        first: dict[int, str] = {}
        for name in self._containers:
            value = fields[name]
            if not isinstance(value, Hashable) and first.setdefault(id(value), name) != name:
                raise DefinitionError(
                    f"{self.name}.{name} and .{first[id(value)]} hold the same object: copy it"
                )

    def decode(self, id: str, version: int, name: str, data: str) -> Event:
        """A stored event."""
        decoder = self.decoders.get(name)
        cause: BaseException | None = None
        try:
            if decoder is not None:
                return decoder(data)
            known = ", ".join(t.topic for t, *_ in self.lifecycle.events.values())
            problem = f"this code has only {known}; it may be too old, or lack an alias"
        except ValueError as error:
            cause, problem = error.__cause__, f"it does not fit its class: {why(error)}"
        except MemoryError:
            raise
        except Exception as error:
            cause, problem = error, f"its class raised {described(error)}"
        record = label(self.cls, id)
        raise UnreadableEvent(f"{record} has {name} at version {version}: {problem}") from cause

    def require_known_state(self, aggregate: A) -> None:
        """Refuse a record that is in a state which the lifecycle does not have."""
        if not self.lifecycle.open_ended and aggregate.state not in self.lifecycle.states:
            raise UnreadableEvent(
                f"{label(self.cls, aggregate.id)} is in the state {aggregate.state!r} at version "
                f"{aggregate.version}, which its lifecycle does not have: give it an alias"
            )

    def replay(self, aggregate: A, events: Iterable[tuple[Any, ...]]) -> None:
        """Apply stored events, each (version, name, data, target), to `aggregate`."""
        decoders, apply, fields = self.decoders, aggregate.apply, aggregate.__dict__
        if aliases := self.lifecycle.aliases:
            events = ((*rest, aliases.get(target, target)) for *rest, target in events)
        for version, name, data, target in events:
            try:
                event = decoders[name](data)
            except Exception:
                event = self.decode(aggregate.id, version, name, data)
            fields["version"] = version
            fields["state"] = target
            try:
                apply(event)
            except Exception as error:
                raise failed_replay(aggregate, name, error) from error


class ReplayFailed(UnreadableEvent):
    """The code knows a stored event, and raised an error on it."""


def failed_replay(aggregate: Aggregate, event: str, error: Exception) -> Exception:
    """The error for one that the application's code raised on a stored event."""
    if isinstance(error, MemoryError | StoreError):
        raise error  # It says nothing about the record, and may not happen again.
    problem = described(error, with_notes=False)
    return ReplayFailed(f"{_at_version(aggregate)} cannot be replayed: {event} raised {problem}")


def _at_version(aggregate: Aggregate) -> str:
    return f"{label(type(aggregate), aggregate.id)} at version {aggregate.version}"


def _unstorable(what: str, error: ValueError) -> InvalidInput:
    if isinstance(error, LimitExceeded):
        return error
    return (
        too_deep(what)
        if is_too_deep(error)
        else InvalidInput(f"{what} cannot be stored: {why(error)}")
    )


def _has_aliases(model: type[BaseModel]) -> bool:
    model.model_rebuild()
    return "_alias'" in repr(model.__pydantic_core_schema__)


def _reader(model: type[BaseModel]) -> Callable[[str], Any]:
    """Fields are stored under their names. The options cost time, so few models get them."""
    aliased, read = _has_aliases(model), model.__pydantic_validator__.validate_json
    return partial(read, by_alias=False, by_name=True) if aliased else read


def _writer(model: type[BaseModel]) -> Callable[..., bytes]:
    aliased, write = _has_aliases(model), model.__pydantic_serializer__.to_json
    return partial(write, by_alias=False) if aliased else write


def _encoder(
    event: type[Event],
) -> tuple[Callable[..., bytes], Callable[[str], Any], bool, set[str]]:
    fields = event.model_fields
    plain = all(field.annotation in _PLAIN and not field.metadata for field in fields.values())
    optional = {name for name, field in fields.items() if field.default is None}
    return _writer(event), _reader(event), plain, optional


def _is_scalar(annotation: object) -> bool:
    options = get_args(annotation) if isinstance(annotation, UnionType) else [annotation]
    return all(option in (*_SCALARS, float, datetime, NoneType) for option in options)


def _equal(a: object, b: object) -> bool:
    return a == b or same(a, b)


def _refuse(
    what: str, given: BaseModel, copy: BaseModel, alike: Callable[[Any, Any], bool]
) -> NoReturn:
    for name, value in vars(given).items():
        if name not in vars(copy):
            raise DefinitionError(f"{what} has no field {name!r}: declare it, or mend the name")
        if not alike(value, vars(copy)[name]):
            raise InvalidInput(
                f"{what}.{name} is {shown(value)} and would read back as "
                f"{shown(vars(copy)[name])}; give the field a type that holds it"
            )
    raise InvalidInput(f"{what} would not read back as it is")
