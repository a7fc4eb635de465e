"""What the console and the command line read, beyond the public calls."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import datetime
from typing import Any, NamedTuple

from pydantic import NaiveDatetime

from erstwhile.domain.errors import NotFound, UnreadableEvent
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Audience, Record, shown_to
from erstwhile.domain.model.fields import TIMES
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.model.times import NOW, Moment, from_micros
from erstwhile.domain.values.field import Rules
from erstwhile.domain.values.types.simple import DateTime
from erstwhile.infrastructure.codec.codec import Codec, to_record
from erstwhile.infrastructure.store import log, rewriting, seals
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import EventRow
from erstwhile.projections.queries import activity
from erstwhile.projections.read_models.running import ProjectionStatus, RunningProjection
from erstwhile.reading.finder import CustomFields, Finder
from erstwhile.reading.history import Causes
from erstwhile.reading.reader import Reader
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import RESERVED, Registry


class Undecodable(NamedTuple):
    """An event that this code cannot decode."""

    position: int
    problem: str


def decoded(codec: Codec[Any], row: EventRow, audience: Audience) -> Record | Undecodable:
    """An event of the log, or why this code cannot read it."""
    try:
        return shown_to(audience, to_record(codec, row))
    except UnreadableEvent as error:
        return Undecodable(row.position, str(error))


class Browser:
    """It only reads."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        call_context: CallContext,
        reader: Reader,
        finder: Finder,
        causes: Causes,
        projections: Mapping[str, RunningProjection[Any]],
        custom_fields: CustomFields,
    ) -> None:
        self._store, self._registry, self._call_context = store, registry, call_context
        self._reader, self._causes, self._projections = reader, causes, projections
        self._finder, self._custom_fields = finder, custom_fields
        self.url, self.label = store.url, store.label

    @contextmanager
    def visiting(self, scope: Scope) -> Iterator[None]:
        """A block in `scope`, to which nothing of the caller's own settings applies."""
        with self._call_context.detached(), self._call_context.using(scope=scope):
            yield

    def reading_as(self, audience: Audience) -> AbstractContextManager[None]:
        """A block for a visitor who has no tenant, and may know only of some actors."""
        return self._call_context.using(audience=audience)

    def within(self, scope: Scope) -> AbstractContextManager[None]:
        """A block in `scope`, for the same reader."""
        return self._call_context.using(scope=scope, tenant=self._call_context.tenant())

    def has_tenants(self) -> bool:
        """Whether any record in the store belongs to a tenant."""
        return any(activity.has_tenants(self._store, type) for type in log.types(self._store))

    def at_one_moment(self, cls: type[Aggregate]) -> AbstractContextManager[object]:
        """A block whose queries on one type all see the store as it was at one moment."""
        return self._finder.reading(cls)

    def time_fields(self, cls: type[Aggregate]) -> set[str]:
        """The names that a filter compares with times that have a zone."""
        codec, scope = self._registry[cls], self._call_context.over(cls, query=True)
        custom = self._custom_fields(codec.name, scope, NOW)
        names = set(TIMES) - cls.model_fields.keys() - custom.keys()
        for name, stored in codec.columns.fields.items():
            if stored.field.scalar is datetime and stored.field.declared is not NaiveDatetime:
                names.add(name)
        for name, definitions in custom.items():
            if all(isinstance(rules.field_type, DateTime) for rules in definitions):
                names.add(name)
        return names

    def now(self) -> datetime:
        """The time by the engine's clock."""
        return from_micros(self._call_context.now())

    def exists(self, cls: type[Aggregate], id: str) -> bool:
        """Whether the current scope sees a record."""
        return self._reader.get_or_none(cls, id) is not None

    def has_records(self, type: str, scope: Scope) -> bool:
        """Whether a scope sees any record of a type."""
        return activity.has_records(self._store, type, scope)

    def last_erasure(self) -> int:
        """A number that changes with each erasure."""
        return rewriting.last_erasure(self._store)

    def unknown_types(self) -> list[str]:
        """The types that the log holds, and this engine lacks."""
        return sorted(set(log.types(self._store)) - set(self._registry.by_name))

    def latest(
        self,
        scopes: Mapping[str, Scope],
        before: int,
        limit: int,
        event: str | None,
        actor: str | None,
    ) -> tuple[list[Record | Undecodable], int]:
        """Events of some types before a position, newest first, and the position to go on from."""
        names = [event] if event else []
        for kind in (each for type in scopes for each in self._registry.by_name[type].encoders):
            if event == kind.__stored_name__.removeprefix(RESERVED):
                names += [kind.__stored_name__, *kind.__aliases__]
        names = list(dict.fromkeys(names))
        rows, reached = activity.latest(self._store, scopes, before, limit, names, actor)
        audience = self._call_context.audience()
        found = [decoded(self._registry.by_name[row.type], row, audience) for row in rows]
        if actor:
            # A match would name an actor who is hidden.
            found = [each for each in found if isinstance(each, Undecodable) or each.actor]
        return found, reached

    def cause_of(self, record: Record) -> Record | None:
        """The event that caused this one, if the current scope sees it."""
        with suppress(NotFound):
            return self._causes.event_at(record.cause) if record.cause else None
        return None

    def rules_by_slot(self, type: str, scope: Scope, position: int | None) -> dict[str, Rules]:
        """The custom fields of a type, now or as of a position."""
        fields = self._custom_fields(type, scope, Moment(position=position))
        return {rules.slot: rules for definitions in fields.values() for rules in definitions}

    def sealed(self) -> seals.Sealed:
        """How far the log is sealed."""
        return seals.sealed(self._store)

    def projections(self) -> list[ProjectionStatus]:
        """How each projection stands, over every tenant."""
        return [running.status() for running in self._projections.values()]
