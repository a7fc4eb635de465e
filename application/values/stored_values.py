"""Reads and checks records' values, and fires their events. Every write comes through here."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import InitVar, dataclass
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from pydantic import BaseModel, GetCoreSchemaHandler
from pydantic_core import CoreSchema

from erstwhile.core import Core, Key, UnitOfWork, deleted_among
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.errors import (
    InvalidInput,
    InvalidValue,
    NotFound,
    ScopeRequired,
    TransactionFull,
    unknown,
)
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import sent_as
from erstwhile.domain.model.identity import AnyActor, Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.cells import same_value
from erstwhile.domain.values.field import Rules, reasons
from erstwhile.domain.values.values import Slots, ValuesChanged, ValuesRecord, owner_of, values_id
from erstwhile.infrastructure.store.blobs import BlobStore, DatabaseBlobs
from erstwhile.projections.queries.value_index import ValueIndex
from erstwhile.values.definitions import Definitions

_BATCH = 500

UNSET: Any = object()
"""A caller's wish to make a value missing, which a required field refuses."""
MISSING: Any = object()
"""No value. An undo may write it even to a required field, since the value was missing before."""

Given = Mapping[str, Any]
"""Raw values, by their fields' names."""
Errors = dict[str, list[str]]
"""Each faulty field's reasons."""


class RecordValues(NamedTuple):
    """The fields that hold for a record, by name, and what it has stored."""

    id: str
    scope: Scope
    fields: Mapping[str, Rules]
    slots: Slots

    def by_name(self) -> dict[str, Any]:
        """The record's values. Missing ones are left out, and those of an unknown type."""
        slots = self.slots
        return {
            name: rules.read(slots[rules.slot])
            for name, rules in self.fields.items()
            if rules.slot in slots and rules.is_known
        }


Plan = Callable[[RecordValues], Given]
"""Says what to write to a record, in view of what it holds. It runs again if the write retries."""


@dataclass(frozen=True)
class Written:
    """The ids of the records that changed, and for each that was skipped, its faulty fields."""

    changed: list[str]
    invalid: dict[str, dict[str, list[str]]]
    # Not a field, so that whatever turns the fields into JSON leaves it out.
    unit: InitVar[Any] = None

    def __post_init__(self, unit: UnitOfWork | None) -> None:
        object.__setattr__(self, "_unit", unit)

    @property
    def transaction(self) -> int | None:
        """The write's group id, once it has committed, if anything changed."""
        unit: UnitOfWork | None = vars(self)["_unit"]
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


class RecordPlace:
    """The domain's `Place`, for one write to one record."""

    def __init__(self, core: Core, blobs: BlobStore, scope: Scope) -> None:
        self._core = core
        self._blobs = blobs
        self._kept: dict[str, bytes] = {}
        self.scope = scope
        self.held: list[str] | None = None

    def exists(self, type: str, id: str, scope: Scope) -> bool:
        cls = self._core.types.named(type).cls
        caller = self._core.call_context.scope()
        try:
            with self._core.call_context.using(scope=scope):
                [found] = self._core.scopes_of(cls, [id]).values()
        except (NotFound, ScopeRequired):
            return False
        if deleted_among(self._core, [Key(cls.__stored_name__, found.tenant, id)]):
            return False
        if found.tenant and caller.tenant:
            return caller.reaches(found.tenant, found.workspace)
        return True

    def blob(self, digest: str) -> bytes | None:
        unit = self._core.call_context.unit()
        if unit:
            uncommitted = unit.blobs.get((self.scope.tenant, digest))
            if uncommitted is not None:
                return uncommitted
        return self._blobs.get(self.scope.tenant, digest)

    def keep(self, digest: str, content: bytes) -> None:
        self._kept[digest] = content

    def store_kept(self, unit: UnitOfWork) -> None:
        """Store the content that was kept, now that the write has been accepted."""
        for digest, content in self._kept.items():
            unit.blobs[self.scope.tenant, digest] = content
            put = partial(self._blobs.put, self.scope.tenant, digest, content)
            if isinstance(self._blobs, DatabaseBlobs):
                unit.with_commit(put)
            else:
                # Another store cannot join the commit. Content that nothing refers to is harmless.
                put()


