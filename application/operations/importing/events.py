"""Turns a log's rows into events: of `case`, or of the application's own type."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from typing import Any, NamedTuple, Protocol, get_args, get_origin

from pydantic import BaseModel, ValidationError

from erstwhile.domain.cases import ActivityRecorded, Case
from erstwhile.domain.errors import InvalidInput, unknown, why
from erstwhile.domain.model.aggregate import ENGINE_FIELDS, Adopted, Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.infrastructure.files.columns import Formats, ListColumn, ScalarColumn
from erstwhile.infrastructure.files.sorted_log import LogRow
from erstwhile.infrastructure.files.tables import loose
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
        return ActivityRecorded(activity=row.event, attributes=_as_text(row))


class _MappedField(NamedTuple):
    """An event's field, and the column of the file that fills it."""

    name: str
    header: str
    reader: ScalarColumn
    column: Column
    element_kind: str | None  # if it is a list of scalars


class _Fields:
    """Fills the fields of models from the columns of their names."""

    def __init__(
        self, models: Iterable[type[BaseModel]], headers: Sequence[str], formats: Formats
    ) -> None:
        self._formats = formats
        # Reversed, so that of two headers that are alike the first wins.
        self._headers = {loose(header): header for header in reversed(headers)}
        self._readers: dict[tuple[str, str], ScalarColumn] = {}
        self._fields = {model: list(self._map_fields(model)) for model in models}
        self._inner = {model: _inner_columns(model, headers) for model in self._fields}
        used = {header for header, _ in self._readers}.union(*self._inner.values())
        self.unused = [header for header in headers if header not in used]

    def _map_fields(self, model: type[BaseModel]) -> Iterator[_MappedField]:
        for name, field in model.model_fields.items():
            header = self._headers.get(loose(name)) or self._headers.get(loose(field.alias or name))
            if not header or (issubclass(model, Aggregate) and name in ENGINE_FIELDS):
                continue
            column = Column(name, field.annotation, indexed=False)
            kind = "text" if field.annotation is timedelta else _KINDS.get(column.kind, "text")
            kind = "boolean" if field.annotation in (bool, bool | None) else kind
            # Models share a column's reader, so that all its values decide its format.
            reader = self._readers.setdefault(
                (header, kind), ScalarColumn(header, kind, self._formats)
            )
            yield _MappedField(
                name=name,
                header=header,
                reader=reader,
                column=column,
                element_kind=_element_kind(field.annotation),
            )

    def study(self, rows: Iterable[tuple[type[BaseModel], LogRow]]) -> None:
        for model, row in rows:
            for field in self._fields[model]:
                with suppress(InvalidInput):  # `data` reports it.
                    field.reader.observe(row.line, row.cells.get(field.header, ""))
        for reader in self._readers.values():
            reader.settle()

    def data(self, model: type[BaseModel], row: LogRow) -> dict[str, Any]:
        data: dict[str, Any] = {}
        for name, header, reader, column, element_kind in self._fields[model]:
            if (text := row.cells.get(header)) is not None:
                data[name] = reader.parse(row.line, text if column.is_text else text.strip())
                if not column.comparable and text.lstrip().startswith(("[", "{")):
                    data[name] = _structure(row.line, header, text.strip())
                elif element_kind:
                    data[name] = self._elements(row.line, header, element_kind, text.strip())
        for header, (name, key) in self._inner[model].items():
            if loose(name) not in self._headers and (text := row.cells.get(header)) is not None:
                is_structure = text.startswith(("[", "{"))
                inner = _structure(row.line, header, text) if is_structure else str(text)
                data.setdefault(name, {})[key] = inner
        return data

    def _elements(self, line: int, header: str, kind: str, text: str) -> list[Any]:
        lists = ListColumn(header, kind=kind, separator=self._formats.list_separator)
        lists.observe(line, text)
        scalars = ScalarColumn(header, kind, self._formats)
        return [scalars.parse(line, piece) for piece in lists.pieces(line, text)]


def _element_kind(annotation: Any) -> str | None:
    if get_origin(annotation) not in (list, set, frozenset):
        return None
    [element] = get_args(annotation)
    return {str: "text", int: "whole", float: "number", Decimal: "number"}.get(element)


def _inner_columns(model: type[BaseModel], headers: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Those like `address.city`, each with its field and its key."""
    parted = {header: header.partition(".") for header in headers}
    return {
        header: (name, key)
        for header, (name, _, key) in parted.items()
        if key and name in model.model_fields and name not in ENGINE_FIELDS
    }


def _structure(line: int, header: str, text: str) -> Any:
    """JSON, or else a list as some other program prints it, or else the text."""
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with suppress(InvalidInput):
        if (elements := ListColumn(header, kind="text").printed(line, text)) is not None:
            return list(map(str, elements))
    return str(text)


class AdoptionMapper:
    """The event column holds a state, and other columns fill the type's fields of their names."""

    def __init__(self, cls: type[Aggregate], headers: Sequence[str], formats: Formats) -> None:
        self._cls = cls
        self._states = {loose(state): state for state in cls.lifecycle.states}
        self._fields = _Fields([cls], headers, formats)
        self.unused = [] if cls is Case else self._fields.unused

    def study(self, rows: Iterator[LogRow]) -> None:
        self._fields.study((self._cls, row) for row in rows)

    def event_name(self, written: str) -> str:
        is_exact = written in self._cls.lifecycle.states
        return written if is_exact else self._states.get(loose(written), written)

    def event(self, row: LogRow) -> Adopted:
        """Its fields are yet to be validated."""
        if self._cls is Case:
            return Adopted(state=row.event, fields={"attributes": _as_text(row)})
        return Adopted(state=row.event, fields=self._fields.data(self._cls, row))


def _as_text(row: LogRow) -> dict[str, str]:
    return {name: str(cell) for name, cell in row.cells.items()}


class LifecycleMapper:
    """The event column names a lifecycle's event, and columns fill fields of their names."""

    def __init__(self, cls: type[Aggregate], headers: Sequence[str], formats: Formats) -> None:
        events = cls.lifecycle.events
        self._names = [event.__stored_name__ for event in events]
        self._events = {loose(event.__name__): event for event in events}
        self._events |= {loose(event.__stored_name__): event for event in events}
        self._fields = _Fields(events, headers, formats)
        self.unused = self._fields.unused

    def study(self, rows: Iterator[LogRow]) -> None:
        named = ((self._events.get(loose(row.event)), row) for row in rows)
        self._fields.study((event, row) for event, row in named if event)

    def event_name(self, written: str) -> str:
        event = self._events.get(loose(written))
        return event.__stored_name__ if event else written

    def event(self, row: LogRow) -> Event:
        if (event := self._events.get(loose(row.event))) is None:
            raise unknown("event", row.event, self._names)
        data = self._fields.data(event, row)
        try:
            return event.model_validate(data)
        except ValidationError as error:
            raise InvalidInput(f"{event.__stored_name__}: {why(error)}") from None
