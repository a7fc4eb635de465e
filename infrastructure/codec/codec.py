"""Turns one type's events and state into JSON, and back."""

from collections.abc import Callable, Collection, Iterable
from functools import cached_property, lru_cache, partial
from hashlib import sha256
from operator import itemgetter
from typing import Any, Generic

import orjson
from pydantic import ValidationError

from erstwhile.domain.erasure.erasures import TOMBSTONE, Tombstone
from erstwhile.domain.erasure.personal import Mark, marks_in
from erstwhile.domain.errors import (
    DefinitionError,
    InvalidInput,
    RecordErased,
    StoreError,
    UnreadableEvent,
    described,
    why,
)
from erstwhile.domain.model.aggregate import ENGINE_FIELDS, A, Adopted, Aggregate, takes_stamp
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.events import Event, Record, Stamp
from erstwhile.domain.model.identity import ActorKind, actor_of
from erstwhile.domain.model.lifecycle import Keys, Lifecycle
from erstwhile.domain.model.running import DERIVING, deriving
from erstwhile.domain.model.times import from_micros
from erstwhile.infrastructure.codec import adopting, defaults, fingerprint, models, upcasting
from erstwhile.infrastructure.codec.columns import Columns
from erstwhile.infrastructure.codec.declarations import Declarations
from erstwhile.infrastructure.codec.encoders import Encoded, Encoder, States, notes_in
from erstwhile.infrastructure.codec.notes import restore
from erstwhile.infrastructure.store.rows import EventRow
from erstwhile.infrastructure.store.state_tables import StateTables

_TELLING_LENGTH = 4  # A shorter text could be part of any key.
_REPLAYED = ("version", "event", "data", "extra", "target")
_ADOPTIONS = Encoder(Adopted, {})
_identity = itemgetter("id", "tenant", "workspace")