class StoredValues:
    """Any number of records take a fixed number of statements."""

    def __init__(self, core: Core, index: ValueIndex, blobs: BlobStore) -> None:
        self.definitions = Definitions(core)
        self._core = core
        self._index = index
        self._blobs = blobs

    # Reading

    def read_one(self, cls: type[Aggregate], id: str, moment: Moment = NOW) -> RecordValues:
        """The values of a record, which must exist."""
        [record] = self.read(cls, [id], moment)
        return record

    def read(self, cls: type[Aggregate], ids: Sequence[str], moment: Moment) -> list[RecordValues]:
        """The values of records, which must exist."""
        core = self._core
        # At one moment, since a change of type moves the definition and the values together.
        return core.at_one_moment(
            lambda: self._load(core.types[cls].name, core.scopes_of(cls, ids, moment), moment)
        )

    def _load(
        self, type: str, scopes: Mapping[str, Scope], moment: Moment = NOW
    ) -> list[RecordValues]:
        """The values of records whose scopes are known, by their ids."""
        fields = self.definitions.by_scope(type, scopes.values(), moment)
        keys = {id: values_key(type, scope.tenant, id) for id, scope in scopes.items()}
        stored = self._core.get_many(ValuesRecord, list(keys.values()), moment)
        records = []
        for id, scope in scopes.items():
            values = stored.get(keys[id])
            slots = {} if values is None else values.slots
            records.append(RecordValues(id, scope, fields[scope], slots))
        return records

    def keys_in_slot(self, slot: str) -> Iterator[list[Key]]:
        """The keys of all tenants' values that have something in a slot, in batches.

        A value with several elements may come in more than one batch.
        """
        after = None
        while holdings := self._index.holders(slot, after, _BATCH):
            keys = (Key(ValuesRecord.__stored_name__, each.tenant, each.id) for each in holdings)
            yield list(dict.fromkeys(keys))
            after = holdings[-1]

    def without_deleted(self, keys: Iterable[Key]) -> list[Key]:
        """The keys of those values whose records are not deleted."""
        records = {}
        for key in keys:
            owner = owner_of(key.id)
            records[key] = Key(owner.type, key.tenant, owner.id)
        deleted = deleted_among(self._core, records.values())
        return [key for key, record in records.items() if record not in deleted]

    # Writing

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

        def work(unit: UnitOfWork) -> Written:
            scopes = self._core.scopes_of(cls, ids, required=not skip_invalid)
            TypeRoles(self._core, cls).require_editor(scopes)
            invalid = {id: {"id": ["does not exist"]} for id in ids if id not in scopes}
            type = self._core.types[cls].name
            records = self._load(type, scopes)
            fields_then = {}
            if at:
                fields_then = self.definitions.by_scope(type, scopes.values(), Moment.of(at=at))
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

        with self._core.call_context.context(actor, {}):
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

    def write_slots(self, key: Key, values: ValuesRecord, after: Slots, hidden: list[str]) -> None:
        """In a transaction, put atoms that need no check in slots, or empty them with MISSING."""
        event = _event(values.slots, after, hidden)
        if event is not None:
            self._fire(key.id, values.scope, event)

    def _fire(
        self, id: str, scope: Scope, event: ValuesChanged, at: datetime | None = None
    ) -> None:
        with self._core.call_context.using(scope=scope):
            self._core.fire(ValuesRecord, id, event, at=at)

    # When one life of a card gives way to another

    def reset(self, cls: type[Aggregate], id: str, moment: Moment | None) -> None:
        """In a transaction, give a record the values that it had at a moment, or none.

        They come back as they were stored, so no rule that is newer can refuse them.
        """
        type, scope = self._core.types[cls].name, self._core.scopes_of(cls, [id])[id]
        key = values_key(type, scope.tenant, id)
        values = self._core.get_many(ValuesRecord, [key]).get(key)
        if values is None:
            return
        past = self._core.get_many(ValuesRecord, [key], moment).get(key) if moment else None
        slots_then = past.slots if past else {}
        fields_then = self._fields_by_id(type, scope, moment) if moment else {}
        after: Slots = {}
        hidden = []
        for rules in self._fields_by_id(type, scope, NOW).values():
            old = fields_then.get(rules.id, rules)
            atoms = slots_then.get(old.slot, MISSING)
            after[rules.slot] = self._as_stored_by(rules, atoms, old, scope)
            if rules.next:
                hidden.append(rules.next.slot)
                converted = self._as_stored_by(rules.next, after[rules.slot], rules, scope)
                after[rules.next.slot] = converted
        self.write_slots(key, values, after, hidden)

    def _fields_by_id(self, type: str, scope: Scope, moment: Moment) -> dict[str, Rules]:
        """With those that a narrower field hides."""
        catalogues = self.definitions.catalogues(type, [scope], moment)
        return {rules.id: rules for each in catalogues for rules in self.definitions.live(each)}

    def _as_stored_by(self, rules: Rules, atoms: Any, source: Rules, scope: Scope) -> Any:
        """A value that does not fit its field's new type stays in history alone."""
        if atoms is MISSING or rules.slot == source.slot:
            return atoms
        with suppress(ValueError):
            return rules.converted(atoms, source, self.place(scope))
        return MISSING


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


def values_key(type: str, tenant: str, id: str) -> Key:
    """The key of a record's values."""
    return Key(ValuesRecord.__stored_name__, tenant, values_id(type, id))
