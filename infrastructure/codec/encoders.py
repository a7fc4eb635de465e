"""Events and states as JSON that reads back exactly.

Notes on what JSON drops go in the log's column `extra`, and in front of a state's fields.
"""

from collections.abc import Hashable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from math import isfinite
from types import NoneType
from typing import Any, Generic
from uuid import UUID

import orjson

from erstwhile.domain.erasure.personal import Personal
from erstwhile.domain.errors import DefinitionError, InvalidInput
from erstwhile.domain.model.aggregate import ENGINE_FIELDS, A
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.storable import MAX_EVENT, MAX_STATE, require_fits, require_small
from erstwhile.infrastructure.codec.defaults import NONE
from erstwhile.infrastructure.codec.models import (
    SURELY_FITS,
    containers,
    options_of,
    reader,
    unstorable,
    writer,
)
from erstwhile.infrastructure.codec.notes import (
    ATOMS,
    Inexact,
    Inspector,
    Note,
    Notes,
    classes,
    restore,
)

# A validated field of one of these types reads back as that type, so `==` is check enough.
_PLAIN = (
    *(str, int, bool, Decimal, date, UUID),
    *(dict[str, str], list[str], dict[str, list[str] | None]),
)
Encoded = tuple[str, Event, Sequence[Note]]
"""An event's JSON, the event as a replay will see it, and its notes."""


class Encoder:
    """Writes the events of one class."""

    def __init__(self, cls: type[Event], first_defaults: Mapping[str, str]) -> None:
        fields = cls.model_fields
        self._name = cls.__stored_name__
        self._read, self._write = reader(cls), writer(cls)
        self._inspector = Inspector(cls, is_state=False)
        self._is_plain = all(
            field.annotation in _PLAIN and all(isinstance(m, Personal) for m in field.metadata)
            for field in fields.values()
        )
        self._holds_others = bool(containers(cls) or cls.model_config.get("extra") == "allow")
        optional = {name for name, field in fields.items() if field.default is None}
        # Where older events mean something else by leaving a field out, its None is written.
        self._spelt_out = {name for name in optional if first_defaults.get(name, NONE) != NONE}
        self._optional = optional - self._spelt_out

    def encode(self, event: Event) -> Encoded:
        """The copy shares nothing with `event`."""
        if self._holds_others:
            require_small(self._name, event, MAX_EVENT)
        try:
            # Leaving these out keeps `model_fields_set` true for a partial update.
            unset = self._optional - event.__pydantic_fields_set__ if self._optional else None
            text = self._write(event, exclude=unset, round_trip=True, warnings=False).decode()
            if len(text) > SURELY_FITS:
                require_fits(self._name, text, MAX_EVENT)
            copy = self._read(text)
        except ValueError as error:
            raise unstorable(self._name, error) from None
        if self._is_plain and not self._spelt_out and copy.__dict__ == event.__dict__:
            return text, copy, ()
        try:
            notes = self._inspector.notes(event, copy).for_all
        except Inexact as error:
            raise InvalidInput(f"{self._name}{error}") from None
        if left := self._spelt_out - event.__pydantic_fields_set__:
            notes.append(Note((), "unset", sorted(left)))
        restore(copy, notes)
        return text, copy, notes


def with_notes(extra: str | None, notes: Sequence[Note]) -> str:
    """An event's `extra`, with its notes added."""
    return orjson.dumps({**orjson.loads(extra or "{}"), "notes": notes}, default=tuple).decode()


def notes_in(extra: str) -> list[Note]:
    """The notes in a stored event's `extra`."""
    return [Note(*each) for each in orjson.loads(extra).get("notes", [])]


# Compact JSON has no line break, so the first one ends the notes.
_START, _END = '{"~":', ",\n"
_SHORT = 10_000
_LOSSY = f"{_START}null{_END}"


