"""Turns a log's rows into events: of `case`, or of the application's own type."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, Protocol

from pydantic import ValidationError

from erstwhile.domain.cases import ActivityRecorded
from erstwhile.domain.errors import InvalidInput, unknown, why
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.infrastructure.files.formats import Formats, Scalars, loose
from erstwhile.infrastructure.files.spool import LogRow
from erstwhile.projections.queries.columns import Column

_KINDS = {"int": "number", "real": "number", "decimal": "number", "time": "time", "date": "date"}


class Source(Protocol):
    """`unused` are the columns that fill no field."""

    unused: list[str]

    def study(self, rows: Iterator[LogRow]) -> None:
        """Decide each column's format."""

    def name(self, written: str) -> str:
        """One spelling for an event's name."""

    def event(self, row: LogRow) -> Event:
        """A row's event. Raises InvalidInput if it has none."""


class Activities:
    """Every other column is an attribute, as text."""

    def __init__(self) -> None:
        self.unused: list[str] = []

    def study(self, rows: Iterator[LogRow]) -> None:
        pass

    def name(self, written: str) -> str:
        return written

    def event(self, row: LogRow) -> Event:
        return ActivityRecorded(activity=row.event, attributes=row.cells)


class Declared:
    """The event column names a lifecycle's event, and columns fill fields of their names."""

    def __init__(self, cls: type[Aggregate], headers: Sequence[str], formats: Formats) -> None:
        events, columns = (
            cls.lifecycle.events,
            {loose(header): header for header in reversed(headers)},
        )
        self._events = {loose(e.__name__): e for e in events} | {
            loose(e.__stored_name__): e for e in events
        }
        self._readers: dict[tuple[str, str], Scalars] = {}
        self._fields: dict[type[Event], list[tuple[str, str, Scalars, Column]]] = {
            e: [] for e in events
        }
        for event in events:
            for name, field in event.model_fields.items():
                if header := columns.get(loose(name)) or columns.get(loose(field.alias or name)):
                    column = Column(name, field.annotation, indexed=False)
                    kind = (
                        _KINDS.get(column.kind, "text")
                        if field.annotation is not timedelta
                        else "text"
                    )
                    reader = self._readers.setdefault(
                        (header, kind), Scalars(header, kind, formats)
                    )
                    self._fields[event].append((name, header, reader, column))
        self.unused = [header for header in headers if header not in dict(self._readers.keys())]

    def study(self, rows: Iterator[LogRow]) -> None:
        for row in rows:
            event = self._events.get(loose(row.event))
            for _, header, reader, _ in self._fields[event] if event else ():
                with suppress(InvalidInput):  # `event` reports it.
                    reader.observe(row.line, row.cells.get(header, ""))
        for reader in self._readers.values():
            reader.settle()

    def name(self, written: str) -> str:
        event = self._events.get(loose(written))
        return event.__stored_name__ if event else written

    def event(self, row: LogRow) -> Event:
        if (event := self._events.get(loose(row.event))) is None:
            raise unknown("event", row.event, (known.__stored_name__ for known in self._fields))
        data: dict[str, Any] = {}
        for name, header, reader, column in self._fields[event]:
            if (text := row.cells.get(header)) is not None:
                data[name] = reader.parse(row.line, text if column.is_text else text.strip())
                if not column.comparable and text.lstrip().startswith(("[", "{")):
                    with suppress(ValueError):
                        data[name] = json.loads(text)
        try:
            return event.model_validate(data)
        except ValidationError as error:
            raise InvalidInput(f"{event.__stored_name__}: {why(error)}") from None
