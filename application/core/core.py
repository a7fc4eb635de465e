"""What the services of the built-in types may ask of the engine."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from erstwhile.domain.cards.card import Card
from erstwhile.domain.errors import Conflict, InvalidInput
from erstwhile.domain.memberships.target import Holder, Target
from erstwhile.domain.model.aggregate import A, Aggregate
from erstwhile.domain.model.events import Event, Record
from erstwhile.domain.model.filters import COUNT, F, Where
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.model.lifecycle import lookup_key
from erstwhile.domain.model.times import NOW, Moment, from_micros
from erstwhile.domain.values.field import Rules
from erstwhile.infrastructure.store import budget, marks, outbox
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import Key
from erstwhile.projections.queries.custom_fields import CustomField, Tally
from erstwhile.projections.queries.question import Question
from erstwhile.projections.queries.summaries import Summary
from erstwhile.projections.state import loading
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.projections.state.lookups import Lookups
from erstwhile.reading.finder import Finder
from erstwhile.reading.history import HistoryReader
from erstwhile.reading.reader import Reader
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.delivery import Handler
from erstwhile.runtime.registry import SERVICE, Registry
from erstwhile.runtime.unit_of_work import Deferred, UnitOfWork
from erstwhile.worker.deliveries import Deliveries
from erstwhile.worker.worker import Worker
from erstwhile.writing import rules
from erstwhile.writing.listeners import Listeners
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import Writer

T = TypeVar("T")


@dataclass(eq=False)
class Core:
    """Built-in types are ordinary aggregates, so this is little more than the public calls."""

    types: Registry
    call_context: CallContext
    _store: Store
    _states: StateGenerations
    _lookups: Lookups
    _reader: Reader
    _history: HistoryReader
    _finder: Finder
    _transactions: Transactions
    _listeners: Listeners
    _writer: Writer
    _worker: Worker
    _deliveries: Deliveries

    def now(self) -> datetime:
        """The time by the engine's clock."""
        return from_micros(self.call_context.now())

    # Writing

    def fire(self, cls: type[A], id: str, event: Event, **options: Any) -> A:
        """As `Engine.fire`."""
        return self._writer.fire(cls, id, event, by=SERVICE, **options)

    def fire_many(self, cls: type[Aggregate], events: Iterable[Any]) -> None:
        """As `Engine.fire_many`."""
        self._writer.fire_many(cls, events)

    def atomically(self, work: Callable[[UnitOfWork], T]) -> T:
        """Run `work` as a part of the open transaction, or else in its own, with retries."""
        return self._transactions.atomically(work)

    def require_role(self, holders: Iterable[Holder], roles: Collection[str], action: str) -> None:
        """In a transaction, refuse unless the actor has one of `roles` on one of the `holders`."""
        rules.require_role(
            self.types, self._unit(), holders, self.call_context.actor(), roles, action
        )

    def grant_creator(self, cls: type[Aggregate], id: str, roles: tuple[str, ...]) -> None:
        """Give the current actor roles on a record that it has just created."""
        self._writer.grant_creator(cls, id, roles)

    def guard_teams(self, cls: type[Aggregate]) -> None:
        """Have the store learn, by this engine's next commit, that roles restrict a type."""
        self._states.guard(self.types[cls])

    def was_ever_guarded(self, target: Target) -> bool:
        """Whether the store knows of code in which a role on `target` restricts something."""
        with self._store.about():
            return target.type in marks.guarded(self._store)

    # Reading

    def get(self, cls: type[A], id: str, moment: Moment = NOW) -> A:
        """As `Engine.get`."""
        return self._reader.get(cls, id, moment)

    def get_or_none(self, cls: type[A], id: str, moment: Moment = NOW) -> A | None:
        """A record, or None."""
        return self._reader.get_or_none(cls, id, moment)

    def get_many(self, cls: type[A], records: Sequence[Key], moment: Moment = NOW) -> dict[Key, A]:
        """Those of `records` that exist, in any scope."""
        return self._reader.get_many(cls, records, moment)

    def portions(
        self, cls: type[Aggregate], records: Sequence[Key], more_bytes: int = 0
    ) -> Iterator[list[Key]]:
        """Records, as many at a time as one batch may hold, if each also brings `more_bytes`."""
        sizes = loading.sizes(self._store, self.types[cls], records)
        return budget.portions(records, lambda record: sizes[record] + more_bytes)

    def get_versions(
        self, cls: type[A], wanted: Sequence[tuple[str, int]]
    ) -> dict[tuple[str, int], A]:
        """Records by (id, version), of those that the scope sees."""
        return self._reader.get_versions(cls, wanted)

    def scopes_of(
        self,
        cls: type[Aggregate],
        ids: Sequence[str],
        moment: Moment = NOW,
        *,
        required: bool = True,
    ) -> dict[str, Scope]:
        """The scope that each record was created in."""
        return self._reader.scopes_of(cls, ids, moment, required=required)

    def history(self, cls: type[Aggregate], id: str, limit: int | None = None) -> list[Record]:
        """As `Engine.history`."""
        return self._history.of_record(cls, id, limit=limit)

    def events_of_commit(self, cls: type[Aggregate], first: int) -> list[Record]:
        """One type's events, of any scope, in the commit whose first position is `first`."""
        return self._history.of_commit(cls, first)

    def lookup(self, cls: type[A], name: str, key: str, moment: Moment = NOW) -> list[A]:
        """The records that hold a key, in the order in which they came by it."""
        return self._finder.holders(cls, name, key, moment)

    def lookup_for_commit(self, cls: type[A], name: str, key: str) -> list[A]:
        """In a transaction, a key's holders in the whole tenant. The commit fails if more come."""
        unit, codec = self._unit(), self.types[cls]
        tenant, key = Scope(self.call_context.over(cls).tenant), lookup_key(name, key)

        def require_no_more() -> None:
            for holder in self._lookups.holders(codec, tenant, name, key):
                if not unit.has_read(holder):
                    raise Conflict(codec.name, holder.id, expected=0, actual=1)

        found = unit.holders(codec, tenant, name, key)
        unit.with_commit(require_no_more)
        return found

    def find(
        self,
        cls: type[A],
        *,
        state: str | Sequence[str] | None = None,
        after: str | Aggregate | None = None,
        limit: int | None = None,
        where: Where | None = None,
        order_by: str | None = None,
        moment: Moment = NOW,
    ) -> list[A]:
        """A page of the committed records that the scope sees."""
        chosen = self._finder.selection(cls, moment, state)
        return self._finder.find(cls, chosen, where, order_by, after, limit)

    def count_by(
        self, cls: type[Aggregate], field: str, *, states: Sequence[str] | None = None
    ) -> dict[Any, int]:
        """How many records in these states have each value of a field."""
        chosen = self._finder.selection(cls, NOW, states)
        rows = self._finder.summarize(cls, chosen, None, Summary.of(by=field))
        return {row[field]: row[COUNT] for row in rows}

    def find_keys(
        self,
        cls: type[Aggregate],
        *,
        id: str | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> list[Key]:
        """As `find`, without loading the records."""
        return self._finder.keys(cls, None if id is None else F("id") == id, after, limit)

    def tally(
        self, cls: type[Aggregate], name: str, where: Where | None, moment: Moment
    ) -> tuple[Sequence[Rules], list[Tally]]:
        """A custom field's definitions, and its keys among the matches. A key may come twice."""

        def answer(question: Question[Any]) -> tuple[Sequence[Rules], list[Tally]]:
            field = question.names[name]
            if not isinstance(field, CustomField):
                raise InvalidInput(
                    f"totals take custom fields, and {name!r} is one of the type's own: "
                    "use engine.summarize"
                )
            parts = question.parts_to_total()
            return field.definitions, [tally for part in parts for tally in field.tally(part)]

        return self._finder.ask(cls, self._finder.selection(cls, moment), where, [name], answer)

    def is_in_host(self) -> bool:
        """Whether calls now go to a transaction of the host's."""
        return self._store.is_joined()

    def apart_from_host(self) -> AbstractContextManager[None]:
        """A block outside any such transaction, where the database allows a second writer."""
        return self._store.apart_if_possible()

    def at_one_moment(self, read: Callable[[], T], *queried: type[Aggregate]) -> T:
        """Call `read` so that all its reads see one moment. Name each type that it queries."""
        return self._states.read([self.types[cls] for cls in queried], lambda _: read())

    # Work that follows commits

    def listen(
        self, cls: type[Aggregate], listener: Callable[[Any, Record], object]
    ) -> Callable[[], None]:
        """As `Engine.listen`."""
        return self._listeners.add(listener, {self.types[cls].name})

    def add_job(self, name: str, job: Callable[[int], bool], pause: float = 0) -> None:
        """Give the worker a job, which rests for `pause` seconds whenever it finds no work."""
        self._worker.add(name, job, pause)

    def add_handler(
        self, kind: str, handler: Handler, functions: Callable[[], Collection[str]] = tuple
    ) -> None:
        """Say what delivers the outbox entries of a kind, and which `functions` it has for them."""
        self._deliveries.add(kind, handler, functions)

    def release(self, due: Sequence[Deferred], cancelled: Sequence[Deferred]) -> None:
        """Make some deferred work due now, and drop some. What never committed is passed over."""
        outbox.release(self._store, _entry_keys(due), _entry_keys(cancelled))

    def _unit(self) -> UnitOfWork:
        unit = self.call_context.unit()
        assert unit is not None, "this call belongs inside `atomically`"
        return unit


def _entry_keys(work: Sequence[Deferred]) -> list[tuple[int, str]]:
    committed = (each for each in work if each.unit.position)
    return [(each.unit.position + each.offset, each.handler) for each in committed]


def deleted_among(core: Core, records: Iterable[Key], moment: Moment = NOW) -> set[Key]:
    """Those of some records that are deleted. Only cards can be, so no others are read.

    A deleted card keeps its members and values for an undo, but they do not count meanwhile.
    """
    cards = [record for record in records if record.type == Card.__stored_name__]
    found = core.get_many(Card, cards, moment) if cards else {}
    return {record for record, card in found.items() if card.state == "deleted"}
