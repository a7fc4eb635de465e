"""The history of values, and the hooks that follow it."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, replace
from datetime import datetime
from functools import wraps
from typing import Any, Literal, NamedTuple

from erstwhile.core import Core
from erstwhile.domain.errors import InvalidInput, NotFound, unknown
from erstwhile.domain.model.actors import Actor, ActorKind
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.text import checked
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values.catalogue import Catalogue, ConversionEnded
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.field_type import Place
from erstwhile.domain.values.types.files import Attachment, Image
from erstwhile.domain.values.values import Owner, Values, ValuesChanged, owner_of, values_id
from erstwhile.values.definitions import Definitions
from erstwhile.values.hooks import require_hook

logger = logging.getLogger("erstwhile")
_UNCOMMITTED = 2**63  # Sorts after every position.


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
    # The rules that `before` was stored under. They are no field, so that JSON leaves them out.
    stored_under: InitVar[Any] = None
    actor_kind: ActorKind = None

    def __post_init__(self, stored_under: Rules) -> None:
        object.__setattr__(self, "stored_under", stored_under)


def rules_of(change: ValueChange) -> Rules:
    """The rules that a change's `before` was stored under."""
    rules: Rules = vars(change)["stored_under"]
    return rules


class _Conversion(NamedTuple):
    """The event at which a field went from one slot to another."""

    record: Record
    old_slot: str
    new_slot: str


class History:
    """Tells the log's events about slots as changes of fields."""

    def __init__(
        self, core: Core, definitions: Definitions, place_in: Callable[[Scope], Place]
    ) -> None:
        self._core = core
        self._definitions = definitions
        self._place_in = place_in

    def of_record(self, cls: type[Aggregate], id: str, name: str | None) -> list[ValueChange]:
        """As `Values.history`."""
        scope = self._core.scopes_of(cls, [id])[id]
        type = self._core.types[cls].name
        changes = self._all_changes(Owner(type, id), scope)
        if name is None:
            return changes
        live = self._definitions.in_scope(type, scope).get(checked("a field's name", name))
        if live is not None:
            live.require_known()
            return [change for change in changes if change.field_id == live.id]
        by_slot = self._definitions.by_slot(self._definitions.catalogues(type, [scope]))
        names = {rules.name for rules in by_slot.values()}
        if name not in names:
            raise unknown("field", name, names)
        return [change for change in changes if change.field == name]

    def of_events(self, records: Sequence[Record], *, whole: bool = False) -> list[ValueChange]:
        """The changes in some events, of any types and scopes.

        Those of a field type that this code lacks are left out, or with `whole` refused.
        """
        scopes = {Scope(record.tenant or "", record.workspace or "") for record in records}
        by_slot: dict[str, Rules] = {}
        for type in {owner_of(record.id).type for record in records}:
            by_slot |= self._definitions.by_slot(self._definitions.catalogues(type, scopes))
        for record in records if whole else ():
            for slot in _visible_slots(record):
                by_slot[slot].require_known()
        return [change for record in records for change in _changes_in(record, by_slot)]

    def content(self, cls: type[Aggregate], id: str, attachment: Attachment) -> bytes:
        """As `Values.content`. The history says whether the record ever had the attachment."""
        if not isinstance(attachment, Attachment):
            raise InvalidInput(f"content takes an Attachment, not {type(attachment).__name__}")
        known = any(change.after == attachment for change in self.of_record(cls, id, None))
        scope = self._core.scopes_of(cls, [id])[id]
        content = self._place_in(scope).blob(attachment.digest) if known else None
        if content is None:
            raise NotFound(
                f"{cls.__stored_name__} {id!r} has no such attachment, or its content is gone"
            )
        return content

    def on_change(self, hook: Callable[[ValueChange], object]) -> Callable[[], None]:
        """As `Values.on_change`."""
        require_hook(hook)

        @wraps(hook)  # The outbox knows it by the hook's name.
        def listener(_: Values, record: Record) -> None:
            for change in self.of_events([record]):
                try:
                    hook(change)
                except Exception:
                    logger.exception(
                        "a hook failed on %r at position %s", change.field, change.position
                    )

        return self._core.listen(Values, listener)

    def on_image(self, hook: Callable[[ValueChange], object]) -> Callable[[], None]:
        """As `Values.on_image`."""
        require_hook(hook)

        @wraps(hook)
        def images_only(change: ValueChange) -> None:
            if change.after and isinstance(rules_of(change).field_type, Image):
                hook(change)

        return self.on_change(images_only)

    def _all_changes(self, owner: Owner, scope: Scope) -> list[ValueChange]:
        """Oldest first. A change of type is one too, at the event that made it."""
        id = values_id(owner.type, owner.id)
        with self._core.ambient.using(scope=scope):
            if self._core.get_or_none(Values, id) is None:
                return []
            records = self._core.history(Values, id)
            catalogues = self._definitions.catalogues(owner.type, [scope])
            by_slot = self._definitions.by_slot(catalogues)
            changes = [change for record in records for change in _changes_in(record, by_slot)]
            for catalogue in catalogues:
                for conversion in self._conversions(catalogue):
                    change = self._change_made_by(conversion, owner, by_slot)
                    if change is not None:
                        changes.append(change)
        return sorted(changes, key=lambda change: change.position or _UNCOMMITTED)

    def _conversions(self, catalogue: Catalogue) -> list[_Conversion]:
        # A field's first slot is its id, so most catalogues' events need not be read.
        if all(definition.slot == definition.id for definition in catalogue.ever_defined()):
            return []
        with self._core.ambient.using(scope=catalogue.scope):
            records = self._core.history(Catalogue, catalogue.id)
        slot_of: dict[str, str] = {}
        conversions = []
        for record in records:
            event = record.event
            if isinstance(event, ConversionEnded) and event.converted:
                field = event.field
                old_slot = slot_of.get(field.id, field.id)
                conversions.append(_Conversion(record, old_slot, field.slot))
                slot_of[field.id] = field.slot
        return conversions

    def _change_made_by(
        self, conversion: _Conversion, owner: Owner, by_slot: Mapping[str, Rules]
    ) -> ValueChange | None:
        moment = Moment(position=conversion.record.position)
        values = self._core.get_or_none(Values, values_id(owner.type, owner.id), moment)
        if values is None or conversion.old_slot not in values.slots:
            return None
        before = values.slots[conversion.old_slot]
        after = values.slots.get(conversion.new_slot)
        old = by_slot[conversion.old_slot]
        new = by_slot[conversion.new_slot]
        if before == after or not (old.is_known and new.is_known):
            return None
        change = _change(
            conversion.record, owner, old, "update", before=old.read(before), after=new.read(after)
        )
        # The event is the catalogue's, which may be global.
        return replace(change, tenant=values.tenant)


