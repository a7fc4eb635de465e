"""An event as JSON. Notes on what JSON drops go in the log's column `extra`."""

from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from uuid import UUID

import orjson

from erstwhile.domain.erasure.personal import Personal
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.limits import MAX_EVENT, require_fits, require_small
from erstwhile.infrastructure.codec.defaults import NONE
from erstwhile.infrastructure.codec.models import (
    SURELY_FITS,
    containers,
    reader,
    unstorable,
    writer,
)
from erstwhile.infrastructure.codec.notes import Inexact, Inspector, Note, restore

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
