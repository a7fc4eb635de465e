"""`engine.values`: what records hold in their custom fields."""

from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from typing import Any

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Where
from erstwhile.domain.model.text import Id, checked, checked_id, id_text
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values.types.files import Attachment
from erstwhile.infrastructure.files.columns import Formats
from erstwhile.values.defaults import Defaults
from erstwhile.values.history import History, ValueChange
from erstwhile.values.reading import ValueReader
from erstwhile.values.resetting import Resetter
from erstwhile.values.reverting import Reverter
from erstwhile.values.totals import Totals
from erstwhile.values.uploads import with_files_read
from erstwhile.values.validation import Validator
from erstwhile.values.writing import UNSET, Given, ValueWriter, Written

Type = type[Aggregate]


class Values:
    """A value is missing, None or present. The record must exist, and its own scope decides."""

    def __init__(
        self,
        *,
        reader: ValueReader,
        writer: ValueWriter,
        defaults: Defaults,
        validator: Validator,
        history: History,
        reverter: Reverter,
        resetter: Resetter,
        totals: Totals,
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._defaults = defaults
        self._validator = validator
        self._history = history
        self._reverter = reverter
        self._resetter = resetter
        self._totals = totals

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
            given = {id_text(id): with_files_read(each) for id, each in records.items()}
            if len(given) < len(records):
                raise InvalidInput("two of the ids have the same text")
        elif not isinstance(records, Mapping) and values is not None:
            given = dict.fromkeys(_ids(records), with_files_read(values))
        else:
            raise InvalidInput("give a mapping of ids to values, or a list of ids and their values")
        return self._writer.write(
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
        return self._defaults.initialize(
            cls, id_text(id), with_files_read({} if values is None else values), actor
        )

    def backfill(self, cls: Type, name: str, *, actor: AnyActor | None = None) -> int:
        """Give a field's default to records where it is missing or None, in batches.

        Returns how many. Inside `engine.unscoped()` it does so in every tenant.
        """
        return self._defaults.backfill(cls, name, actor)

    def validate(
        self, cls: Type, id: Id | None, values: Given | None = None
    ) -> dict[str, list[str]]:
        """The faults that a whole record would have with `values`, missing required fields too.

        With no id they are those of a new record, as `initialize` would find them.
        """
        return self._validator.validate(cls, id_text(id), values)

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
        return self._validator.from_row(cls, row, formats)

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
        records = self._reader.read(cls, _ids(ids), moment)
        return {record.id: record.by_name() for record in records}

    def content(self, cls: Type, id: Id, attachment: Attachment) -> bytes:
        """The bytes of an attachment that a record has, or had."""
        return self._history.content(cls, id_text(id), attachment)

    def history(self, cls: Type, id: Id, name: str | None = None) -> list[ValueChange]:
        """A record's changes, or one field's, oldest first. It outlives the value and the field."""
        return self._history.of_record(cls, id_text(id), name)

    def revert(
        self, cls: Type, id: Id, change: ValueChange, *, actor: AnyActor | None = None
    ) -> Written:
        """Restore a change's `before`, as a new change under today's rules."""
        return self._reverter.revert(cls, id_text(id), change, actor)

    def revert_transaction(self, transaction: int, *, actor: AnyActor | None = None) -> int:
        """Revert every change of one commit, in one commit. Returns how many records changed.

        Raises `Conflict`, and changes nothing, if one of those values has been changed since.
        """
        return self._reverter.revert_transaction(transaction, actor)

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
        return self._reverter.restore(cls, id_text(id), moment, actor)

    def _reset(self, cls: Type, id: str, moment: Moment | None) -> None:
        """Give a record the values that it had at a moment, or none."""
        self._resetter.reset(cls, id, moment)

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
        return self._history.on_change(hook)

    def on_image(self, hook: Callable[[ValueChange], object]) -> Callable[[], None]:
        """As `on_change`, for each image that is attached."""
        return self._history.on_image(hook)


def _ids(given: Iterable[Id]) -> list[str]:
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | bytearray):
        raise InvalidInput(f"expected a list of ids, not {given!r}")
    return [checked_id("an id", id) for id in given]