def _visible_slots(record: Record) -> list[str]:
    event = record.event
    assert isinstance(event, ValuesChanged)
    return [slot for slot in {**event.after, **event.before} if slot not in event.hidden]


def _changes_in(record: Record, by_slot: Mapping[str, Rules]) -> Iterator[ValueChange]:
    event = record.event
    assert isinstance(event, ValuesChanged)
    owner = owner_of(record.id)
    for slot in _visible_slots(record):
        rules = by_slot[slot]
        if not rules.is_known:
            continue
        before = rules.read(event.before.get(slot))
        after = rules.read(event.after.get(slot))
        yield _change(
            record, owner, rules, _what_became_of(slot, event), before=before, after=after
        )


def _what_became_of(slot: str, event: ValuesChanged) -> Literal["create", "update", "destroy"]:
    if slot not in event.before:
        return "create"
    if slot not in event.after:
        return "destroy"
    return "update"


def _change(
    record: Record,
    owner: Owner,
    rules: Rules,
    change: Literal["create", "update", "destroy"],
    *,
    before: Any,
    after: Any,
) -> ValueChange:
    return ValueChange(
        type=owner.type,
        id=owner.id,
        tenant=record.tenant,
        field=rules.name,
        field_id=rules.id,
        change=change,
        before=before,
        after=after,
        actor=record.actor,
        actor_kind=record.actor_kind,
        at=record.at,
        context=record.metadata,
        position=record.position,
        transaction=record.transaction,
        stored_under=rules,
    )
