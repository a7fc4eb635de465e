"""`fire`: check an event, apply it, and add it to a transaction."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from typing import Any

import orjson

from erstwhile.core.access import require_role
from erstwhile.core.ambient import Ambient, Frame
from erstwhile.core.reader import Reader
from erstwhile.core.registry import Registry
from erstwhile.core.transactions import Transactions
from erstwhile.core.unit import Step, Unit
from erstwhile.domain import checks
from erstwhile.domain.actors import SYSTEM, Actor, kind_of
from erstwhile.domain.aggregate import A, Aggregate
from erstwhile.domain.errors import (
    AccessDenied,
    ClaimTaken,
    Conflict,
    DefinitionError,
    EffectLoop,
    ErstwhileError,
    InvalidInput,
    KeyReused,
)
from erstwhile.domain.events import Event
from erstwhile.domain.lifecycle import Keys
from erstwhile.domain.memberships.membership import Joined, Membership
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.scope import SHARED, Scope
from erstwhile.domain.text import checked, count
from erstwhile.domain.timers import held_keys, next_keys
from erstwhile.domain.times import Moment, from_micros, to_micros
from erstwhile.domain.transition import call_now
from erstwhile.infrastructure.batch import NO_KEYS, Head, Key, Row
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.exact import plain_json
from erstwhile.projections.fold import advanced

MAX_DEPTH = 32
# A named tuple's own constructor is a Python call.
_tuple = tuple.__new__


class Writer:
    """The one way to write."""

    def __init__(
        self, registry: Registry, ambient: Ambient, transactions: Transactions, reader: Reader
    ) -> None:
        self._registry, self._ambient = registry, ambient
        self._transactions, self._reader = transactions, reader

    def fire(
        self,
        cls: type[A],
        id: str,
        event: Event,
        actor: Actor | None = None,
        at: datetime | None = None,
        metadata: Mapping[str, Any] | None = None,
        key: str | None = None,
        expected_version: int | None = None,
        snapshot: bool | None = None,
        observations: Mapping[str, Any] | None = None,
    ) -> A:
        """As `Engine.fire`."""
        # This and `_stage` are the hot path, so what is rare stays behind a cheap test.
        ambient, codec = self._ambient, self._registry[cls]
        frame = ambient.frame()
        scope = ambient.scope().over(cls) if codec.scoped else SHARED
        record = (codec.name, scope.tenant, checked("an id", id, codec.id_bytes))
        if type(event) not in codec.lifecycle.events:
            checks.require_known(cls, event)
        if frame.judging or frame.depth > MAX_DEPTH:
            raise _out_of_place(frame, codec, id, event)
        actor = ambient.actor(actor) if actor is not None or ambient.resolves_actor else frame.actor
        choice = extra = None
        unusual = frame.importing or (actor is not None and type(actor) is not str)
        if unusual or snapshot is not None or observations is not None:
            choice, extra = _extra(actor, frame, snapshot, observations)
        command = (
            codec,
            record,
            scope,
            event,
            actor,
            None if at is None else to_micros(at, "at"),
            frame.context if metadata is None else frame.merged(metadata, "metadata"),
            None if key is None else checked("a key", key),
            None if expected_version is None else count("expected_version", expected_version),
            choice,
            extra,
        )
        if type(event) in codec.lifecycle.effectful:
            fired: A = self._transactions.atomically(partial(self._stage_with_effects, command))
            return fired
        unit = frame.unit
        if unit is not None:
            with unit.lock:
                if unit.open:
                    return self._stage(*command, frame, unit)
            unit.require_whole()
        return self._transactions.retrying(partial(self._stage, *command, frame), guessing=True)

    def _stage_with_effects(self, command: Row, unit: Unit) -> Any:
        ambient, offset = self._ambient, len(unit.steps)
        frame = ambient.frame()
        aggregate = self._stage(*command, frame, unit)  # type: ignore[call-arg]
        if len(unit.steps) == offset:
            return aggregate  # An idempotency key has come back.
        codec, key, before, after, row, *_ = unit.steps[offset]
        kind = type(command[3])
        transition = checks.select(codec.cls, key[2], before.state if before else None, kind)
        for name in () if frame.importing else transition.deferred:
            unit.defer(f"effect {name}", ambient.scope())
        actor, roles = command[4], () if before else codec.lifecycle.creator
        inside = {"actor": actor, "context": row[11], "depth": frame.depth + 1}
        with ambient.using(cause=-offset - 1, **inside), ambient.running():
            if roles:
                self.reward_creator(codec.cls, key[2], roles, from_micros(after.at))
            for effect in () if frame.importing else transition.effects:
                call_now(effect, codec.load(after.data), unit.record(offset, ambient.now()))
        return aggregate

    def _stage(
        self,
        codec: Codec[A],
        record: Key,
        scope: Scope,
        event: Event,
        actor: Actor | None,
        at: int | None,
        context: str | None,
        key: str | None,
        expected_version: int | None,
        choice: bool | None,
        extra: str | None,
        frame: Frame,
        unit: Unit,
    ) -> A:
        """Check, apply, and add to the transaction. Until the last step nothing has changed."""
        lifecycle, kind, (name, tenant, id) = codec.lifecycle, type(event), record
        head = unit.heads.get(record) or unit.target(codec, record)
        if scope.workspace or lifecycle.restricted:
            self.require_access(unit, codec, record, scope, kind, actor)
        version, source, workspace, earliest = head[:4] if head else (0, "", scope.workspace, None)
        data, event = codec.encode(event)
        if key is not None and head and (earlier := unit.keyed(record, key)):
            _require_same(codec, id, key, earlier, event)
            return self._reader.then(codec, record, scope, Moment(version=earlier[0]), unit)
        if expected_version is not None and expected_version != version:
            raise Conflict(name, id, expected_version, version)

        transition = lifecycle.moves.get((kind, source)) or checks.select(
            codec.cls, id, source or None, kind
        )
        state = transition.to or source
        if transition.guards or not isinstance(state, str):
            # On copies, so that a guard that changes its arguments changes nothing.
            copies = self.copy(unit, codec, record, scope), codec.decoders[transition.topic](data)
            with self.judging(unit, actor):
                state = checks.decide(transition, *copies)
        time = self._ambient.now() if at is None else at
        if earliest is not None and time < earliest:
            if at is not None:
                raise _too_early(codec, id, at, earliest)
            time = earliest

        aggregate = unit.copy(codec, record, head) if head else codec.blank(tenant, id, workspace)
        before = after = NO_KEYS
        spent = ""
        fields, reason = advanced(lifecycle, head, state, time, choice, workspace)
        if lifecycle.keyed and head:
            before, spent = held_keys(aggregate, head.since, head.spent), head.spent
        frozen, spare = codec.apply(aggregate, event, state)
        if lifecycle.keyed:
            spent *= state == source
            after, spent = next_keys(
                spare, fields[4], spent, before, transition.name, not frame.timers
            )
            self.require_free(unit, codec, record, after - before)

        new = _tuple(Head, (*fields, spent, frozen))
        cause = frame.cause
        if cause is not None and cause < 0 and unit is not frame.unit:
            cause = None  # A task has outlived the effect that started it.
        row = (
            name, tenant, id, version + 1, workspace, transition.topic, data, source, state, time,
            actor and str(actor), context, key, cause, extra,
        )  # fmt: skip
        step = _tuple(Step, (codec, record, head, new, row, reason, before, after, frame.blocks))
        unit.add(step, spare, key)
        return aggregate

    def reward_creator(
        self, cls: type[Aggregate], id: str, roles: tuple[str, ...], at: datetime | None = None
    ) -> None:
        """Give the current actor roles on a record that it has just created."""
        actor, target = self._ambient.actor(), Target(self._registry[cls].name, id)
        if actor is None:
            raise AccessDenied(f"the creator of {target} gets a role, so it needs an actor")
        if actor is not SYSTEM:
            joined = Joined(target=target, member=str(actor), roles=roles)
            with self._ambient.using(scope=self._ambient.over(cls)):
                self.fire(Membership, target.key(actor), joined, at=at)

    def require_access(
        self,
        unit: Unit,
        codec: Codec[Any],
        record: Key,
        scope: Scope,
        event: type[Event],
        actor: Actor | None,
    ) -> None:
        """Refuse a caller who may not fire `event` at a loaded record."""
        head, (type, tenant, id) = unit.heads[record], record
        seen = head if head and scope.sees(head.workspace) else None
        if roles := codec.lifecycle.roles(event, seen.state if seen else None):
            target = Target(type, id, seen.workspace if seen else scope.workspace)
            require_role(
                self._registry, unit, tenant, target, actor, roles, f"{event.__stored_name__} on"
            )
        if seen is not head:
            checks.select(codec.cls, id, None, event)
            raise AccessDenied(f"{checks.label(codec.cls, id)} is in another workspace")

    def copy(self, unit: Unit, codec: Codec[A], record: Key, scope: Scope) -> A:
        """A loaded record, or a blank one if it does not exist yet."""
        head = unit.heads[record]
        if head is None:
            return codec.blank(scope.tenant, record[2], scope.workspace)
        return unit.copy(codec, record, head)

    def require_free(self, unit: Unit, codec: Codec[Any], record: Key, keys: Keys) -> None:
        """Refuse a claim that another record holds. The commit checks again."""
        for name, key in sorted(keys) if codec.lifecycle.claims else ():
            if name in codec.lifecycle.claims:
                holders = unit.holders(codec, Scope(record[1]), name, key)
                if any(holder.id != record[2] for holder in holders):
                    raise ClaimTaken(codec.name, name, key)

    @contextmanager
    def judging(self, unit: Unit, actor: Actor | None) -> Iterator[None]:
        """The block in which guards run."""
        with self._ambient.using(unit=unit, actor=actor, judging=True), self._ambient.running():
            yield


def _extra(
    actor: Actor | None, frame: Frame, snapshot: bool | None, observations: Mapping[str, Any] | None
) -> tuple[bool | None, str | None]:
    """The caller's choice of a snapshot, and what few events have, as JSON."""
    if not isinstance(snapshot, bool | None):
        raise InvalidInput(f"snapshot must be True or False, not {snapshot!r}")
    choice = True if snapshot is None and observations is not None else snapshot
    extra: dict[str, Any] = {"snapshot": choice, "actor": kind_of(actor)}
    if observations is not None:
        extra["observations"] = orjson.Fragment(plain_json("observations", observations))
    if frame.importing:
        extra |= {"imported": True, "timers": frame.timers}
    extra = {name: value for name, value in extra.items() if value is not None}
    return choice, orjson.dumps(extra).decode() if extra else None


def _require_same(codec: Codec[Any], id: str, key: str, earlier: Row, event: Event) -> None:
    first = codec.decode(id, *earlier)
    if first != event or list(map(type, vars(first).values())) != list(
        map(type, vars(event).values())
    ):
        other = "other data" if type(first) is type(event) else "another event"
        raise KeyReused(
            f"key {key!r} of {checks.label(codec.cls, id)} was used for {earlier[1]} at version "
            f"{earlier[0]}, and now comes with {other}"
        )


def _out_of_place(frame: Frame, codec: Codec[Any], id: str, event: Event) -> ErstwhileError:
    if frame.judging:
        return DefinitionError("a guard may read, but not fire")
    return EffectLoop(
        f"{event.__stored_name__} on {checks.label(codec.cls, id)} is more than {MAX_DEPTH} "
        "effects deep: do two effects fire each other?"
    )


def _too_early(codec: Codec[Any], id: str, at: int, earliest: int) -> InvalidInput:
    return InvalidInput(
        f"at={from_micros(at).isoformat()} is before the previous event of "
        f"{checks.label(codec.cls, id)}, at {from_micros(earliest).isoformat()}"
    )