class Codec(Generic[A]):
    """The stored form of one aggregate type."""

    def __init__(self, cls: type[A]) -> None:
        if not isinstance(getattr(cls, "lifecycle", None), Lifecycle):
            raise DefinitionError(f"{cls.__name__} needs `lifecycle = Lifecycle(...)`")
        self.cls = cls
        self.name, self.scoped, self.id_bytes = (
            cls.__stored_name__,
            cls.__scoped__,
            cls.__id_bytes__,
        )
        self.lifecycle = lifecycle = cls.lifecycle
        self.takes_stamp = takes_stamp(cls)
        self.replayed_columns = _REPLAYED + (("at", "actor") if self.takes_stamp else ())
        states = States(cls)
        self.load, self.resume = states.load, states.resume
        self.dump, self.stored = states.dump, states.stored
        self.is_surely_storable = states.is_surely_storable
        self._names = frozenset(cls.model_fields)
        self.tables: Callable[[int], StateTables] = lru_cache(maxsize=4)(self._tables)
        self._defaults_suffice = not any(f.is_required() for f in cls.model_fields.values())
        for event in lifecycle.events:
            event.model_rebuild()
        self._watched = defaults.without_varying_dataclasses(cls)
        self.decoders: dict[str, Callable[[str], Event]] = {}
        self.encoders: dict[type[Event], Callable[[Any], Encoded]] = {Adopted: _ADOPTIONS.encode}
        self._declared: Declarations | None = None
        self.recall(Declarations())

    def recall(self, earlier: Declarations) -> None:
        """Read and write events in the light of what earlier code has declared."""
        if (declared := earlier.add(self.cls)) == self._declared:
            return
        self._declared = declared
        for event in self.lifecycle.events:
            read, history = models.reader(event), partial(declared.of_event, event)
            readers = [
                defaults.guarded(event, read, history(n + 1)) for n in range(event.__version__)
            ]
            self.decoders |= upcasting.decoders(event, readers)
            self.encoders[event] = Encoder(event, history(event.__version__).defaults).encode
        self.decoders[Adopted.__stored_name__] = adopting.reader(self.cls, declared.of_state())

    def hides(self, tenants: Collection[str]) -> str | None:
        """What is wrong, if this code's `scoped` could not reach records of some tenants."""
        if self.scoped is True and "" in tenants:
            problem = "is scoped, and has records of no tenant, which no tenant sees"
            optional = "only outside any scope"
        elif not self.scoped and any(tenants):
            problem = "is shared, and has records of tenants, which this code cannot see"
            optional = "each in its own tenant"
        else:
            return None
        return f"{self.name} {problem}: put `scoped` back; 'optional' would reach them {optional}"

    @cached_property
    def fingerprint(self) -> str:
        """Stands for the code that derives this type's rows."""
        shape = self.columns.shape
        layout = (list(self.columns.fields), list(shape.fields), shape.indexes, shape.is_shared)
        code = fingerprint.of_type(self.cls)
        return sha256(f"{code} {layout}".encode()).hexdigest()[: len(code)]

    @cached_property
    def columns(self) -> Columns:
        """Its fields as columns."""
        return Columns(self.cls)

    @cached_property
    def checks_values(self) -> bool:
        """Whether its state has validators or constraints, beyond its fields' types."""
        return models.checks_values(self.cls)

    @cached_property
    def marks(self) -> list[Mark]:
        """The places in its events that are marked as personal."""
        return [mark for event in self.lifecycle.events for mark in marks_in(event)]

    def claims_on_replacements(self, keys: Keys) -> Keys:
        """Those of some keys that claim a text which erasures leave, and so may not be unique."""
        texts = {
            mark.replacement.casefold()
            for mark in self.marks
            if isinstance(mark.replacement, str) and len(mark.replacement) >= _TELLING_LENGTH
        }
        return frozenset(
            (name, key)
            for name, key in (keys if texts else ())
            if name in self.lifecycle.claims and any(text in key.casefold() for text in texts)
        )

    def _tables(self, generation: int) -> StateTables:
        return StateTables(generation, self.columns.shape)

    def blank(self, tenant: str, id: str, workspace: str) -> A:
        """A record before its first event."""
        given: dict[str, Any] = {"id": id, "tenant": tenant or None, "workspace": workspace or None}
        blank: A | None = None
        if self._defaults_suffice:
            try:  # noqa: SIM105 (a context manager would be a twentieth of a creation)
                blank = self.cls.__pydantic_validator__.validate_python(given)
            except ValidationError:
                pass  # The type's validators describe a created record, not a blank one.
        blank = self.cls.model_construct(**given) if blank is None else blank
        blank.__pydantic_fields_set__.update(self._names)  # as in a state that was read
        return blank

    def encode(self, event: Event) -> Encoded:
        """An event's stored form. It must read back exactly."""
        return self.encoders[type(event)](event)

    def apply(self, aggregate: A, event: Event, state: str, stamp: Stamp | None) -> None:
        """The one place where an event changes a record. The caller is in a `deriving` block.

        `stamp` is needed only if the type `takes_stamp`.
        """
        fields = aggregate.__dict__
        fields["version"] += 1
        fields["state"] = state
        if type(event) is Adopted:
            adopting.apply(aggregate, event)
        elif self.takes_stamp:
            aggregate.apply(event, stamp)
        else:
            aggregate.apply(event)

    def apply_new(self, aggregate: A, event: Event, state: str, stamp: Stamp | None) -> None:
        """`apply` an event that is not stored yet, and refuse what a replay could not repeat."""
        fields = aggregate.__dict__
        identity, version = _identity(fields), fields["version"] + 1
        token = DERIVING.set("apply")
        try:
            if self._watched:
                self._watched(partial(self.apply, aggregate, event, state, stamp))
            else:
                self.apply(aggregate, event, state, stamp)
        except Exception as error:
            # The caller may be catching the application's own error, so that is what it gets.
            error.add_note(f"while applying {event.__stored_name__} to {_at_version(aggregate)}")
            raise
        finally:
            DERIVING.reset(token)
        if (
            fields["version"] != version
            or fields["state"] != state
            or _identity(fields) != identity
        ):
            raise DefinitionError(
                f"{self.cls.__name__}.apply may not set {', '.join(ENGINE_FIELDS)}: the engine does"
            )

    def apply_record(self, aggregate: A, record: Record, event: Event) -> None:
        """`apply` an entry of the log. The application is free to keep or change `event`."""
        try:
            with deriving("apply"):
                self.apply(aggregate, event, record.target, Stamp(record.at, record.actor))
        except Exception as error:
            raise failed_replay(aggregate, event.__stored_name__, error) from error

    def reapply(self, aggregate: A, record: Record) -> tuple[str, A]:
        """As `apply_record` and then `stored`. The record's own event is left untouched."""
        self.apply_record(aggregate, record, record.event.model_copy(deep=True))
        try:
            return self.stored(aggregate)
        except (InvalidInput, DefinitionError) as error:
            raise failed_replay(aggregate, record.event.__stored_name__, error) from error

    def decode(
        self, id: str, version: int, name: str, data: str, extra: str | None = None
    ) -> Event:
        """A stored event."""
        decoder = self.decoders.get(name)
        if decoder is None and name == TOMBSTONE:
            raise RecordErased(label(self.cls, id))
        cause: BaseException | None = None
        try:
            if decoder is not None:
                if not extra or '"notes"' not in extra:
                    return decoder(data)
                if isinstance(decoder, upcasting.Upcaster):
                    return decoder.with_notes(data, notes_in(extra))
                event = decoder(data)
                restore(event, notes_in(extra), where_they_fit=True)
                return event
            known = ", ".join(t.topic for t, *_ in self.lifecycle.events.values())
            problem = f"this code has only {known}; it may be too old, or lack an alias"
        except ValueError as error:
            cause, problem = error.__cause__, f"it does not fit its class: {why(error)}"
            if isinstance(error, ValidationError) and name != Adopted.__stored_name__:
                problem += "; give the event a new version, with an upcaster that converts it"
        except MemoryError:
            raise
        except Exception as error:
            cause, problem = error, f"its class raised {described(error)}"
        record = label(self.cls, id)
        raise UnreadableEvent(f"{record} has {name} at version {version}: {problem}") from cause

    def require_known_state(self, aggregate: A) -> None:
        """Refuse a record that is in a state which the lifecycle does not have."""
        if not self.lifecycle.open_ended and aggregate.state not in self.lifecycle.states:
            raise UnreadableEvent(
                f"{label(self.cls, aggregate.id)} is in the state {aggregate.state!r} at version "
                f"{aggregate.version}, which its lifecycle does not have: give it an alias"
            )

    def replay(self, aggregate: A, events: Iterable[tuple[Any, ...]]) -> None:
        """Apply stored events, each a row of `replayed_columns`, to `aggregate`."""
        decoders, apply, stamp = self.decoders, self.apply, None
        aliases, takes_stamp = self.lifecycle.aliases, self.takes_stamp
        with deriving("apply"):
            for row in events:
                if takes_stamp:
                    version, name, data, extra, state, at, actor = row
                    stamp = stamp_of(at, actor, extra)
                else:
                    version, name, data, extra, state = row
                try:
                    event = None if extra else decoders[name](data)
                except Exception:
                    event = None
                if event is None:  # `decode` knows of notes, and says what is wrong.
                    event = self.decode(aggregate.id, version, name, data, extra)
                try:
                    apply(aggregate, event, aliases.get(state, state) if aliases else state, stamp)
                except Exception as error:
                    raise failed_replay(aggregate, name, error) from error


