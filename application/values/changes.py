"""The history of values."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Literal

from erstwhile.core import Core
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values.catalogue import Catalogue, ConversionEnded
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.values import Values, ValuesChanged, values_id
from erstwhile.values.definitions import Definitions


@dataclass(frozen=True)
class ValueChange:
    """Before a `create` and after a `destroy` there is no value; any other None is a value."""

    type: str
    id: str
    tenant: str | None
    field: str
    field_id: str
    change: Literal["create", "update", "destroy"]
    before: Any
    after: Any
    actor: Actor | None
    at: datetime
    context: Mapping[str, Any]
    position: int
    transaction: int
    _rules: Rules = dataclasses.field(
        repr=False, compare=False
    )  # those that `before` was stored under


def _change(record: Record, id: str, old: Rules, kind: Any, before: Any, after: Any) -> ValueChange:
    type, _, id = id.partition("/")
    return ValueChange(
        *(type, id, record.tenant, old.name, old.id, kind, before, after),
        *(record.actor, record.at, record.metadata, record.position, record.transaction, old),
    )


def changes_of(record: Record, slots: Mapping[str, Rules]) -> Iterator[ValueChange]:
    """The changes in one event."""
    event = record.event
    assert isinstance(event, ValuesChanged)
    for slot in {**event.after, **event.before}:
        if slot not in event.hidden:
            rules, had, has = slots[slot], slot in event.before, slot in event.after
            kind = "update" if had and has else "create" if has else "destroy"
            before, after = rules.read(event.before.get(slot)), rules.read(event.after.get(slot))
            yield _change(record, record.id, rules, kind, before, after)


def history(
    core: Core, definitions: Definitions, type: str, id: str, scope: Scope
) -> list[ValueChange]:
    """A record's changes, oldest first. A change of type is one too, at the event that made it."""
    with core.ambient.using(scope=scope):
        if core.get_or_none(Values, id := values_id(type, id)) is None:
            return []
        records = core.history(Values, id)
        catalogues = definitions.catalogues(type, [scope])
        slots = definitions.by_slot(catalogues)
        found = [change for record in records for change in changes_of(record, slots)]
        for ended, old, new in _conversions(core, catalogues):
            held = core.get_or_none(Values, id, Moment(position=ended.position))
            if held and old in held.slots and held.slots[old] != held.slots.get(new):
                values = (slots[slot].read(held.slots.get(slot)) for slot in (old, new))
                change = _change(ended, id, slots[old], "update", *values)
                found.append(replace(change, tenant=held.tenant))
    return sorted(found, key=lambda change: change.position or 2**63)


def _conversions(core: Core, catalogues: list[Catalogue]) -> list[tuple[Record, str, str]]:
    """Each event at which a field went from one slot to another."""
    found = []
    for catalogue in catalogues:
        if any(d.slot != d.id for d in (*catalogue.fields, *catalogue.former.values())):
            with core.ambient.using(scope=catalogue.scope):
                records = core.history(Catalogue, catalogue.id)
            slots: dict[str, str] = {}
            for record in records:
                if isinstance(event := record.event, ConversionEnded) and event.converted:
                    found.append(
                        (record, slots.get(event.field.id, event.field.id), event.field.slot)
                    )
                    slots[event.field.id] = event.field.slot
    return found
