"""`engine.values`: what records hold in their custom fields."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from functools import reduce
from typing import Any

from erstwhile.core import Core, OpenTransaction
from erstwhile.domain.errors import InvalidInput, InvalidValue, NotFound, unknown
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.filters import Where
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.text import count
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.objects import Attachment, Image
from erstwhile.domain.values.scalars import EXACT
from erstwhile.domain.values.values import Slots
from erstwhile.domain.values.values import Values as Stored
from erstwhile.infrastructure.files.formats import Formats
from erstwhile.values import changes
from erstwhile.values.changes import ValueChange
from erstwhile.values.definitions import Definitions
from erstwhile.values.rows import RowMapper
from erstwhile.values.totals import Totals
from erstwhile.values.writing import DROP, UNSET, Plan, ValueWriter, uploaded, values_key

logger = logging.getLogger("erstwhile")
Type = type[Aggregate]
Given = Mapping[str, Any]


@dataclass(frozen=True)
class Written:
    """The ids of the records that changed, and for each that was skipped, its faulty fields."""

    changed: list[str]
    invalid: dict[str, dict[str, list[str]]]
    _unit: OpenTransaction = field(repr=False, compare=False)

    @property
    def transaction(self) -> int | None:
        """The write's group id, once it has committed, if anything changed."""
        return self._unit.position or None if self.changed else None