def stamp_of(at: int, actor: str | None, extra: str | None) -> Stamp:
    """A stored event's."""
    return Stamp(
        from_micros(at), actor_of(actor, orjson.loads(extra).get("actor") if extra else None)
    )


class ReplayFailed(UnreadableEvent):
    """The code knows a stored event, and raised an error on it."""


def failed_replay(aggregate: Aggregate, event: str, error: Exception) -> Exception:
    """The error for one that the application's code raised on a stored event."""
    if isinstance(error, MemoryError | StoreError):
        raise error  # It says nothing about the record, and may not happen again.
    problem = described(error, with_notes=False)
    return ReplayFailed(f"{_at_version(aggregate)} cannot be replayed: {event} raised {problem}")


def _at_version(aggregate: Aggregate) -> str:
    return f"{label(type(aggregate), aggregate.id)} at version {aggregate.version}"


def to_record(codec: Codec[Any], row: EventRow, delivery_id: str | None = None) -> Record:
    """An event of the log, decoded and whole. A read hands it out through `shown_to`."""
    if row.event == TOMBSTONE:
        event: Event = Tombstone()
    else:
        event = codec.decode(row.id, row.version, row.event, row.data, row.extra)
    aliases = codec.lifecycle.aliases
    extra = orjson.loads(row.extra) if row.extra else {}
    return Record(
        type=row.type,
        id=row.id,
        tenant=row.tenant or None,
        workspace=row.workspace or None,
        version=row.version,
        position=row.position,
        name=event.__stored_name__,
        event=event,
        source=aliases.get(row.source, row.source) or None,
        target=aliases.get(row.target) or row.target,
        actor=actor_of(row.actor, extra.get("actor")),
        at=from_micros(row.at),
        recorded_at=from_micros(row.recorded_at),
        metadata=orjson.loads(row.metadata) if row.metadata else {},
        key=row.key,
        transaction=row.txn,
        cause=row.cause,
        delivery_id=delivery_id,
        actor_kind=extra.get("actor"),
        fired_in=extra.get("tenant"),
    )


def kind_in(extra: str | None) -> ActorKind:
    """The kind of an event's actor, from its `extra`."""
    kind: ActorKind = orjson.loads(extra or "{}").get("actor")
    return kind


def is_imported(extra: str | None) -> bool:
    """Whether an event's `extra` marks it as imported history, which sets nothing off."""
    return bool(extra and orjson.loads(extra).get("imported"))
