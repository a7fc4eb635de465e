"""`engine.values`: what records hold in their custom fields."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from functools import wraps
from typing import Any

from erstwhile.core import Core, Key, UnitOfWork, deleted_among
from erstwhile.core.roles import TypeRoles
from erstwhile.domain.errors import InvalidInput, InvalidValue, NotFound, stored_in_part, unknown
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.filters import Where
from erstwhile.domain.model.identity import AnyActor, Id, Scope, checked, checked_id, id_text
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.types.structured import MAX_FILE_BYTES, Attachment, Image, Upload
from erstwhile.domain.values.values import ValuesRecord, owner_of
from erstwhile.infrastructure.files.columns import Formats
from erstwhile.values.history import ValueChange, ValueHistory, require_hook, rules_of
from erstwhile.values.rows import RowMapper
from erstwhile.values.stored_values import (
    UNSET,
    Given,
    RecordValues,
    StoredValues,
    Written,
    values_key,
)
from erstwhile.values.totals import Totals

logger = logging.getLogger("erstwhile")

Type = type[Aggregate]

_BACKFILL_BATCH = 500


class Values:
    """A value is missing, None or present. The record must exist, and its own scope decides."""

    def __init__(self, core: Core, stored: StoredValues) -> None:
        self._core = core
        self._stored = stored
        self._definitions = stored.definitions
        self._history = ValueHistory(core, stored)
        self._totals = Totals(core)

    def set(
        self,
        cls: Type,
        id: Id,
        values: Given,
        *,
        actor: AnyActor | None = None,
        at: datetime | None = None,
    ) -> Written:
        """Write some of a record's values, or raise `InvalidValue` and write none."""
        return self.set_many(cls, {checked_id("an id", id): values}, actor=actor, at=at)

    def set_many(
        self,
        cls: Type,
        records: Mapping[Any, Given] | Iterable[Id],
        values: Given | None = None,
        *,
        skip_invalid: bool = False,
        actor: AnyActor | None = None,
        at: datetime | None = None,
    ) -> Written:
        """Write in one commit: values for each id, or the same `values` for a list of ids."""
        if isinstance(records, Mapping) and values is None:
            given = {id_text(id): _with_files_read(each) for id, each in records.items()}
            if len(given) < len(records):
                raise InvalidInput("two of the ids have the same text")
        elif not isinstance(records, Mapping) and values is not None:
            given = dict.fromkeys(_ids(records), _with_files_read(values))
        else:
            raise InvalidInput("give a mapping of ids to values, or a list of ids and their values")
        return self._stored.write(
            cls,
            list(given),
            lambda record: given[record.id],
            actor=actor,
            at=at,
            skip_invalid=skip_invalid,
        )

    def unset(self, cls: Type, id: Id, *names: str, actor: AnyActor | None = None) -> Written:
        """Make values missing."""
        given = {checked("a field's name", name): UNSET for name in names}
        return self.set(cls, id, given, actor=actor)

    def initialize(
        self, cls: Type, id: Id, values: Given | None = None, *, actor: AnyActor | None = None
    ) -> Written:
        """Write `values`, and the defaults of fields that are missing.

        Required ones must be there.
        """
        given = _with_files_read({} if values is None else values)

        def plan(record: RecordValues) -> Given:
            defaults = {
                rules.name: rules.default_as_input()
                for rules in record.fields.values()
                if rules.definition.default is not None
                and rules.is_known
                and rules.slot not in record.slots
            }
            return {**defaults, **given}

        return self._stored.write(cls, [id_text(id)], plan, actor=actor, complete=True)

    def backfill(self, cls: Type, name: str, *, actor: AnyActor | None = None) -> int:
        """Give a field's default to records where it is missing or None, in batches.

        Returns how many. Inside `engine.unscoped()` it does so in every tenant.
        """
        type, call_context = self._core.types[cls].name, self._core.call_context
        scope = call_context.over(cls, query=True)
        found = self._definitions.for_query(type, scope, NOW)
        if checked("a field's name", name) not in found:
            raise unknown("field", name, found)
        if all(rules.definition.default is None for rules in found[name]):
            raise InvalidInput(f"{name!r} has no default")

        def plan(record: RecordValues) -> Given:
            rules = record.fields.get(name)
            if rules is None or rules.definition.default is None:
                return {}
            if record.slots.get(rules.slot) is not None:
                return {}
            if deleted_among(self._core, [Key(type, record.scope.tenant, record.id)]):
                return {}
            return {name: rules.default_as_input()}

        largest = max(sum(map(len, rules.definition.default or ())) for rules in found[name])
        scopes = [scope]
        if scope.everything:
            scopes = [Scope(tenant or "") for tenant in self._core.count_by(cls, "tenant")]

        def require_editor(_: UnitOfWork) -> None:
            for each in scopes:
                TypeRoles(self._core, cls).require_editor({"": each})

        with call_context.context(actor, {}):
            self._core.atomically(require_editor)  # First, so that no refusal comes halfway.
        filled = 0
        try:
            for each in scopes:
                with call_context.using(scope=each):
                    for ids in self._batches(cls, largest):
                        filled += len(self._stored.write(cls, ids, plan, actor=actor).changed)
        except Exception as error:
            if not filled or call_context.unit() is not None:
                raise
            raise stored_in_part("the backfill", error, "call it again to finish it") from error
        return filled

    def _batches(self, cls: type[Aggregate], more_bytes: int) -> Iterator[list[str]]:
        last = None
        while keys := self._core.find_keys(cls, after=last, limit=_BACKFILL_BATCH):
            held = [values_key(key.type, key.tenant, key.id) for key in keys]
            for portion in self._core.portions(ValuesRecord, held, more_bytes):
                yield [owner_of(key.id).id for key in portion]
            last = keys[-1].id

    def validate(
        self, cls: Type, id: Id | None, values: Given | None = None
    ) -> dict[str, list[str]]:
        """The faults that a whole record would have with `values`, missing required fields too.

        With no id they are those of a new record, as `initialize` would find them.
        """
        record = self._new_record(cls) if id is None else self._stored.read_one(cls, id_text(id))
        given = _with_files_read({} if values is None else values)
        whole = dict(given)
        for name, rules in record.fields.items():
            held = record.slots.get(rules.slot)
            if name in given:
                if rules.is_held(given[name], held):
                    del whole[name]  # A write of it would pass, and change nothing.
            elif not rules.is_known:
                continue
            elif rules.slot in record.slots:
                whole[name] = rules.stored_as_input(held, rules)
            elif id is None and rules.definition.default is not None:
                whole[name] = rules.default_as_input()  # as `initialize` would
            elif rules.definition.required:
                whole[name] = None
        place = self._stored.place(record.scope)
        return self._stored.check(record.fields, record.slots, whole, place, rechecks=True).errors

    def _new_record(self, cls: type[Aggregate]) -> RecordValues:
        type, scope = self._core.types[cls].name, self._core.call_context.over(cls)
        return RecordValues("", scope, self._definitions.in_scope(type, scope), {})

    def from_row(
        self,
        cls: Type,
        row: Mapping[str, str],
        *,
        zone: tzinfo = UTC,
        day_first: bool | None = None,
        decimal_comma: bool | None = None,
        currency: str | None = None,
        list_separator: str | None = None,
    ) -> dict[str, Any]:
        """A row of text as this scope's values, read as `import-values` would.

        It writes nothing.
        """
        formats = Formats(
            zone=zone,
            day_first=day_first,
            decimal_comma=decimal_comma,
            currency=currency,
            list_separator=list_separator,
        )
        if not isinstance(row, Mapping) or not all(isinstance(header, str) for header in row):
            raise InvalidInput("a row is a mapping from headers to text")
        scope = self._core.call_context.over(self._core.types[cls].cls)
        cells = ["" if cell is None else str(cell) for cell in row.values()]
        fields = self._definitions.in_scope(self._core.types[cls].name, scope)
        mapper = RowMapper(list(row), fields, formats)
        line = 1
        mapper.study(lambda: [(line, cells)])
        given, unreadable = mapper.map(line, cells)
        outcome = self._stored.check(fields, {}, given, self._stored.place(scope))
        if unreadable or outcome.errors:
            raise InvalidValue(unreadable | outcome.errors)
        return {name: fields[name].read(outcome.after[fields[name].slot]) for name in given}

    def get(
        self,
        cls: Type,
        id: Id,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> dict[str, Any]:
        """A record's values, now or under the names of that time. Missing ones are left out."""
        return self.get_many(cls, [id], at=at, position=position, known_at=known_at)[id_text(id)]

    def get_many(
        self,
        cls: Type,
        ids: Iterable[Id],
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> dict[str, dict[str, Any]]:
        """Many records' values, in a fixed number of statements."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        records = self._stored.read(cls, _ids(ids), moment)
        return {record.id: record.by_name() for record in records}

    def content(self, cls: Type, id: Id, attachment: Attachment) -> bytes:
        """The bytes of an attachment that a record has, or had."""
        if not isinstance(attachment, Attachment):
            raise InvalidInput(f"content takes an Attachment, not {type(attachment).__name__}")
        known = any(change.after == attachment for change in self.history(cls, id))
        [scope] = self._core.scopes_of(cls, [id_text(id)]).values()
        content = self._stored.place(scope).blob(attachment.digest) if known else None
        if content is None:
            raise NotFound(
                f"{cls.__stored_name__} {id!r} has no such attachment, or its content is gone"
            )
        return content

    def history(self, cls: Type, id: Id, name: str | None = None) -> list[ValueChange]:
        """A record's changes, or one field's, oldest first. It outlives the value and the field."""
        return self._history.of_record(cls, id_text(id), name)

    def revert(
        self, cls: Type, id: Id, change: ValueChange, *, actor: AnyActor | None = None
    ) -> Written:
        """Restore a change's `before`, as a new change under today's rules."""
        return self._history.revert(cls, id_text(id), change, actor)

    def revert_transaction(self, transaction: int, *, actor: AnyActor | None = None) -> int:
        """Revert every change of one commit, in one commit. Returns how many records changed.

        Raises `Conflict`, and changes nothing, if one of those values has been changed since.
        """
        return self._history.revert_transaction(transaction, actor)

    def restore(
        self,
        cls: Type,
        id: Id,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
        actor: AnyActor | None = None,
    ) -> Written:
        """Put a record's values back as they were at a moment, as a new change."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        return self._history.restore(cls, id_text(id), moment, actor)

    def distinct(
        self,
        cls: Type,
        name: str,
        *,
        where: Where | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> dict[Any, int]:
        """Each present value of a field, or each element, in order, with its number of records."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        return self._totals.distinct(cls, name, where, moment)

    def min(
        self,
        cls: Type,
        name: str,
        *,
        where: Where | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> Any:
        """The first value in the field's order, or None."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        return next(iter(self._totals.distinct(cls, name, where, moment)), None)

    def max(
        self,
        cls: Type,
        name: str,
        *,
        where: Where | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> Any:
        """The last value in the field's order, or None."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        return next(reversed(self._totals.distinct(cls, name, where, moment)), None)

    def sum(
        self,
        cls: Type,
        name: str,
        *,
        where: Where | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> int | Decimal:
        """The exact sum of a field of numbers."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        return self._totals.sum(cls, name, where, moment)

    def on_change(self, hook: Callable[[ValueChange], object]) -> Callable[[], None]:
        """Call `hook` for each change, after its commit. Returns the function that stops it."""
        require_hook(hook)

        @wraps(hook)  # The outbox knows it by the hook's name.
        def listener(_: ValuesRecord, record: Record) -> None:
            for change in self._history.of_events([record]):
                try:
                    hook(change)
                except Exception:
                    logger.exception(
                        "a hook failed on %r at position %s", change.field, change.position
                    )

        return self._core.listen(ValuesRecord, listener)

    def on_image(self, hook: Callable[[ValueChange], object]) -> Callable[[], None]:
        """As `on_change`, for each image that is attached."""
        require_hook(hook)

        @wraps(hook)
        def images_only(change: ValueChange) -> None:
            if change.after and isinstance(rules_of(change).field_type, Image):
                hook(change)

        return self.on_change(images_only)


def _ids(given: Iterable[Id]) -> list[str]:
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | bytearray):
        raise InvalidInput(f"expected a list of ids, not {given!r}")
    return [checked_id("an id", id) for id in given]


def _with_files_read(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Values with an `Upload` for each file. A write may be retried, and a file reads only once."""
    if not isinstance(values, Mapping):
        raise InvalidInput(f"values must be a mapping of field names, not {type(values).__name__}")
    for name in values:
        if not isinstance(name, str):
            raise InvalidInput(f"a field's name must be a string, not {type(name).__name__}")
    uploads = {
        name: _read(raw)
        for name, raw in values.items()
        if hasattr(raw, "__fspath__") or callable(getattr(raw, "read", None))
    }
    return {**values, **uploads} if uploads else values


def _read(source: Any) -> Upload | OSError:
    try:
        if isinstance(source, os.PathLike):
            with open(source, "rb") as file:
                return _read(file)
        name = getattr(source, "name", None)
        filename = os.path.basename(name) if isinstance(name, str) else None
        return Upload(source.read(MAX_FILE_BYTES + 1), filename)
    except OSError as error:
        return error  # It becomes that field's fault.
