"""Writes earlier values again: `revert`, `revert_transaction` and `restore`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from erstwhile.core import Core, OpenTransaction
from erstwhile.domain.errors import Conflict, InvalidInput, InvalidValue, NotFound
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.text import count
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.cells import to_atoms
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.values import Values
from erstwhile.values.history import History, ValueChange, rules_of
from erstwhile.values.keys import values_key
from erstwhile.values.reading import RecordValues, ValueReader
from erstwhile.values.writing import MISSING, Given, ValueWriter, Written, alike

ChangesById = Mapping[str, Sequence[ValueChange]]


class Reverter:
    """Nothing is taken out of the log. An undo is a new change, under today's rules."""

    def __init__(
        self, core: Core, history: History, reader: ValueReader, writer: ValueWriter
    ) -> None:
        self._core = core
        self._history = history
        self._reader = reader
        self._writer = writer

    def revert(
        self, cls: type[Aggregate], id: str, change: ValueChange, actor: AnyActor | None
    ) -> Written:
        """As `Values.revert`."""
        if not isinstance(change, ValueChange):
            raise InvalidInput(
                f"revert takes one of the changes that history gives, not {change!r}"
            )
        type = self._core.types[cls].name
        tenant = self._core.ambient.over(cls).tenant or None
        if change.type != type or change.id != id or change.tenant != tenant:
            raise InvalidInput(f"that change is of {change.type} {change.id!r}, another record")
        return self._writer.write(cls, [id], partial(_undoing, [change]), actor=actor, reverts=True)

    def revert_transaction(self, transaction: int, actor: AnyActor | None) -> int:
        """As `Values.revert_transaction`."""
        events = self._core.events_of_commit(Values, count("transaction", transaction))
        by_type = self._changes_of(transaction, events)

        def undo(cls: type[Aggregate], changes: ChangesById) -> Written:
            def plan(record: RecordValues) -> Given:
                given = _undoing(changes[record.id], record)
                if edited := self._edited_since(changes[record.id], record):
                    raise self._conflict(edited, record, events)
                return given

            return self._writer.write(cls, list(changes), plan, actor=actor, reverts=True)

        def work(_: OpenTransaction) -> int:
            return sum(len(undo(cls, changes).changed) for cls, changes in by_type.items())

        return self._core.atomically(work)

    def restore(
        self, cls: type[Aggregate], id: str, moment: Moment, actor: AnyActor | None
    ) -> Written:
        """As `Values.restore`."""
        if moment == NOW:
            raise InvalidInput("restore needs at= or position= or known_at=")
        then = self._reader.read_one(cls, id, moment)
        return self._writer.write(cls, [id], lambda now: _restoring(then, now), actor=actor)

    def _changes_of(
        self, transaction: int, events: Sequence[Record]
    ) -> Mapping[type[Aggregate], ChangesById]:
        # One answer for both, so that a tenant learns nothing of another's transactions.
        not_found = NotFound(
            f"transaction {transaction} changed no values, or not only in this scope"
        )
        by_type: dict[type[Aggregate], dict[str, list[ValueChange]]] = defaultdict(dict)
        for change in self._history.of_events(events, whole=True):
            cls = self._core.types.stored(change.type).cls
            if self._core.ambient.over(cls).tenant != (change.tenant or ""):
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
                atoms = rules.converted(atoms, source, self._writer.place(record.scope))
            except ValueError:
                return False
        return alike(held, atoms)

    def _conflict(
        self, change: ValueChange, record: RecordValues, events: Sequence[Record]
    ) -> Conflict:
        key = values_key(change.type, record.scope.tenant, record.id)
        then = max(event.version for event in events if event.id == key.id)
        now = self._core.get_many(Values, [key])[key].version
        return Conflict(change.type, record.id, then, now, changed=change.field)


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
