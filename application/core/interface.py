"""The interface between the engine and the services of its built-in types."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from typing import Any, Protocol, TypeVar

from erstwhile.domain.memberships.target import Holder
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.aggregate import A, Aggregate
from erstwhile.domain.model.events import Event, Record
from erstwhile.domain.model.filters import Where
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.field import Rules
from erstwhile.infrastructure.store.rows import Key
from erstwhile.projections.queries.custom_fields import Tally
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.delivery import Handler
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.unit_of_work import Deferred

T = TypeVar("T")


class OpenTransaction(Protocol):
    """A transaction that a service is working in."""

    position: int  # of its first event, once committed
    blobs: dict[tuple[str, str], bytes]  # not yet committed, by tenant and digest

    @property
    def joined(self) -> bool:
        """Whether a host commits it, so that we never see the commit."""

    def has_read(self, record: Key) -> bool:
        """Whether the commit depends on a record."""

    def types_written(self) -> set[str]:
        """The types that have events in this transaction."""

    def with_commit(self, call: Callable[[], None]) -> None:
        """Call something inside the commit of the latest event. If it raises, nothing is stored."""

    def after_commit(self, call: Callable[[], None]) -> None:
        """Call something in this process once the latest event has committed."""

    def defer(
        self, handler: str, scope: Scope, due: int | None = None, *, needs: Sequence[str] = ()
    ) -> Deferred:
        """Leave work about the latest event for a worker with the functions that it `needs`."""


class Core(Protocol):
    """Built-in types are ordinary aggregates, so this is little more than the public calls."""

    types: Registry
    ambient: Ambient

    def now(self) -> datetime:
        """The time by the engine's clock."""

    # Writing

    def fire(
        self,
        cls: type[A],
        id: str,
        event: Event,
        *,
        actor: AnyActor | None = None,
        at: datetime | None = None,
        metadata: Mapping[str, Any] | None = None,
        expected_version: int | None = None,
    ) -> A:
        """As `Engine.fire`."""

    def fire_many(self, cls: type[Aggregate], events: Iterable[Any]) -> None:
        """As `Engine.fire_many`."""

    def atomically(self, work: Callable[[OpenTransaction], T]) -> T:
        """Run `work` as a part of the open transaction, or else in its own, with retries."""

    def require_role(self, holders: Iterable[Holder], roles: Collection[str], action: str) -> None:
        """In a transaction, refuse unless the actor has one of `roles` on one of the `holders`."""

    def grant_creator(self, cls: type[Aggregate], id: str, roles: tuple[str, ...]) -> None:
        """Give the current actor roles on a record that it has just created."""

    # Reading

    def get(self, cls: type[A], id: str, moment: Moment = NOW) -> A:
        """As `Engine.get`."""

    def get_or_none(self, cls: type[A], id: str, moment: Moment = NOW) -> A | None:
        """A record, or None."""

    def get_many(self, cls: type[A], records: Sequence[Key], moment: Moment = NOW) -> dict[Key, A]:
        """Those of `records` that exist, in any scope."""

    def portions(
        self, cls: type[Aggregate], records: Sequence[Key], more_bytes: int = 0
    ) -> Iterator[list[Key]]:
        """Records, as many at a time as one batch may hold, if each also brings `more_bytes`."""

    def get_versions(
        self, cls: type[A], wanted: Sequence[tuple[str, int]]
    ) -> dict[tuple[str, int], A]:
        """Records by (id, version), of those that the scope sees."""

    def scopes_of(
        self,
        cls: type[Aggregate],
        ids: Sequence[str],
        moment: Moment = NOW,
        *,
        required: bool = True,
    ) -> dict[str, Scope]:
        """The scope that each record was created in."""

    def history(self, cls: type[Aggregate], id: str, limit: int | None = None) -> list[Record]:
        """As `Engine.history`."""

    def events_of_commit(self, cls: type[Aggregate], first: int) -> list[Record]:
        """One type's events, of any scope, in the commit whose first position is `first`."""

    def lookup(self, cls: type[A], name: str, key: str, moment: Moment = NOW) -> list[A]:
        """The records that hold a key, in the order in which they came by it."""

    def lookup_for_commit(self, cls: type[A], name: str, key: str) -> list[A]:
        """In a transaction, a key's holders in the whole tenant. The commit fails if more come."""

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

    def count_by(
        self, cls: type[Aggregate], field: str, *, states: Sequence[str] | None = None
    ) -> dict[Any, int]:
        """How many records in these states have each value of a field."""

    def find_keys(
        self,
        cls: type[Aggregate],
        *,
        id: str | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> list[Key]:
        """As `find`, without loading the records."""

    def tally(
        self, cls: type[Aggregate], name: str, where: Where | None, moment: Moment
    ) -> tuple[Sequence[Rules], list[Tally]]:
        """A custom field's definitions, and its keys among the matches. A key may come twice."""

    def is_in_host(self) -> bool:
        """Whether calls now go to a transaction of the host's."""

    def apart_from_host(self) -> AbstractContextManager[None]:
        """A block outside any such transaction, where the database allows a second writer."""

    def at_one_moment(self, read: Callable[[], T], *queried: type[Aggregate]) -> T:
        """Call `read` so that all its reads see one moment. Name each type that it queries."""

    # Work that follows commits

    def listen(
        self, cls: type[Aggregate], listener: Callable[[Any, Record], object]
    ) -> Callable[[], None]:
        """As `Engine.listen`."""

    def add_job(self, name: str, job: Callable[[int], bool], pause: float = 0) -> None:
        """Give the worker a job, which rests for `pause` seconds whenever it finds no work."""

    def add_handler(
        self, kind: str, handler: Handler, functions: Callable[[], Collection[str]] = tuple
    ) -> None:
        """Say what delivers the outbox entries of a kind, and which `functions` it has for them."""

    def release(self, due: Sequence[Deferred], cancelled: Sequence[Deferred]) -> None:
        """Make some deferred work due now, and drop some. What never committed is passed over."""