class Values:
    """A value is missing, None or present. The record must exist, and its own scope decides."""

    def __init__(self, core: Core, definitions: Definitions, writer: ValueWriter, totals: Totals):
        self._core, self._definitions = core, definitions
        self._writer, self._totals = writer, totals

    def _write(
        self,
        cls: Type,
        ids: Sequence[str],
        plan: Plan,
        actor: Actor | None,
        skip: bool = False,
        **options: Any,
    ) -> Written:
        def work(unit: OpenTransaction) -> Written:
            scopes = self._core.scopes_of(cls, ids, required=not skip)
            invalid = {id: {"id": ["does not exist"]} for id in ids if id not in scopes}
            changed = self._writer.write(
                unit, cls, scopes, plan, invalid=invalid if skip else None, **options
            )
            return Written(changed, invalid, unit)

        with self._core.ambient.context(actor, {}):
            return self._core.atomically(work)

    def set(
        self,
        cls: Type,
        id: str,
        values: Given,
        *,
        actor: Actor | None = None,
        at: datetime | None = None,
    ) -> Written:
        """Write some of a record's values, or raise `InvalidValue` and write none."""
        return self.set_many(cls, {id: values}, actor=actor, at=at)

    def set_many(
        self,
        cls: Type,
        records: Mapping[str, Given] | Iterable[str],
        values: Given | None = None,
        *,
        skip_invalid: bool = False,
        actor: Actor | None = None,
        at: datetime | None = None,
    ) -> Written:
        """Write in one commit: values for each id, or the same `values` for a list of ids."""
        if isinstance(records, Mapping) == (values is not None) or isinstance(records, str):
            raise InvalidInput("give a mapping of ids to values, or a list of ids and their values")
        if isinstance(records, Mapping):
            each = {id: uploaded(given) for id, given in records.items()}
        else:
            each = dict.fromkeys(records, uploaded(values or {}))
        return self._write(cls, list(each), lambda id, *_: each[id], actor, skip_invalid, at=at)

    def unset(self, cls: Type, id: str, *names: str, actor: Actor | None = None) -> Written:
        """Make values missing."""
        return self.set(cls, id, dict.fromkeys(names, DROP), actor=actor)

    def initialize(
        self, cls: Type, id: str, values: Given | None = None, *, actor: Actor | None = None
    ) -> Written:
        """Write `values`, and the defaults of fields that are missing.

        Required ones must be there.
        """
        given = uploaded(values or {})

        def plan(_: str, fields: Mapping[str, Rules], slots: Slots) -> Given:
            bare = (
                r
                for r in fields.values()
                if r.definition.default is not None and r.slot not in slots
            )
            return {**{rules.name: _default(rules) for rules in bare}, **given}

        return self._write(cls, [id], plan, actor, complete=True)

    def backfill(self, cls: Type, name: str, *, actor: Actor | None = None) -> int:
        """Give a field's default to records where it is missing or None, in batches.

        Returns how many.
        """
        core, scope = self._core, self._core.ambient.over(cls)
        found = self._definitions.for_query(self._core.types[cls].name, scope, NOW, [name])[name]
        if all(rules.definition.default is None for rules in found):
            raise InvalidInput(f"{name!r} has no default")

        def plan(_: str, fields: Mapping[str, Rules], slots: Slots) -> Given:
            rules = fields.get(name)
            wanted = (
                rules and rules.definition.default is not None and slots.get(rules.slot) is None
            )
            return {name: _default(rules)} if rules and wanted else {}

        filled, last = 0, None
        with core.ambient.using(scope=scope):
            while ids := [record.id for record in core.find_keys(cls, after=last, limit=500)]:
                filled += len(self._write(cls, ids, plan, actor).changed)
                last = ids[-1]
        return filled

    def validate(self, cls: Type, id: str, values: Given | None = None) -> dict[str, list[str]]:
        """The faults that a whole record would have with `values`, missing required fields too."""
        scope, [(fields, slots)] = (
            self._core.scopes_of(cls, [id])[id],
            self._read(cls, [id], NOW).values(),
        )
        held = {
            name: r.as_input(r.read(slots[r.slot]), r)
            for name, r in fields.items()
            if r.slot in slots
        }
        given = (
            {name: None for name, r in fields.items() if r.definition.required}
            | held
            | dict(uploaded(values or {}))
        )
        return self._writer.check(fields, slots, given, self._writer.site(scope))[2]

    def from_row(
        self,
        cls: Type,
        row: Mapping[str, str],
        *,
        zone: tzinfo = UTC,
        day_first: bool | None = None,
        decimal_comma: bool | None = None,
    ) -> dict[str, Any]:
        """A row of text as this scope's values, read as `import-values` would.

        It writes nothing.
        """
        scope, cells = (
            self._core.ambient.over(cls),
            ["" if c is None else str(c) for c in row.values()],
        )
        fields = self._definitions.by_scope(self._core.types[cls].name, [scope])[scope]
        mapper = RowMapper(list(row), fields, Formats(zone, day_first, decimal_comma=decimal_comma))
        mapper.study([(1, cells)])
        given, errors = mapper.map(1, cells)
        slots, _, refused = self._writer.check(fields, {}, given, self._writer.site(scope))
        if errors or refused:
            raise InvalidValue(errors | refused)
        return {name: fields[name].read(slots[fields[name].slot]) for name in given}

    def _read(
        self, cls: Type, ids: Sequence[str], moment: Moment
    ) -> dict[str, tuple[dict[str, Rules], Slots]]:
        scopes, type = self._core.scopes_of(cls, ids, moment), self._core.types[cls].name
        keys = {id: values_key(type, scope.tenant, id) for id, scope in scopes.items()}
        # At one moment, since a change of type moves the definition and the values together.
        with self._core.at_one_moment():
            fields = self._definitions.by_scope(type, scopes.values(), moment)
            stored = self._core.get_many(Stored, list(keys.values()), moment)
        return {
            id: (fields[scopes[id]], stored[k].slots if k in stored else {})
            for id, k in keys.items()
        }

    def get(
        self, cls: Type, id: str, *, at: datetime | None = None, position: int | None = None
    ) -> dict[str, Any]:
        """A record's values, now or under the names of that time. Missing ones are left out."""
        return self.get_many(cls, [id], at=at, position=position)[id]

    def get_many(
        self,
        cls: Type,
        ids: Iterable[str],
        *,
        at: datetime | None = None,
        position: int | None = None,
    ) -> dict[str, dict[str, Any]]:
        """Many records' values, in a fixed number of statements."""
        return {
            id: {name: r.read(slots[r.slot]) for name, r in fields.items() if r.slot in slots}
            for id, (fields, slots) in self._read(
                cls, list(ids), Moment.of(None, at, position)
            ).items()
        }

    def content(self, cls: Type, id: str, attachment: Attachment) -> bytes:
        """The bytes of an attachment that a record has, or had."""
        known = any(change.after == attachment for change in self.history(cls, id))
        site = self._writer.site(self._core.scopes_of(cls, [id])[id])
        if not known or (content := site.blob(attachment.digest)) is None:
            raise NotFound(
                f"{cls.__stored_name__} {id!r} has no such attachment, or its content is gone"
            )
        return content

    def history(self, cls: Type, id: str, name: str | None = None) -> list[ValueChange]:
        """A record's changes, or one field's, oldest first. It outlives the value and the field."""
        scope, type = self._core.scopes_of(cls, [id])[id], self._core.types[cls].name
        found = changes.history(self._core, self._definitions, type, id, scope)
        if name is None:
            return found
        if live := self._definitions.by_scope(type, [scope])[scope].get(name):
            return [change for change in found if change.field_id == live.id]
        names = {
            r.name
            for r in self._definitions.by_slot(self._definitions.catalogues(type, [scope])).values()
        }
        if name not in names:
            raise unknown("field", name, names)
        return [change for change in found if change.field == name]

    def revert(
        self, cls: Type, id: str, change: ValueChange, *, actor: Actor | None = None
    ) -> Written:
        """Restore a change's `before`, as a new change under today's rules."""
        tenant = self._core.ambient.over(cls).tenant or None
        if (change.type, change.id, change.tenant) != (self._core.types[cls].name, id, tenant):
            raise InvalidInput(f"that change is of {change.type} {change.id!r}, another record")
        return self._write(cls, [id], lambda _, fields, __: _undoing([change], fields), actor)

    def revert_transaction(self, transaction: int, *, actor: Actor | None = None) -> int:
        """Revert every change of one commit, in one commit. Returns how many records changed."""
        core = self._core
        events = core.events_of_commit(Stored, count("transaction", transaction))
        groups: dict[Type, dict[str, list[ValueChange]]] = defaultdict(dict)
        nothing = NotFound(
            f"transaction {transaction} changed no values, or not only in this scope"
        )
        for change in self._changes(events):
            cls = core.types.stored(change.type).cls
            if core.ambient.over(cls).tenant != (change.tenant or ""):
                raise nothing
            groups[cls].setdefault(change.id, []).append(change)
        if not groups:
            raise nothing

        def revert(cls: Type, each: dict[str, list[ValueChange]]) -> int:
            return len(
                self._write(
                    cls, list(each), lambda id, fields, _: _undoing(each[id], fields), actor
                ).changed
            )

        return core.atomically(lambda _: sum(revert(*group) for group in groups.items()))

    def _changes(self, records: Sequence[Record]) -> list[ValueChange]:
        slots: dict[str, Rules] = {}
        for type in {record.id.partition("/")[0] for record in records}:
            scopes = {Scope(record.tenant or "", record.workspace or "") for record in records}
            slots |= self._definitions.by_slot(self._definitions.catalogues(type, scopes))
        return [change for record in records for change in changes.changes_of(record, slots)]

    def restore(
        self,
        cls: Type,
        id: str,
        *,
        at: datetime | None = None,
        position: int | None = None,
        actor: Actor | None = None,
    ) -> Written:
        """Put a record's values back as they were at a moment, as a new change."""
        if (moment := Moment.of(None, at, position)) == NOW:
            raise InvalidInput("restore needs at= or position=")
        [(then, held)] = self._read(cls, [id], moment).values()
        old = {rules.id: rules for rules in then.values() if rules.slot in held}

        def plan(_: str, fields: Mapping[str, Rules], slots: Slots) -> Given:
            return {
                name: rules.as_input(was.read(held[was.slot]), was)
                if (was := old.get(rules.id))
                else UNSET
                for name, rules in fields.items()
                if held.get(rules.slot, ...) != slots.get(rules.slot, ...)
                or old.get(rules.id, rules).slot != rules.slot
            }

        return self._write(cls, [id], plan, actor)

    def distinct(
        self,
        cls: Type,
        name: str,
        *,
        where: Where | None = None,
        at: datetime | None = None,
        position: int | None = None,
    ) -> dict[Any, int]:
        """Each present value of a field, or each element, in order, with its number of records."""
        return self._totals.tally(cls, Moment.of(None, at, position), name, where)

    def min(
        self,
        cls: Type,
        name: str,
        *,
        where: Where | None = None,
        at: datetime | None = None,
        position: int | None = None,
    ) -> Any:
        """The least value, or None."""
        return min(self.distinct(cls, name, where=where, at=at, position=position), default=None)

    def max(
        self,
        cls: Type,
        name: str,
        *,
        where: Where | None = None,
        at: datetime | None = None,
        position: int | None = None,
    ) -> Any:
        """The greatest value, or None."""
        return max(self.distinct(cls, name, where=where, at=at, position=position), default=None)

    def sum(
        self,
        cls: Type,
        name: str,
        *,
        where: Where | None = None,
        at: datetime | None = None,
        position: int | None = None,
    ) -> int | Decimal:
        """The exact sum of a field of numbers."""
        moment = Moment.of(None, at, position)
        found = self._totals.tally(cls, moment, name, where, summing=True)
        total = reduce(
            EXACT.add, (EXACT.multiply(value, n) for value, n in found.items()), Decimal(0)
        )
        return int(total) if all(type(value) is int for value in found) else total

    def on_change(self, hook: Callable[[ValueChange], object]) -> Callable[[], None]:
        """Call `hook` for each change, after its commit. Returns the function that stops it."""

        def listener(_: Stored, record: Record) -> None:
            for change in self._changes([record]):
                try:
                    hook(change)
                except Exception:
                    logger.exception(
                        "a hook failed on %r at position %s", change.field, change.position
                    )

        return self._core.listen(Stored, listener)

    def on_image(self, hook: Callable[[ValueChange], object]) -> Callable[[], None]:
        """As `on_change`, for each image that is attached."""
        return self.on_change(lambda c: c.after and isinstance(c._rules.kind, Image) and hook(c))


def _default(rules: Rules) -> Any:
    return rules.as_input(rules.read(rules.definition.default), rules)


def _undoing(made: Sequence[ValueChange], fields: Mapping[str, Rules]) -> Given:
    """What puts each field back as it was before the first of these changes."""
    by_id, plan = {rules.id: rules for rules in fields.values()}, {}
    for change in reversed(made):
        if (rules := by_id.get(change.field_id)) is None:
            raise InvalidValue({change.field: ["has been deleted, or another field hides it"]})
        plan[rules.name] = (
            UNSET if change.change == "create" else rules.as_input(change.before, change._rules)
        )
    return plan
