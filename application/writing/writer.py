"""`fire` and `fire_many`: check an event, apply it, and add it to a transaction."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import Any, cast

import orjson

from erstwhile.domain.errors import (
    AccessDenied,
    Conflict,
    DefinitionError,
    EffectLoop,
    ErstwhileError,
    InvalidInput,
    KeyReused,
    Miswired,
    RecordErased,
)
from erstwhile.domain.memberships.membership import Joined, Membership
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model import checks
from erstwhile.domain.model.aggregate import A, Adopted, Aggregate, transition_to
from erstwhile.domain.model.events import Event, Stamp, topic
from erstwhile.domain.model.identity import (
    SYSTEM,
    Actor,
    AnyActor,
    Id,
    Scope,
    checked_id,
    count,
    kind_of,
)
from erstwhile.domain.model.lifecycle import Transition, call_now
from erstwhile.domain.model.running import DERIVING
from erstwhile.domain.model.storable import plain_json
from erstwhile.domain.model.times import MICROSECOND, Moment, from_micros, to_micros
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.encoders import with_notes
from erstwhile.infrastructure.codec.erasing import with_extra
from erstwhile.infrastructure.store.log import KeyedEvent
from erstwhile.infrastructure.store.rows import Key, NewEvent
from erstwhile.reading.reader import Reader
from erstwhile.runtime.call_context import CallContext, Frame
from erstwhile.runtime.registry import SERVICE, Registry, built_in_refusal
from erstwhile.runtime.unit_of_work import PendingEvent, UnitOfWork, for_one_commit
from erstwhile.writing import rules
from erstwhile.writing.transactions import Transactions

MAX_DEPTH = 32
# Clocks differ a little. Any more is a mistake, and would date each later event of the record too.
MAX_AHEAD = timedelta(minutes=5) // MICROSECOND

Item = tuple[Id, Event] | tuple[Id, Event, Mapping[str, Any]]
"""A record's id, an event, and perhaps options as `fire` takes them."""

_OPTIONS = ("actor", "at", "metadata", "key", "expected_version", "snapshot", "observations")


@dataclass(slots=True)
class FireCommand:
    """How events are to be fired at a type: by whom, where, and with which checked options."""

    codec: Codec[Any]
    scope: Scope
    frame: Frame
    actor: Actor | None
    metadata: str | None  # as JSON
    at: int | None = None
    key: str | None = None
    expected_version: int | None = None
    snapshot: bool | None = None  # the caller's choice, which overrides the strategies
    extra: str | None = None
    returns_record: bool = True


