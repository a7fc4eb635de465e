"""`adopt`: record rows from another system as they stand."""

from collections.abc import Iterable, Mapping
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from erstwhile.domain.errors import InvalidInput, Miswired, unknown
from erstwhile.domain.model.adoption import Adopted
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.limits import MAX_TRANSACTION_EVENTS
from erstwhile.domain.model.text import checked, checked_id
from erstwhile.infrastructure.codec import adopting
from erstwhile.infrastructure.store.rows import Key
from erstwhile.reading.history import History
from erstwhile.reading.reader import Reader
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.doors import SERVICE, closed
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.unit_of_work import UnitOfWork, transaction_full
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
        registry: Registry,
        ambient: Ambient,
        transactions: Transactions,
        reader: Reader,
        history: History,
        writer: Writer,
    ) -> None:
        self._registry, self._ambient, self._transactions = registry, ambient, transactions
        self._reader, self._history, self._writer = reader, history, writer

    def adopt_many(
        self, cls: type[Aggregate], rows: Iterable[Mapping[str, Any]], timers: bool
    ) -> int:
        """As `Engine.adopt_many`."""
        if isinstance(rows, Mapping | str) or not isinstance(rows, Iterable):
            raise Miswired(f"adopt_many takes a list of rows, not {type(rows).__name__}")
        listed = list(islice(rows, MAX_TRANSACTION_EVENTS + 1))
        if len(listed) > MAX_TRANSACTION_EVENTS:
            raise transaction_full()
        adoptions = [self.checked(cls, row) for row in listed]
        with self._ambient.using(importing=True, timers=timers):
            return self._transactions.atomically(partial(self.stage, cls, adoptions))

    def checked(self, cls: type[Aggregate], row: Mapping[str, Any]) -> Adoption:
        """A row of `adopt_many`, with its state and fields validated."""
        lifecycle = self._registry[cls].lifecycle
        if cls in self._registry.doors:
            raise closed(cls)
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
        latest: dict[Key, Event | None] = {}
        added = 0
        for record, event, options in adoptions:
            if "key" in options and unit.keyed(record, options["key"]):
                continue
            if record not in latest:
                latest[record] = self._latest(cls, record, unit)
            if not isinstance(latest[record], Adopted | None):
                raise InvalidInput(
                    f"{label(cls, record.id)} has events of its own, so it can no longer be adopted"
                )
            if event != latest[record] or "at" in options:
                self._writer.fire(cls, record.id, event, by=SERVICE, **options)
                latest[record] = event
                added += 1
        return added

    def _latest(self, cls: type[Aggregate], record: Key, unit: UnitOfWork) -> Event | None:
        head = unit.heads[record]
        if head is None:
            return None
        [last] = self._history.of_record(cls, record.id, head.version - 1, 1)
        return last.event