class States(Generic[A]):
    """Writes and reads one type's states."""

    def __init__(self, cls: type[A]) -> None:
        self._cls = cls
        self._read, self._write = reader(cls), writer(cls)
        self._inspector = Inspector(cls, is_state=True)
        options = {name: options_of(field.annotation) for name, field in cls.model_fields.items()}
        self._own = [name for name in options if name not in ENGINE_FIELDS]
        self._containers = containers(cls)
        self._has_one_class_a_field = not self._containers and all(
            len(set(each) - {NoneType}) == 1 for each in options.values()
        )
        # The classes of the fields, in states that needed no more than `==` to be checked.
        self._plain: set[tuple[type, ...]] = set()

    def load(self, text: str) -> A:
        """A stored state, as readers get it."""
        aggregate: A
        if not text.startswith(_START):
            aggregate = self._read(text)
            return aggregate
        notes, fields = _parted(text)
        aggregate = self._read(fields)
        restore(aggregate, notes.for_all)
        for _, kind, detail in notes.for_apply:
            if kind == "class":
                classes.named(detail)  # If it is unknown here, the caller can still replay.
        return aggregate

    def resume(self, aggregate: A, text: str) -> bool:
        """Make what `load` gave into what a replay would hold. False if `text` has lost that."""
        if not text.startswith(_START):
            return True
        notes, _ = _parted(text)
        restore(aggregate, notes.for_apply)
        return not text.startswith(_LOSSY)

    def dump(self, aggregate: A) -> str:
        """A replayed state's JSON, even if that cannot hold all of it."""
        try:
            text, _ = self.stored(aggregate)
        except (InvalidInput, DefinitionError):
            text = _LOSSY + self._write(aggregate, round_trip=True, warnings=False).decode()[1:]
        return text

    def stored(self, aggregate: A) -> tuple[str, A]:
        """An aggregate's JSON, and what `load` makes of it. It must read back exactly."""
        fields = aggregate.__dict__
        if self._containers:
            require_small(self._called(aggregate), aggregate, MAX_STATE)
        try:
            text = self._write(aggregate, round_trip=True, warnings=False).decode()
            if len(text) > SURELY_FITS:
                require_fits(self._called(aggregate), text, MAX_STATE)
            copy = self._read(text)
        except ValueError as error:
            raise unstorable(self._called(aggregate), error) from None
        if tuple(map(type, fields.values())) in self._plain and copy.__dict__ == fields:
            return text, copy
        notes = self._notes(aggregate, copy)
        if any(notes):
            restore(copy, notes.for_all)
            return f"{_START}{orjson.dumps(notes, default=tuple).decode()}{_END}{text[1:]}", copy
        if self._has_one_class_a_field and ATOMS.issuperset(map(type, fields.values())):
            self._plain.add(tuple(map(type, fields.values())))
        return text, copy

    def is_surely_storable(self, fields: dict[str, Any], classes: tuple[type, ...]) -> bool:
        """Whether a state's plain fields show that `stored` would take it, without asking."""
        if classes not in self._plain:
            return False
        for name in self._own:
            value = fields[name]
            if type(value) is str:
                if not value.isascii() or len(value) > _SHORT:
                    return False
            elif type(value) is Decimal:
                if not value.is_finite():
                    return False
            elif type(value) is float and not isfinite(value):
                return False
        return True

    def _called(self, aggregate: A) -> str:
        return f"the state of {label(self._cls, aggregate.id)}"

    def _notes(self, aggregate: A, copy: A) -> Notes:
        name, fields = self._cls.__stored_name__, aggregate.__dict__
        if undeclared := fields.keys() - copy.__dict__.keys():
            raise DefinitionError(
                f"{name} has no field {min(undeclared)!r}: declare it, or mend the name"
            )
        if len(self._containers) > 1:
            self._require_unshared(fields)
        try:
            return self._inspector.notes(aggregate, copy)
        except Inexact as error:
            raise InvalidInput(f"{name}{error}") from None

    def _require_unshared(self, fields: dict[str, Any]) -> None:
        """Two fields that hold one object are nearly always a copy that was forgotten."""
        first: dict[int, str] = {}
        for name in self._containers:
            value = fields[name]
            if not isinstance(value, Hashable) and first.setdefault(id(value), name) != name:
                raise DefinitionError(
                    f"{self._cls.__stored_name__}.{name} and .{first[id(value)]} hold the same "
                    "object: copy it"
                )


def notes_of_state(text: str) -> Notes:
    """The notes of a stored state."""
    notes, _ = _parted(text) if text.startswith(_START) else (Notes([], []), text)
    return notes


def _parted(text: str) -> tuple[Notes, str]:
    notes, _, fields = text.partition(_END)
    return Notes(*orjson.loads(notes.removeprefix(_START)) or ([], [])), "{" + fields