class Writer:
    """The one way to write. `_add` runs for every event, so what is rare is behind a cheap test."""

    def __init__(
        self,
        registry: Registry,
        call_context: CallContext,
        transactions: Transactions,
        reader: Reader,
    ) -> None:
        self._registry, self._call_context = registry, call_context
        self._transactions, self._reader = transactions, reader

    def fire(
        self,
        cls: type[A],
        id: Id,
        event: Event,
        actor: AnyActor | None = None,
        at: datetime | None = None,
        metadata: Mapping[str, Any] | None = None,
        key: Id | None = None,
        expected_version: int | None = None,
        snapshot: bool | None = None,
        observations: Mapping[str, Any] | None = None,
        by: object = None,
    ) -> A:
        """As `Engine.fire`. Every write leads here, and a service says so in `by`."""
        call_context = self._call_context
        with call_context.observer.firing(cls, id, event):
            frame = call_context.frame()
            codec = self._registry[cls]
            scope = call_context.over(cls)
            id = checked_id("an id", id, codec.id_bytes)
            record = Key(codec.name, scope.tenant, id)
            if type(event) not in codec.lifecycle.events and by is not SERVICE:
                checks.require_known(cls, event)
            if _is_out_of_place(frame):
                raise _out_of_place(frame, cls, id, event)
            if cls in self._registry.service_handlers and by is not SERVICE:
                service = self._registry.service_handler(cls)
                if any(option is not None for option in (at, key, snapshot, observations)):
                    raise built_in_refusal(cls)
                with call_context.context(actor, metadata or {}):
                    return cast(A, service.fire(id, event, expected_version))
            command = self._command(
                codec, scope, by, actor, at, metadata, key, expected_version, snapshot, observations
            )

            fired: A = self._in_a_transaction(command, record, event)
            return fired

    def _in_a_transaction(self, command: FireCommand, record: Key, event: Event) -> Any:
        """Add an event to the open transaction, or else commit it by itself."""
        if type(event) in command.codec.lifecycle.effectful:
            work = partial(self._add_with_effects, command, record, event)
            return self._transactions.atomically(work)
        if (unit := command.frame.unit) is not None:
            with unit.lock:
                if unit.open:
                    return self._add(command, record, event, unit)
            unit.require_whole()
        return self._transactions.retrying(
            partial(self._add, command, record, event), guessing=True
        )

    def fire_many(
        self,
        cls: type[Aggregate],
        events: Iterable[Item],
        actor: AnyActor | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        """As `Engine.fire_many`."""
        call_context = self._call_context
        with call_context.observer.firing_many(cls):
            codec, scope, frame = self._registry[cls], call_context.over(cls), call_context.frame()
            if isinstance(events, Mapping | str) or not isinstance(events, Iterable):
                kind = type(events).__name__
                raise Miswired(f"fire_many takes a list of (id, event), not {kind}")
            items = for_one_commit(events)
            context = frame.context if metadata is None else frame.merged(metadata, "metadata")
            if items:
                with call_context.using(actor=call_context.actor(actor), context=context):
                    self._transactions.atomically(partial(self._add_many, codec, scope, items))

    def _add_many(
        self, codec: Codec[Any], scope: Scope, items: list[Any], unit: UnitOfWork
    ) -> None:
        records, keys = _records_and_keys(codec, scope, items)
        unit.load_to_write(codec, dict.fromkeys(records))
        unit.load_keyed(keys)
        usual = self._command(codec, scope)
        usual.returns_record = False
        # `fire` sees to whatever else an event needs, if only an error.
        needs_no_more = codec.lifecycle.events.keys() - codec.lifecycle.effectful
        if _is_out_of_place(usual.frame) or codec.cls in self._registry.service_handlers:
            needs_no_more = set()
        index = 0
        try:
            for index, (record, item) in enumerate(zip(records, items, strict=True)):  # noqa: B007
                event, command = item[1], usual
                options = item[2] if len(item) > 2 else None
                if type(event) not in needs_no_more:
                    unit.end_folds()
                    self.fire(codec.cls, record.id, event, **options or {})
                    continue
                if options:
                    command = self._command(codec, scope, **options)
                    command.returns_record = False
                self._add(command, record, event, unit)
        except BaseException as error:
            unit.folds.clear()
            error.add_note(_at_item(index))
            raise
        unit.end_folds()

    def _command(
        self,
        codec: Codec[Any],
        scope: Scope,
        by: object = None,
        actor: AnyActor | None = None,
        at: datetime | None = None,
        metadata: Mapping[str, Any] | None = None,
        key: Id | None = None,
        expected_version: int | None = None,
        snapshot: bool | None = None,
        observations: Mapping[str, Any] | None = None,
    ) -> FireCommand:
        call_context = self._call_context
        frame, actor = call_context.frame(), call_context.actor(actor)
        context = frame.context if metadata is None else frame.merged(metadata, "metadata")
        command = FireCommand(codec, scope, frame, actor, context)
        if at is not None:
            command.at = to_micros(at, "at")
        if key is not None:
            command.key = checked_id("a key", key)
        if expected_version is not None:
            command.expected_version = count("expected_version", expected_version)

        # The log's column `extra` holds what few events have.
        extra: dict[str, Any] = {}
        if snapshot is not None or observations is not None:
            if not isinstance(snapshot, bool | None):
                raise InvalidInput(f"snapshot must be True or False, not {snapshot!r}")
            # Observations belong to a snapshot, so they ask for one.
            extra["snapshot"] = command.snapshot = snapshot is not False
        if actor is not None and (kind := kind_of(actor)):
            extra["actor"] = kind
        # A service's event may name people in its data, as a membership's does.
        names_anyone = actor or context or key is not None or observations or by is SERVICE
        if names_anyone and not scope.tenant and (fired_in := call_context.tenant()):
            extra["tenant"] = fired_in
        if observations is not None:
            extra["observations"] = orjson.Fragment(plain_json("observations", observations))
        if frame.importing:
            extra |= {"imported": True, "timers": frame.timers}
        if extra:
            command.extra = orjson.dumps(extra).decode()
        return command

    def _add(self, command: FireCommand, record: Key, event: Event, unit: UnitOfWork) -> Any:
        """Check, apply, and add to the transaction. Until the last step nothing has changed."""
        codec, scope, actor, frame = command.codec, command.scope, command.actor, command.frame
        lifecycle, extra = codec.lifecycle, command.extra

        # Load the record, and check who asks.
        before = unit.heads.get(record) or unit.head_to_write(codec, record)
        if scope.workspace or lifecycle.restricted:
            rules.require_access(
                self._registry, self._call_context, unit, record, scope, type(event), actor
            )
        if before is None and record in unit.erased:
            raise RecordErased(checks.label(codec.cls, record.id))
        version, source = (before.version, before.state) if before else (0, "")
        data, event, notes = codec.encoders[type(event)](event)
        if notes:
            extra = with_notes(extra, notes)
        if command.key is not None and before and (earlier := unit.keyed(record, command.key)):
            _require_same_event(command, record, type(event), data, earlier)
            return self._reader.past(codec, record, scope, Moment(version=earlier.version), unit)
        if command.expected_version is not None and command.expected_version != version:
            raise Conflict(record.type, record.id, command.expected_version, version)

        # Ask the lifecycle and its guards.
        transition = lifecycle.moves.get((type(event), source)) or _transition(
            codec.cls, record.id, source, event
        )
        state = transition.to or source
        if transition.guards or not isinstance(state, str):
            # On copies, so that a guard that changes its arguments changes nothing.
            copy = rules.record_to_judge(unit, codec, record, scope)
            with self._call_context.judging(unit, actor):
                judged = codec.decode(record.id, version + 1, transition.topic, data, extra)
                state = checks.decide(transition, copy, judged)
            before = unit.heads[record]  # It may have got its JSON only now.
        time = self._call_context.now()
        if command.at is not None:
            time = _checked_time(command, record, time, before.at if before else None)
        elif before and time < before.at:
            time = before.at

        # Apply the event, and work out the record's claims, indexes and timers.
        fold = unit.folds.get(record) or unit.fold(codec, record, scope.workspace)
        stamp = Stamp(from_micros(time), actor) if codec.takes_stamp else None
        keys_before = fold.keys
        snapshot_reason = fold.advance(
            codec.apply_new, event, state, time, stamp, command.snapshot, frame.timers
        )
        keys_after = fold.keys

        # Check that the new state reads back, unless that is sure and nobody needs its JSON yet.
        state_json, read_back = "", None
        if command.returns_record or snapshot_reason or not fold.may_wait_for_json():
            state_json, read_back = fold.stored()
        if snapshot_reason:
            fold.note_snapshot(len(state_json))
        if lifecycle.claims and (
            unclaimed := rules.require_free_claims(unit, codec, record, keys_after - keys_before)
        ):
            keys_after -= unclaimed
            extra = with_extra(extra, unclaimed=sorted(unclaimed))

        cause = frame.cause
        if cause is not None and cause < 0 and unit is not frame.unit:
            cause = None  # A task has outlived the effect that started it.
        row = NewEvent(
            type=record.type,
            tenant=record.tenant,
            id=record.id,
            version=version + 1,
            workspace=fold.workspace,
            event=transition.topic,
            data=data,
            source=source,
            target=state,
            at=time,
            actor=actor and str(actor),
            metadata=command.metadata,
            key=command.key,
            cause=cause,
            extra=extra,
        )
        after, blocks = fold.head(state_json), frame.blocks
        pending = PendingEvent(
            codec, record, row, before, after, snapshot_reason, keys_before, keys_after, blocks
        )
        unit.add(pending, read_back)
        if not command.returns_record:
            unit.folds[record] = fold
        return fold.aggregate

    def _add_with_effects(
        self, command: FireCommand, record: Key, event: Event, unit: UnitOfWork
    ) -> Any:
        call_context, codec = self._call_context, command.codec
        command.frame = frame = call_context.frame()  # It is now inside its transaction.
        offset = len(unit.events)
        aggregate = self._add(command, record, event, unit)
        if len(unit.events) == offset:
            return aggregate  # An idempotency key has come back.
        pending = unit.events[offset]
        state_json = pending.after.data  # An effect's own events may make the transaction shed it.
        transition = checks.select(codec.cls, record.id, pending.row.source or None, type(event))
        if not frame.importing:
            for name in transition.deferred:
                unit.defer(f"effect {name}", call_context.scope())
        with call_context.caused_by(offset, command.actor, command.metadata):
            if pending.before is None and codec.lifecycle.creator:
                created_at = from_micros(pending.after.at)
                self.grant_creator(codec.cls, record.id, codec.lifecycle.creator, created_at)
            if not frame.importing:
                for effect in transition.effects:
                    call_now(
                        effect, codec.load(state_json), unit.record(offset, call_context.now())
                    )
        return aggregate

    def grant_creator(
        self, cls: type[Aggregate], id: str, roles: tuple[str, ...], at: datetime | None = None
    ) -> None:
        """Give the current actor roles on a record that it has just created."""
        actor = self._call_context.actor()
        target = Target(self._registry[cls].name, id)
        if actor is None:
            raise AccessDenied(f"the creator of {target} gets a role, so it needs an actor")
        if actor is not SYSTEM:
            joined = Joined(target=target, member=str(actor), roles=roles)
            with self._call_context.using(scope=self._call_context.over(cls)):
                self.fire(Membership, target.key(actor), joined, at=at, by=SERVICE)


def _records_and_keys(
    codec: Codec[Any], scope: Scope, items: list[Any]
) -> tuple[list[Key], list[tuple[Key, str]]]:
    """Each item's record, and the idempotency keys, so that one statement can read each kind."""
    by_id: dict[str, Key] = {}
    records: list[Key] = []
    keys: list[tuple[Key, str]] = []
    try:
        for item in items:
            key = None if type(item) is tuple and len(item) == 2 else _options(item).get("key")
            given = item[0]
            record = by_id.get(given) if type(given) is str else None
            if record is None:
                id = checked_id("an id", given, codec.id_bytes)
                record = by_id[id] = Key(codec.name, scope.tenant, id)
            if key is not None:
                keys.append((record, checked_id("a key", key)))
            records.append(record)
    except InvalidInput as error:
        error.add_note(_at_item(len(records)))
        raise
    return records, keys


def _options(item: object) -> Mapping[str, Any]:
    match item:
        case (_, _):
            return {}
        case (_, _, Mapping() as options):
            if unknown := [name for name in options if name not in _OPTIONS]:
                raise Miswired(f"fire has no option {unknown[0]!r}; it has {', '.join(_OPTIONS)}")
            return options
        case _:
            raise Miswired("each item of fire_many is (id, event) or (id, event, options)")


def _at_item(index: int) -> str:
    return f"at item {index} of fire_many"


def _transition(cls: type[Aggregate], id: str, source: str, event: Event) -> Transition:
    if type(event) is Adopted:
        return transition_to(event.state)
    return checks.select(cls, id, source or None, type(event))


def _require_same_event(
    command: FireCommand, record: Key, kind: type[Event], data: str, earlier: KeyedEvent
) -> None:
    codec = command.codec
    first = codec.decode(record.id, earlier.version, earlier.event, earlier.data)
    # Without notes on either side, since an event of format 1 has none.
    event = codec.decoders[topic(kind.__stored_name__, kind.__version__)](data)
    if first != event or _field_types(first) != _field_types(event):
        other = "other data" if type(first) is type(event) else "another event"
        raise KeyReused(
            f"key {command.key!r} of {checks.label(codec.cls, record.id)} was used for "
            f"{earlier.event} at version {earlier.version}, and now comes with {other}"
        )


def _field_types(event: Event) -> list[type]:
    """`==` alone would take 1 for 1.0 or True."""
    return [type(value) for value in vars(event).values()]


def _is_out_of_place(frame: Frame) -> bool:
    return frame.judging or frame.depth > MAX_DEPTH or DERIVING.get() is not None


def _out_of_place(frame: Frame, cls: type[Aggregate], id: str, event: Event) -> ErstwhileError:
    if code := DERIVING.get():
        return DefinitionError(f"{code} may not fire, since a replay runs it again: use an effect")
    if frame.judging:
        return DefinitionError("a guard may read, but not fire")
    return EffectLoop(
        f"{event.__stored_name__} on {checks.label(cls, id)} is more than {MAX_DEPTH} "
        "effects deep: do two effects fire each other?"
    )


def _checked_time(command: FireCommand, record: Key, now: int, previous: int | None) -> int:
    """The time that the caller has given."""
    assert command.at is not None
    if command.at > now + MAX_AHEAD:
        problem = (
            f"more than five minutes ahead of the clock, which says {_shown(now)}: put a planned "
            "time in a field, or use a timer"
        )
    elif previous is not None and command.at < previous:
        label = checks.label(command.codec.cls, record.id)
        problem = f"before the previous event of {label}, at {_shown(previous)}"
    else:
        return command.at
    raise InvalidInput(f"at={_shown(command.at)} is {problem}")


def _shown(time: int) -> str:
    return from_micros(time).isoformat()
