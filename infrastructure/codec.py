"""Turns one type's events and state into JSON, and back."""

from collections.abc import Callable, Iterable
from datetime import date
from decimal import Decimal
from functools import partial
from operator import itemgetter
from typing import Any, Generic, NoReturn
from uuid import UUID

from pydantic import BaseModel, ValidationError

from erstwhile.domain.aggregate import ENGINE_FIELDS, A
from erstwhile.domain.checks import label
from erstwhile.domain.errors import DefinitionError, InvalidInput, UnreadableEvent
from erstwhile.domain.events import Event
from erstwhile.domain.lifecycle import Lifecycle
from erstwhile.infrastructure.exact import same, shown
from erstwhile.infrastructure.fingerprint import digest, logic, schema

# A validated field of one of these types reads back as that type, so `==` is check enough.
_PLAIN = (str, int, bool, Decimal, date, UUID, dict[str, str], list[str])
_engine_fields = itemgetter(*ENGINE_FIELDS)


class Codec(Generic[A]):
    """The stored form of one aggregate type."""

    def __init__(self, cls: type[A]) -> None:
        if not isinstance(getattr(cls, "lifecycle", None), Lifecycle):
            raise DefinitionError(f"{cls.__name__} needs `lifecycle = Lifecycle(...)`")
        self.cls = cls
        self.name = cls.__stored_name__
        self.lifecycle = lifecycle = cls.lifecycle
        self.load: Callable[[str], A] = _reader(cls)
        self._dump = _writer(cls)
        self._defaults_suffice = not any(f.is_required() for f in cls.model_fields.values())
        self.decoders: dict[str, Callable[[str], Event]] = {
            event.__stored_name__: _reader(event) for event in lifecycle.events
        }
        self._encoders = {
            event: (_writer(event), _reader(event), _is_plain(event)) for event in lifecycle.events
        }
        applies = [logic(vars(base)["apply"]) for base in cls.__mro__ if "apply" in vars(base)]
        self.fingerprint = digest(schema(cls), applies, cls.__revision__)
        lookups = [(n, n in lifecycle.claims, logic(f)) for n, f in lifecycle.lookups.items()]
        self.lookup_fingerprint = digest(sorted(lookups), cls.__revision__) if lookups else None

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
        write, read, plain = self._encoders[type(event)]
        try:
            text = write(event).decode()
            copy = read(text)
        except ValueError as error:
            raise InvalidInput(f"{event.__stored_name__} cannot be stored: {why(error)}") from None
        if not (plain and copy.__dict__ == event.__dict__) and not same(event, copy):
            _refuse(event.__stored_name__, event, copy, same)
        return text, copy

    def dump(self, aggregate: A) -> str:
        """An aggregate's JSON."""
        return self._dump(aggregate).decode()

    def apply(self, aggregate: A, event: Event, state: str) -> tuple[str, A]:
        """Apply a new event. Returns the new state's JSON, and a copy read back from it."""
        fields = aggregate.__dict__
        fields["version"] += 1
        fields["state"] = state
        ours = _engine_fields(fields)
        aggregate.apply(event)
        if _engine_fields(fields) != ours:
            raise DefinitionError(
                f"{self.cls.__name__}.apply may not set {', '.join(ENGINE_FIELDS)}: the engine does"
            )
        try:
            text = self._dump(aggregate).decode()
            copy = self.load(text)
        except ValueError as error:
            record = label(self.cls, aggregate.id)
            raise InvalidInput(f"the state of {record} cannot be stored: {why(error)}") from None
        if copy.__dict__ != aggregate.__dict__ and not self.equal(aggregate, copy):
            _refuse(self.name, aggregate, copy, _equal)
        return text, copy

    def equal(self, a: A, b: A) -> bool:
        """Whether two aggregates hold the same state, whatever their properties have cached."""
        names = (name for name in {**vars(a), **vars(b)} if not hasattr(self.cls, name))
        return all(_equal(vars(a).get(name, ...), vars(b).get(name, ...)) for name in names)

    def decode(self, id: str, version: int, name: str, data: str) -> Event:
        """A stored event."""
        decoder = self.decoders.get(name)
        try:
            if decoder is not None:
                return decoder(data)
            problem = f"its lifecycle does not have that event ({', '.join(self.decoders)})"
        except ValidationError as error:
            problem = f"it does not fit its class: {why(error)}"
        raise UnreadableEvent(f"{label(self.cls, id)} has {name} at version {version}: {problem}")

    def replay(self, aggregate: A, events: Iterable[tuple[Any, ...]]) -> None:
        """Apply stored events, each (version, name, data, target), to `aggregate`."""
        decoders, apply, fields = self.decoders, aggregate.apply, aggregate.__dict__
        for version, name, data, target in events:
            try:
                event = decoders[name](data)
            except (KeyError, ValidationError):
                event = self.decode(aggregate.id, version, name, data)
            fields["version"] = version
            fields["state"] = target
            apply(event)


def why(error: ValueError) -> str:
    """A pydantic error on one line."""
    if not isinstance(error, ValidationError):
        return str(error)
    return "; ".join(
        f"{'.'.join(map(str, item['loc']))}: {item['msg']}".removeprefix(": ")
        for item in error.errors()[:5]
    )


def _reader(model: type[BaseModel]) -> Callable[[str], Any]:
    model.model_rebuild()
    return model.__pydantic_validator__.validate_json


def _writer(model: type[BaseModel]) -> Callable[[Any], bytes]:
    # Warnings are off because reading back is the stricter check.
    to_json = model.__pydantic_serializer__.to_json
    return partial(to_json, by_alias=True, round_trip=True, warnings=False)


def _is_plain(event: type[Event]) -> bool:
    return all(f.annotation in _PLAIN and not f.metadata for f in event.model_fields.values())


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
