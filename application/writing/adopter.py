"""`adopt`: record rows from another system as they stand."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput, Miswired, unknown
from erstwhile.domain.model.aggregate import Adopted, Aggregate
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import checked, checked_id
from erstwhile.domain.model.storable import MAX_TRANSACTION, least_size
from erstwhile.domain.model.times import to_micros
from erstwhile.infrastructure.codec import adopting
from erstwhile.infrastructure.codec.marks import replaced
from erstwhile.infrastructure.store import marks
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import Key
from erstwhile.reading.history import HistoryReader
from erstwhile.reading.reader import Reader
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import SERVICE, Registry, built_in_refusal
from erstwhile.runtime.unit_of_work import UnitOfWork, for_one_commit, transaction_full
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import Writer

_OPTIONS = ("at", "actor", "metadata", "key")


class Adoption(NamedTuple):
    """One version of one record, with options as `fire` takes them."""

    record: Key
    event: Adopted
    options: dict[str, Any]


class Adopter:
    """It passes by the lifecycle, its guards and its roles, but not by claims or scopes."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        call_context: CallContext,
        transactions: Transactions,
        reader: Reader,
        history: HistoryReader,
        writer: Writer,
    ) -> None:
        self._store = store
        self._registry, self._call_context, self._transactions = (
            registry,
            call_context,
            transactions,
        )
        self._reader, self._history, self._writer = reader, history, writer

    def adopt_many(
        self, cls: type[Aggregate], rows: Iterable[Mapping[str, Any]], timers: bool
    ) -> int:
        """As `Engine.adopt_many`."""
        if isinstance(rows, Mapping | str) or not isinstance(rows, Iterable):
            raise Miswired(f"adopt_many takes a list of rows, not {type(rows).__name__}")
        adoptions, size = [], 0
        for row in for_one_commit(rows):
            adoptions.append(adoption := self.checked(cls, row))
            # Each is a copy, and many rows may share one large value.
            if (size := size + least_size(adoption.event.fields)) > MAX_TRANSACTION:
                raise transaction_full()
        with self._call_context.using(importing=True, timers=timers):
            return self._transactions.atomically(partial(self.stage, cls, adoptions))

    def checked(self, cls: type[Aggregate], row: Mapping[str, Any]) -> Adoption:
        """A row of `adopt_many`, with its state and fields validated."""
        lifecycle = self._registry[cls].lifecycle
        if cls in self._registry.service_handlers:
            raise built_in_refusal(cls)
        if not isinstance(row, Mapping) or not {"id", "state"} <= row.keys():
            raise Miswired("each row of adopt_many is a mapping with at least an id and a state")
        if strangers := row.keys() - {"id", "state", "fields", *_OPTIONS}:
            raise Miswired(f"a row has no {min(map(str, strangers))!r}; put its own in 'fields'")
        _, record, _ = self._reader.address(cls, row["id"])
        state = checked("a state", row["state"])
        state = lifecycle.aliases.get(state, state)
        if state not in lifecycle.states and not lifecycle.open_ended:
            raise unknown(f"state of {cls.__stored_name__}", state, lifecycle.states)
        fields = {} if row.get("fields") is None else row["fields"]
        options = {name: row[name] for name in _OPTIONS if row.get(name) is not None}
        if "key" in options:
            options["key"] = checked_id("a key", options["key"])
        return Adoption(record, adopting.event_for(cls, record.id, state, fields), options)

    def stage(self, cls: type[Aggregate], adoptions: list[Adoption], unit: UnitOfWork) -> int:
        """Add those that are new to the transaction, and return their number."""
        unit.load(self._registry[cls], dict.fromkeys(each.record for each in adoptions))
        keys = [(record, options["key"]) for record, _, options in adoptions if "key" in options]
        unit.load_keyed(keys)
        last = {each.record: each for each in adoptions}
        latest: dict[Key, Event | None] = {}
        erased: set[Key] = set()
        before = len(unit.events)
        for adoption in adoptions:
            record, event, options = adoption
            is_known = "key" in options and unit.keyed(record, options["key"]) is not None
            may_be_amended = last[record] is adoption and _is_dated_last(adoption, unit)
            if record in unit.erased or (is_known and not may_be_amended):
                continue
            if record not in latest:
                latest[record] = self._latest(cls, record, unit)
                if self._was_erased(cls, record, latest[record], unit):
                    erased.add(record)
            if not isinstance(latest[record], Adopted | None):
                if is_known:
                    continue
                raise InvalidInput(
                    f"{label(cls, record.id)} has events of its own, so it can no longer be adopted"
                )
            if record in erased:  # The old system still has what was erased here.
                event = self._erased(cls, record, event)
            if event != latest[record] or ("at" in options and not is_known):
                self._fire(cls, record, event, options | ({"key": None} if is_known else {}))
                latest[record] = event
        return len(unit.events) - before

    def _fire(
        self, cls: type[Aggregate], record: Key, event: Adopted, options: dict[str, Any]
    ) -> None:
        try:
            self._writer.fire(cls, record.id, event, by=SERVICE, **options)
        except Exception as error:
            error.add_note(f"while adopting {label(cls, record.id)}")
            raise

    def _latest(self, cls: type[Aggregate], record: Key, unit: UnitOfWork) -> Event | None:
        head = unit.heads[record]
        if head is None:
            return None
        [last] = self._history.of_record(cls, record.id, head.version - 1, 1)
        return last.event

    def _was_erased(
        self, cls: type[Aggregate], record: Key, latest: Event | None, unit: UnitOfWork
    ) -> bool:
        if not isinstance(latest, Adopted) or not unit.was_erased_from(record):
            return False
        erased = self._erased(cls, record, latest)
        return adopting.as_read(cls, record.id, erased) == adopting.as_read(cls, record.id, latest)

    def _erased(self, cls: type[Aggregate], record: Key, event: Adopted) -> Adopted:
        """This code's marks come last, so that their replacements stand."""
        kind = record.type, Adopted.__stored_name__
        known = [mark for mark in marks.known(self._store) if (mark.type, mark.event) == kind]
        return adopting.erased(cls, record.id, Adopted(**replaced(event.model_dump(), known)))


def _is_dated_last(adoption: Adoption, unit: UnitOfWork) -> bool:
    """A row can change while its time does not, and is then one more version of that time."""
    head, at = unit.heads[adoption.record], adoption.options.get("at")
    return head is not None and at is not None and to_micros(at, "at") == head.at
