"""Turns a log's rows into events: of `case`, or of the application's own type."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple, Protocol

from pydantic import ValidationError

from erstwhile.domain.cases import ActivityRecorded
from erstwhile.domain.errors import InvalidInput, unknown, why
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.infrastructure.files.formats import Formats, Scalars
from erstwhile.infrastructure.files.sorted_log import LogRow
from erstwhile.infrastructure.files.table_file import loose
from erstwhile.projections.queries.columns import Column

_KINDS = {"int": "whole", "real": "number", "decimal": "number", "time": "time", "date": "date"}


class EventMapper(Protocol):
    """Maps rows to events. `unused` are the columns that fill no field."""

    unused: list[str]

    def study(self, rows: Iterator[LogRow]) -> None:
        """Decide each column's format."""

    def event_name(self, written: str) -> str:
        """The same name, however a row writes it."""

    def event(self, row: LogRow) -> Event:
        """A row's event. Raises InvalidInput if it has none."""


class CaseMapper:
    """Every other column is an attribute, as text."""

    def __init__(self) -> None:
        self.unused: list[str] = []

    def study(self, rows: Iterator[LogRow]) -> None:
        pass

    def event_name(self, written: str) -> str:
        return written

    def event(self, row: LogRow) -> Event:
        return ActivityRecorded(
            activity=row.event, attributes={name: str(cell) for name, cell in row.cells.items()}
        )


class _MappedField(NamedTuple):
    """An event's field, and the column of the file that fills it."""

    name: str
    header: str
    reader: Scalars
    column: Column


class LifecycleMapper:
    """The event column names a lifecycle's event, and columns fill fields of their names."""

    def __init__(self, cls: type[Aggregate], headers: Sequence[str], formats: Formats) -> None:
        events = cls.lifecycle.events
        self._events = {loose(event.__name__): event for event in events}
        self._events |= {loose(event.__stored_name__): event for event in events}
        self._formats = formats
        # Reversed, so that of two headers that are alike the first wins.
        self._headers = {loose(header): header for header in reversed(headers)}
        self._readers: dict[tuple[str, str], Scalars] = {}
        self._fields = {event: list(self._map_fields(event)) for event in events}
        used = {header for header, _ in self._readers}
        self.unused = [header for header in headers if header not in used]

    def _map_fields(self, event: type[Event]) -> Iterator[_MappedField]:
        for name, field in event.model_fields.items():
            header = self._headers.get(loose(name)) or self._headers.get(loose(field.alias or name))
            if not header:
                continue
            column = Column(name, field.annotation, indexed=False)
            kind = "text" if field.annotation is timedelta else _KINDS.get(column.kind, "text")
            # Events share a column's reader, so that all its values decide its format.
            reader = self._readers.setdefault((header, kind), Scalars(header, kind, self._formats))
            yield _MappedField(name=name, header=header, reader=reader, column=column)

    def study(self, rows: Iterator[LogRow]) -> None:
        for row in rows:
            event = self._events.get(loose(row.event))
            if event is None:
                continue
            for field in self._fields[event]:
                with suppress(InvalidInput):  # `event` reports it.
                    field.reader.observe(row.line, row.cells.get(field.header, ""))
        for reader in self._readers.values():
            reader.settle()

    def event_name(self, written: str) -> str:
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
