"""The history of values, and the undoing of its changes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any, Literal, NamedTuple

from erstwhile.core import Core, UnitOfWork
from erstwhile.domain.errors import Conflict, InvalidInput, InvalidValue, NotFound, unknown
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.identity import Actor, ActorKind, AnyActor, Scope, checked, count
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.catalogue import Catalogue, ConversionEnded
from erstwhile.domain.values.cells import to_atoms
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.values import Owner, ValuesChanged, ValuesRecord, owner_of, values_id
from erstwhile.values.stored_values import (
    MISSING,
    Given,
    RecordValues,
    StoredValues,
    Written,
    alike,
    values_key,
)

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


ChangesById = Mapping[str, Sequence[ValueChange]]


class _Conversion(NamedTuple):
    """The event at which a field went from one slot to another."""

    record: Record
    old_slot: str
    new_slot: str


class ValueHistory:
    """Tells the log's events about slots as changes of fields."""

    def __init__(self, core: Core, stored: StoredValues) -> None:
        self._core = core
        self._stored = stored
        self._definitions = stored.definitions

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

    def _all_changes(self, owner: Owner, scope: Scope) -> list[ValueChange]:
        """Oldest first. A change of type is one too, at the event that made it."""
        id = values_id(owner.type, owner.id)
        with self._core.call_context.using(scope=scope):
            if self._core.get_or_none(ValuesRecord, id) is None:
                return []
            records = self._core.history(ValuesRecord, id)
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
        with self._core.call_context.using(scope=catalogue.scope):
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
        values = self._core.get_or_none(ValuesRecord, values_id(owner.type, owner.id), moment)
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

    # Nothing is taken out of the log. An undo is a new change, under today's rules.

    def revert(
        self, cls: type[Aggregate], id: str, change: ValueChange, actor: AnyActor | None
    ) -> Written:
        """As `Values.revert`."""
        if not isinstance(change, ValueChange):
            raise InvalidInput(
                f"revert takes one of the changes that history gives, not {change!r}"
            )
        type = self._core.types[cls].name
        tenant = self._core.call_context.over(cls).tenant or None
        if change.type != type or change.id != id or change.tenant != tenant:
            raise InvalidInput(f"that change is of {change.type} {change.id!r}, another record")
        return self._stored.write(cls, [id], partial(_undoing, [change]), actor=actor, reverts=True)

    def revert_transaction(self, transaction: int, actor: AnyActor | None) -> int:
        """As `Values.revert_transaction`."""
        events = self._core.events_of_commit(ValuesRecord, count("transaction", transaction))
        by_type = self._changes_of(transaction, events)

        def undo(cls: type[Aggregate], changes: ChangesById) -> Written:
            def plan(record: RecordValues) -> Given:
                given = _undoing(changes[record.id], record)
                if edited := self._edited_since(changes[record.id], record):
                    raise self._conflict(edited, record, events)
                return given

            return self._stored.write(cls, list(changes), plan, actor=actor, reverts=True)

        def work(_: UnitOfWork) -> int:
            return sum(len(undo(cls, changes).changed) for cls, changes in by_type.items())

        return self._core.atomically(work)

    def restore(
        self, cls: type[Aggregate], id: str, moment: Moment, actor: AnyActor | None
    ) -> Written:
        """As `Values.restore`."""
        if moment == NOW:
            raise InvalidInput("restore needs at= or position= or known_at=")
        then = self._stored.read_one(cls, id, moment)
        return self._stored.write(cls, [id], lambda now: _restoring(then, now), actor=actor)

    def _changes_of(
        self, transaction: int, events: Sequence[Record]
    ) -> Mapping[type[Aggregate], ChangesById]:
        # One answer for both, so that a tenant learns nothing of another's transactions.
        not_found = NotFound(
            f"transaction {transaction} changed no values, or not only in this scope"
        )
        by_type: dict[type[Aggregate], dict[str, list[ValueChange]]] = defaultdict(dict)
        for change in self.of_events(events, whole=True):
            cls = self._core.types.stored(change.type).cls
            if self._core.call_context.over(cls).tenant != (change.tenant or ""):
                raise not_found
            by_type[cls].setdefault(change.id, []).append(change)
        if not by_type:
            raise not_found
        return by_type

    def _edited_since(
        self, changes: Sequence[ValueChange], record: RecordValues
    ) -> ValueChange | None:
        """A change whose field holds neither what the commit left nor what the undo would write."""
        by_id = {rules.id: rules for rules in record.fields.values()}
        firsts = {change.field_id: change for change in reversed(changes)}
        for last in {change.field_id: change for change in changes}.values():
            first, rules = firsts[last.field_id], by_id[last.field_id]
            left = MISSING if last.change == "destroy" else last.after
            found = MISSING if first.change == "create" else first.before
            if not any(self._holds(record, rules, each, rules_of(last)) for each in (left, found)):
                return last
        return None

    def _holds(self, record: RecordValues, rules: Rules, value: Any, source: Rules) -> bool:
        """Whether a field has a value that `source`, perhaps its earlier type, has read."""
        held = record.slots.get(rules.slot, MISSING)
        if value is None or value is MISSING:
            return held is value
        atoms: Any = to_atoms(source.field_type.cells(value))
        if source.slot != rules.slot:
            try:
                atoms = rules.converted(atoms, source, self._stored.place(record.scope))
            except ValueError:
                return False
        return alike(held, atoms)

    def _conflict(
        self, change: ValueChange, record: RecordValues, events: Sequence[Record]
    ) -> Conflict:
        key = values_key(change.type, record.scope.tenant, record.id)
        then = max(event.version for event in events if event.id == key.id)
        now = self._core.get_many(ValuesRecord, [key])[key].version
        return Conflict(change.type, record.id, then, now, changed=change.field)


def require_hook(hook: object) -> None:
    """Refuse what cannot be called."""
    if not callable(hook):
        raise InvalidInput(f"a hook must be a function, not {type(hook).__name__}")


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


def _undoing(changes: Sequence[ValueChange], record: RecordValues) -> Given:
    """What puts each field back as it was before the first of these changes."""
    by_id = {rules.id: rules for rules in record.fields.values()}
    given = {}
    for change in reversed(changes):
        rules = by_id.get(change.field_id)
        if rules is None:
            raise InvalidValue({change.field: ["has been deleted, or another field hides it"]})
        if change.change == "create":
            given[rules.name] = MISSING
        else:
            given[rules.name] = rules.as_input(change.before, rules_of(change))
    return given


def _restoring(then: RecordValues, now: RecordValues) -> Given:
    """What puts today's fields back as they were."""
    filled_then = {rules.id: rules for rules in then.fields.values() if rules.slot in then.slots}
    given = {}
    for name, rules in now.fields.items():
        old = filled_then.get(rules.id)
        differs = then.slots.get(rules.slot, MISSING) != now.slots.get(rules.slot, MISSING)
        if old is None:
            if differs:
                given[name] = MISSING
        elif differs or old.slot != rules.slot:
            given[name] = rules.stored_as_input(then.slots[old.slot], old)
    return given
