"""Checks values and fires their events. Every write of a value comes through here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import InitVar, dataclass
from datetime import datetime
from typing import Any, NamedTuple

from pydantic import BaseModel, GetCoreSchemaHandler
from pydantic_core import CoreSchema

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.core.deleted import deleted_among
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.errors import InvalidInput, InvalidValue, NotFound, TransactionFull, unknown
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.sendable import sent_as
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values.cells import same_value
from erstwhile.domain.values.field import Rules, reasons
from erstwhile.domain.values.values import Slots, Values, ValuesChanged, values_id
from erstwhile.infrastructure.store.blobs import BlobStore
from erstwhile.values.definitions import Definitions
from erstwhile.values.place import RecordPlace
from erstwhile.values.reading import RecordValues, ValueReader

UNSET: Any = object()
"""A caller's wish to make a value missing, which a required field refuses."""
MISSING: Any = object()
"""No value. An undo may write it even to a required field, since the value was missing before."""

Given = Mapping[str, Any]
"""Raw values, by their fields' names."""
Errors = dict[str, list[str]]
"""Each faulty field's reasons."""
Plan = Callable[[RecordValues], Given]
"""Says what to write to a record, in view of what it holds. It runs again if the write retries."""


@dataclass(frozen=True)
class Written:
    """The ids of the records that changed, and for each that was skipped, its faulty fields."""

    changed: list[str]
    invalid: dict[str, dict[str, list[str]]]
    # Not a field, so that whatever turns the fields into JSON leaves it out.
    unit: InitVar[Any] = None

    def __post_init__(self, unit: OpenTransaction | None) -> None:
        object.__setattr__(self, "_unit", unit)

    @property
    def transaction(self) -> int | None:
        """The write's group id, once it has committed, if anything changed."""
        unit: OpenTransaction | None = vars(self)["_unit"]
        return unit.position or None if unit and self.changed else None

    @classmethod
    def __get_pydantic_core_schema__(cls, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return sent_as(cls, WrittenValues, WrittenValues.model_validate, handler)


class WrittenValues(BaseModel, from_attributes=True, defer_build=True):
    """A `Written` as it is sent."""

    changed: list[str]
    invalid: dict[str, dict[str, list[str]]]
    transaction: int | None


class Checked(NamedTuple):
    """What some slots would hold, which of them belong to a change of type, and the faults."""

    after: Slots
    hidden: list[str]
    errors: Errors


class ValueWriter:
    """Any number of records take a fixed number of statements."""

    def __init__(
        self, core: Core, definitions: Definitions, reader: ValueReader, blobs: BlobStore
    ) -> None:
        self._core = core
        self._definitions = definitions
        self._reader = reader
        self._blobs = blobs

    def place(self, scope: Scope) -> RecordPlace:
        """The place for a value in `scope`."""
        return RecordPlace(self._core, self._blobs, scope)

    def write(
        self,
        cls: type[Aggregate],
        ids: Sequence[str],
        plan: Plan,
        *,
        actor: AnyActor | None,
        at: datetime | None = None,
        complete: bool = False,
        skip_invalid: bool = False,
        reverts: bool = False,
    ) -> Written:
        """Write to these records in one commit. With `complete`, required fields must be there.

        A write that `reverts` rechecks what a record holds, and may also change a deleted one.
        """

        def work(unit: OpenTransaction) -> Written:
            scopes = self._core.scopes_of(cls, ids, required=not skip_invalid)
            TypeRoles(self._core, cls).require_editor(scopes)
            invalid = {id: {"id": ["does not exist"]} for id in ids if id not in scopes}
            type = self._core.types[cls].name
            records = self._reader.load(type, scopes)
            fields_then = {}
            if at:
                fields_then = self._definitions.by_scope(type, scopes.values(), Moment.of(at=at))
            keys = (Key(type, scope.tenant, id) for id, scope in scopes.items())
            deleted = set() if reverts else {key.id for key in deleted_among(self._core, keys)}
            changed = []
            for record in records:
                place = self.place(record.scope)
                after, hidden, errors = self.check(
                    record.fields, record.slots, plan(record), place, rechecks=reverts
                )
                if at:
                    errors |= _retyped_since(fields_then[record.scope], record, after)
                if complete:
                    for name in _required_but_empty(record, after):
                        errors.setdefault(name, ["is required"])
                if errors:
                    if not skip_invalid:
                        raise InvalidValue(errors, f"{type} {record.id!r}")
                    invalid[record.id] = errors
                    continue
                event = _event(record.slots, after, hidden)
                if event is not None and event.after and record.id in deleted:
                    if not skip_invalid:
                        raise NotFound(f"{type} {record.id!r} is deleted")
                    invalid[record.id] = {"id": ["is deleted"]}
                elif event is not None:
                    try:
                        self._fire(values_id(type, record.id), record.scope, event, at)
                    except InvalidInput as error:
                        if not skip_invalid or isinstance(error, TransactionFull):
                            raise
                        invalid[record.id] = {name: reasons(error) for name in plan(record)}
                        continue
                    place.store_kept(unit)
                    changed.append(record.id)
            return Written(changed, invalid, unit)

        with self._core.ambient.context(actor, {}):
            return self._core.atomically(work)

    def check(
        self,
        fields: Mapping[str, Rules],
        slots: Slots,
        given: Given,
        place: RecordPlace,
        *,
        rechecks: bool = False,
    ) -> Checked:
        """What would come of writing `given` to a record that has `slots`.

        A value that the record already holds passes, unless the caller `rechecks` those.
        """
        after: Slots = {}
        hidden = []
        errors = {}
        for name, raw in given.items():
            try:
                rules = fields.get(name)
                if rules is None:
                    raise unknown("field", name, fields)
                place.held = slots.get(rules.slot)
                if not rechecks and rules.is_held(raw, place.held):
                    continue
                if raw is UNSET and rules.definition.required and rules.slot in slots:
                    raise ValueError("is required")
                removing = raw is UNSET or raw is MISSING
                atoms = MISSING if removing else rules.admit(raw, place)
                after[rules.slot] = atoms
                if rules.next:
                    hidden.append(rules.next.slot)
                    converted = MISSING if removing else rules.next.converted(atoms, rules, place)
                    after[rules.next.slot] = converted
            except ValueError as error:
                errors[name] = reasons(error)
        return Checked(after, hidden, errors)

    def write_slot(self, key: Key, values: Values, slot: str, atoms: Any, *, hidden: bool) -> None:
        """In a transaction, put atoms that need no check in one slot, or empty it with MISSING."""
        self.write_slots(key, values, {slot: atoms}, [slot] if hidden else [])

    def write_slots(self, key: Key, values: Values, after: Slots, hidden: list[str]) -> None:
        """The same for several slots, in one event."""
        event = _event(values.slots, after, hidden)
        if event is not None:
            self._fire(key.id, values.scope, event)

    def _fire(
        self, id: str, scope: Scope, event: ValuesChanged, at: datetime | None = None
    ) -> None:
        with self._core.ambient.using(scope=scope):
            self._core.fire(Values, id, event, at=at)


def _retyped_since(fields_then: Mapping[str, Rules], record: RecordValues, after: Slots) -> Errors:
    """The faults of a write that is dated when some of its fields had another type."""
    errors = {}
    for old in fields_then.values():
        for rules in record.fields.values():
            if rules.id == old.id and rules.slot != old.slot and rules.slot in after:
                errors[rules.name] = ["cannot be dated before its type was changed"]
    return errors


def _required_but_empty(record: RecordValues, after: Slots) -> list[str]:
    slots = record.slots | after
    return [
        name
        for name, rules in record.fields.items()
        if rules.definition.required and rules.is_known and not slots.get(rules.slot)
    ]


def _event(slots: Slots, after: Slots, hidden: list[str]) -> ValuesChanged | None:
    """The event for the slots of `after` that differ, if any do."""
    differing = [
        slot for slot, atoms in after.items() if not alike(slots.get(slot, MISSING), atoms)
    ]
    if not differing:
        return None
    return ValuesChanged(
        before={slot: slots[slot] for slot in differing if slot in slots},
        after={slot: after[slot] for slot in differing if after[slot] is not MISSING},
        hidden=hidden,
    )


def alike(old: Any, new: Any) -> bool:
    """Whether two slots hold the same. Each is atoms, None or MISSING."""
    if old == new:
        return True
    return isinstance(old, list) and isinstance(new, list) and same_value(old, new)
