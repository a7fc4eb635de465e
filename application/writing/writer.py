"""`fire`: check an event, apply it, and add it to a transaction."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from functools import partial
from typing import Any, cast

from erstwhile.domain.errors import (
    AccessDenied,
    Conflict,
    DefinitionError,
    EffectLoop,
    ErstwhileError,
    InvalidInput,
    KeyReused,
    RecordErased,
)
from erstwhile.domain.memberships.membership import Joined, Membership
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model import checks
from erstwhile.domain.model.actors import SYSTEM, AnyActor
from erstwhile.domain.model.adoption import Adopted, transition_to
from erstwhile.domain.model.aggregate import A, Aggregate
from erstwhile.domain.model.events import Event, Stamp, topic
from erstwhile.domain.model.running import DERIVING
from erstwhile.domain.model.scope import SHARED
from erstwhile.domain.model.text import Id, checked_id, count
from erstwhile.domain.model.timers import NONE_FIRED, held_keys, next_keys
from erstwhile.domain.model.times import MICROSECOND, Moment, from_micros, to_micros
from erstwhile.domain.model.transition import Transition, call_now
from erstwhile.infrastructure.codec.erasing import with_extra
from erstwhile.infrastructure.codec.events import with_notes
from erstwhile.infrastructure.store.batch import NO_KEYS
from erstwhile.infrastructure.store.log import KeyedEvent
from erstwhile.infrastructure.store.rows import Key, NewEvent, make_row
from erstwhile.projections.state.fold import next_head
from erstwhile.reading.reader import Reader
from erstwhile.runtime.ambient import Ambient, Frame
from erstwhile.runtime.doors import SERVICE, closed
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.staged import StagedEvent
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing import rules
from erstwhile.writing.command import Command, extra_of, snapshot_choice
from erstwhile.writing.transactions import Transactions

MAX_DEPTH = 32
# Clocks differ a little. Any more is a mistake, and would date each later event of the record too.
MAX_AHEAD = timedelta(minutes=5) // MICROSECOND


class Writer:
    """The one way to write.

    `fire` and `_stage` run for every event, so what is rare stays behind a cheap test.
    """

    def __init__(
        self, registry: Registry, ambient: Ambient, transactions: Transactions, reader: Reader
    ) -> None:
        self._registry, self._ambient = registry, ambient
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
        """As `Engine.fire`. Every door leads here, and a service says so in `by`."""
        ambient = self._ambient
        frame = ambient.frame()
        codec = self._registry[cls]
        scope = ambient.scope().over(cls) if codec.scoped else SHARED
        id = checked_id("an id", id, codec.id_bytes)
        record = make_row(Key, (codec.name, scope.tenant, id))
        if type(event) not in codec.lifecycle.events and by is not SERVICE:
            checks.require_known(cls, event)
        if frame.judging or frame.depth > MAX_DEPTH or DERIVING.get():
            raise _out_of_place(frame, cls, id, event)
        if cls in self._registry.doors and by is not SERVICE:
            door = self._registry.door(cls)
            if any(option is not None for option in (at, key, snapshot, observations)):
                raise closed(cls)
            with ambient.context(actor, metadata or {}):
                return cast(A, door.fire(id, event, expected_version))
        if actor is not None or ambient.resolves_actor or frame.request:
            actor = ambient.actor(actor)
        else:
            actor = frame.actor
        time = None if at is None else to_micros(at, "at")
        context = frame.context if metadata is None else frame.merged(metadata, "metadata")
        extra, fired_in = None, ""
        # A service's event may name people in its data, as a membership's does.
        names_anyone = actor or context or key is not None or observations or by is SERVICE
        if names_anyone and not scope.tenant:
            fired_in = ambient.tenant()
        is_marked = fired_in or frame.importing or (actor is not None and type(actor) is not str)
        if is_marked or snapshot is not None or observations is not None:
            snapshot = snapshot_choice(snapshot, observations)
            extra = extra_of(actor, frame, snapshot, observations, fired_in)
        if key is not None:
            key = checked_id("a key", key)
        if expected_version is not None:
            expected_version = count("expected_version", expected_version)
        command = make_row(
            Command,
            (codec, record, scope, event, actor, time, context, key, expected_version, snapshot,
             extra),
        )  # fmt: skip

        fired: A
        if type(event) in codec.lifecycle.effectful:
            fired = self._transactions.atomically(partial(self._stage_with_effects, command))
            return fired
        unit = frame.unit
        if unit is not None:
            with unit.lock:
                if unit.open:
                    fired = self._stage(command, frame, unit)
                    return fired
            unit.require_whole()
        fired = self._transactions.retrying(partial(self._stage, command, frame), guessing=True)
        return fired

    def _stage(self, command: Command, frame: Frame, unit: UnitOfWork) -> Any:
        """Check, apply, and add to the transaction. Until the last step nothing has changed."""
        codec, record, scope, event, actor, at, metadata, key, expected, snapshot, extra = command
        type_name, tenant, id = record
        lifecycle = codec.lifecycle

        # Load the record, and check who asks.
        before = unit.heads.get(record) or unit.head_to_write(codec, record)
        if scope.workspace or lifecycle.restricted:
            rules.require_access(
                self._registry, self._ambient, unit, record, scope, type(event), actor
            )
        if before is None:
            if record in unit.erased:
                raise RecordErased(checks.label(codec.cls, id))
            version, source, workspace = 0, "", scope.workspace
        else:
            version, source, workspace = before.version, before.state, before.workspace
        data, event, notes = codec.encode(event)
        if notes:
            extra = with_notes(extra, notes)
        if key is not None and before and (earlier := unit.keyed(record, key)):
            _require_same_event(command, data, earlier)
            return self._reader.past(codec, record, scope, Moment(version=earlier.version), unit)
        if expected is not None and expected != version:
            raise Conflict(type_name, id, expected, version)

        # Ask the lifecycle and its guards.
        transition = lifecycle.moves.get((type(event), source)) or _transition(
            codec.cls, id, source, event
        )
        state = transition.to or source
        if transition.guards or not isinstance(state, str):
            # On copies, so that a guard that changes its arguments changes nothing.
            copy = rules.record_to_judge(unit, codec, record, scope)
            with self._ambient.judging(unit, actor):
                judged = codec.decode(id, version + 1, transition.topic, data, extra)
                state = checks.decide(transition, copy, judged)
        now = self._ambient.now()
        time = now if at is None else at
        if time > now + MAX_AHEAD:
            raise _too_far_ahead(time, now)
        if before is not None and time < before.at:
            if at is not None:
                raise _too_early(command, at, before.at)
            time = before.at

        # Apply the event, and work out the record's claims, indexes and timers.
        if before is None:
            aggregate = codec.blank(tenant, id, workspace)
        else:
            aggregate = unit.copy_to_apply(codec, record, before)
        keys_before = keys_after = NO_KEYS
        fired_timers = NONE_FIRED
        if lifecycle.keyed and before:
            keys_before = held_keys(aggregate, before.since, before.fired_timers)
        stamp = Stamp(from_micros(time), actor) if codec.takes_stamp else None
        state_json, read_back = codec.apply(aggregate, event, state, stamp)
        if lifecycle.keyed:
            since = time
            if before and state == source:
                since, fired_timers = before.since, before.fired_timers
            keys_after, fired_timers = next_keys(
                read_back, since, fired_timers, keys_before, transition.name, time, frame.timers
            )
            if unclaimed := rules.require_free_claims(
                unit, codec, record, keys_after - keys_before
            ):
                keys_after -= unclaimed
                extra = with_extra(extra, unclaimed=sorted(unclaimed))
        after, snapshot_reason = next_head(
            lifecycle, before, state, workspace, time, snapshot, fired_timers, state_json
        )

        cause = frame.cause
        if cause is not None and cause < 0 and unit is not frame.unit:
            cause = None  # A task has outlived the effect that started it.
        row = make_row(
            NewEvent,
            (type_name, tenant, id, version + 1, workspace, transition.topic, data, source, state,
             time, actor and str(actor), metadata, key, cause, extra),
        )  # fmt: skip
        staged = make_row(
            StagedEvent,
            (codec, record, row, before, after, snapshot_reason, keys_before, keys_after,
             frame.blocks),
        )  # fmt: skip
        unit.stage(staged, read_back)
        return aggregate

    def _stage_with_effects(self, command: Command, unit: UnitOfWork) -> Any:
        ambient, codec = self._ambient, command.codec
        frame = ambient.frame()
        offset = len(unit.events)
        aggregate = self._stage(command, frame, unit)
        if len(unit.events) == offset:
            return aggregate  # An idempotency key has come back.
        staged = unit.events[offset]
        id, source = staged.record.id, staged.row.source
        transition = checks.select(codec.cls, id, source or None, type(command.event))
        if not frame.importing:
            for name in transition.deferred:
                unit.defer(f"effect {name}", ambient.scope())
        with ambient.caused_by(offset, command.actor, command.metadata):
            if staged.before is None and codec.lifecycle.creator:
                created_at = from_micros(staged.after.at)
                self.grant_creator(codec.cls, id, codec.lifecycle.creator, created_at)
            if not frame.importing:
                for effect in transition.effects:
                    record = unit.record(offset, ambient.now())
                    call_now(effect, codec.load(staged.after.data), record)
        return aggregate

    def grant_creator(
        self, cls: type[Aggregate], id: str, roles: tuple[str, ...], at: datetime | None = None
    ) -> None:
        """Give the current actor roles on a record that it has just created."""
        actor = self._ambient.actor()
        target = Target(self._registry[cls].name, id)
        if actor is None:
            raise AccessDenied(f"the creator of {target} gets a role, so it needs an actor")
        if actor is not SYSTEM:
            joined = Joined(target=target, member=str(actor), roles=roles)
            with self._ambient.using(scope=self._ambient.over(cls)):
                self.fire(Membership, target.key(actor), joined, at=at, by=SERVICE)


def _transition(cls: type[Aggregate], id: str, source: str, event: Event) -> Transition:
    if type(event) is Adopted:
        return transition_to(event.state)
    return checks.select(cls, id, source or None, type(event))


def _require_same_event(command: Command, data: str, earlier: KeyedEvent) -> None:
    codec, id = command.codec, command.record.id
    first = codec.decode(id, earlier.version, earlier.event, earlier.data)
    # Without notes on either side, since an event of format 1 has none.
    event = codec.decoders[topic(command.event.__stored_name__, command.event.__version__)](data)
    if first != event or _field_types(first) != _field_types(event):
        other = "other data" if type(first) is type(event) else "another event"
        raise KeyReused(
            f"key {command.key!r} of {checks.label(codec.cls, id)} was used for {earlier.event} "
            f"at version {earlier.version}, and now comes with {other}"
        )


def _field_types(event: Event) -> list[type]:
    """`==` alone would take 1 for 1.0 or True."""
    return [type(value) for value in vars(event).values()]


def _out_of_place(frame: Frame, cls: type[Aggregate], id: str, event: Event) -> ErstwhileError:
    if code := DERIVING.get():
        return DefinitionError(f"{code} may not fire, since a replay runs it again: use an effect")
    if frame.judging:
        return DefinitionError("a guard may read, but not fire")
    return EffectLoop(
        f"{event.__stored_name__} on {checks.label(cls, id)} is more than {MAX_DEPTH} "
        "effects deep: do two effects fire each other?"
    )


def _too_early(command: Command, at: int, earliest: int) -> InvalidInput:
    record = checks.label(command.codec.cls, command.record.id)
    return InvalidInput(
        f"at={from_micros(at).isoformat()} is before the previous event of {record}, "
        f"at {from_micros(earliest).isoformat()}"
    )


def _too_far_ahead(at: int, now: int) -> InvalidInput:
    return InvalidInput(
        f"at={from_micros(at).isoformat()} is more than five minutes ahead of the clock, which "
        f"says {from_micros(now).isoformat()}: put a planned time in a field, or use a timer"
    )
