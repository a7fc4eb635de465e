"""`fire`: check an event, apply it, and add it to a transaction."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from typing import Any

import orjson

from erstwhile.core.ambient import Ambient, Frame
from erstwhile.core.reader import Reader
from erstwhile.core.registry import Registry
from erstwhile.core.transactions import Transactions
from erstwhile.core.unit import Step, Unit
from erstwhile.domain import checks
from erstwhile.domain.aggregate import A
from erstwhile.domain.errors import (
    AccessDenied,
    ClaimTaken,
    Conflict,
    DefinitionError,
    InvalidInput,
    KeyReused,
)
from erstwhile.domain.events import Event
from erstwhile.domain.running import RUNNING, Transaction
from erstwhile.domain.scope import SHARED, Scope
from erstwhile.domain.text import checked, count
from erstwhile.domain.times import Moment, from_micros, to_micros
from erstwhile.infrastructure.batch import NO_KEYS, Head, Key, Keys, Row
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.exact import plain_json
from erstwhile.projections.fold import advanced

# A named tuple's own constructor is a Python call.
_tuple = tuple.__new__


class Writer:
    """The one way to write."""

    handle: Transaction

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
        actor: str | None = None,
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
        record = (codec.name, scope.tenant, checked("an id", id))
        if type(event) not in codec.lifecycle.events:
            checks.require_known(cls, event)
        if frame.judging:
            raise DefinitionError("a guard may read, but not fire")
        choice = extra = None
        if snapshot is not None or observations is not None:
            choice, extra = _snapshot_choice(snapshot, observations)
        command = (
            codec,
            record,
            scope,
            event,
            ambient.actor(actor) if actor is not None or ambient.resolves_actor else frame.actor,
            None if at is None else to_micros(at, "at"),
            frame.context if metadata is None else frame.merged(metadata, "metadata"),
            None if key is None else checked("a key", key),
            None if expected_version is None else count("expected_version", expected_version),
            choice,
            extra,
            frame,
        )
        unit = frame.unit
        if unit is not None:
            with unit.lock:
                if unit.open:
                    return self._stage(*command, unit)
        return self._transactions.retrying(partial(self._stage, *command), guessing=True)

    def _stage(
        self,
        codec: Codec[A],
        record: Key,
        scope: Scope,
        event: Event,
        actor: str | None,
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
        if scope.workspace:
            self.require_access(unit, codec, record, scope, kind)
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
            copies = self.copy(unit, codec, record, scope), codec.decoders[transition.name](data)
            with self.judging(unit, actor):
                state = checks.decide(transition, *copies)
        time = self._ambient.now() if at is None else at
        if earliest is not None and time < earliest:
            if at is not None:
                raise _too_early(codec, id, at, earliest)
            time = earliest

        aggregate = unit.copy(codec, record, head) if head else codec.blank(tenant, id, workspace)
        before = lifecycle.keys(aggregate) if lifecycle.lookups and head else NO_KEYS
        frozen, spare = codec.apply(aggregate, event, state)
        after = lifecycle.keys(spare) if lifecycle.lookups else NO_KEYS
        if lifecycle.claims:
            self.require_free(unit, codec, record, after - before)

        fields, reason = advanced(lifecycle, head, state, time, choice, workspace)
        new = _tuple(Head, (*fields, frozen))
        row = (
            name, tenant, id, version + 1, workspace, transition.name, data, source, state, time,
            actor, context, key, None, extra,
        )  # fmt: skip
        step = _tuple(Step, (codec, record, head, new, row, reason, before, after, frame.blocks))
        unit.add(step, spare, key)
        return aggregate

    def require_access(
        self, unit: Unit, codec: Codec[Any], record: Key, scope: Scope, event: type[Event]
    ) -> None:
        """Refuse a caller who may not fire `event` at a loaded record."""
        head = unit.heads[record]
        if head is not None and not scope.sees(head.workspace):
            checks.select(codec.cls, record[2], None, event)
            raise AccessDenied(f"{checks.label(codec.cls, record[2])} is in another workspace")

    def copy(self, unit: Unit, codec: Codec[A], record: Key, scope: Scope) -> A:
        """A loaded record, or a blank one if it does not exist yet."""
        head = unit.heads[record]
        if head is None:
            return codec.blank(scope.tenant, record[2], scope.workspace)
        return unit.copy(codec, record, head)

    def require_free(self, unit: Unit, codec: Codec[Any], record: Key, keys: Keys) -> None:
        """Refuse a claim that another record holds. The commit checks again."""
        for name, key in sorted(keys):
            if name in codec.lifecycle.claims:
                holders = unit.holders(codec, Scope(record[1]), name, key)
                if any(holder.id != record[2] for holder in holders):
                    raise ClaimTaken(codec.name, name, key)

    @contextmanager
    def judging(self, unit: Unit, actor: str | None) -> Iterator[None]:
        """The block in which guards run."""
        with self._ambient.using(unit=unit, actor=actor, judging=True), self.running():
            yield

    @contextmanager
    def running(self) -> Iterator[Transaction]:
        """A block in which `current()` is this engine's transaction."""
        token = RUNNING.set(self.handle)
        try:
            yield self.handle
        finally:
            RUNNING.reset(token)


def _snapshot_choice(
    snapshot: bool | None, observations: Mapping[str, Any] | None
) -> tuple[bool | None, str | None]:
    if not isinstance(snapshot, bool | None):
        raise InvalidInput(f"snapshot must be True or False, not {snapshot!r}")
    choice = snapshot is not False
    extra: dict[str, Any] = {"snapshot": choice}
    if observations is not None:
        extra["observations"] = orjson.Fragment(plain_json("observations", observations))
    return choice, orjson.dumps(extra).decode()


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


def _too_early(codec: Codec[Any], id: str, at: int, earliest: int) -> InvalidInput:
    return InvalidInput(
        f"at={from_micros(at).isoformat()} is before the previous event of "
        f"{checks.label(codec.cls, id)}, at {from_micros(earliest).isoformat()}"
    )
