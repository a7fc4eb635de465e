"""What `fields.on_change` tells a hook about a catalogue's events."""

from typing import Literal, NamedTuple

from erstwhile.domain.model.events import Record
from erstwhile.domain.values.catalogue import (
    Catalogue,
    ConversionEnded,
    FieldDefined,
    FieldDeleted,
    FieldUpdated,
)
from erstwhile.domain.values.field import Field
from erstwhile.values.definitions import Definitions


class FieldChange(NamedTuple):
    """What a hook is told. `record` is the event, with its actor and context."""

    change: Literal["create", "update", "rename", "destroy"]
    type: str
    field: Field
    record: Record


def field_change(
    definitions: Definitions, catalogue: Catalogue, record: Record
) -> FieldChange | None:
    """The change that an event made to a field, if it made one."""
    change: Literal["create", "update", "rename", "destroy"]
    event = record.event
    match event:
        case FieldDefined():
            change = "create"
        case FieldUpdated():
            change = "update" if event.previous_name == event.field.name else "rename"
        case ConversionEnded(converted=True):
            change = "update"
        case FieldDeleted():
            change = "destroy"
        case _:
            return None
    rules = definitions.rules(event.field, catalogue.scope)
    if not rules.is_known:
        return None
    live = {field.id: field for field in definitions.described(catalogue)}
    field = live.get(event.field.id) or rules.describe(order=0)
    return FieldChange(change=change, type=catalogue.type, field=field, record=record)
