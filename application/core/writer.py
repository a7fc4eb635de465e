"""`fire`: check an event, apply it, and add it to a transaction."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import orjson

from erstwhile.core.ambient import Ambient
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
from erstwhile.domain.scope import Scope
from erstwhile.domain.text import checked, count
from erstwhile.domain.times import Moment, from_micros, to_micros
from erstwhile.infrastructure.batch import NO_KEYS, Head, Key, Keys, Row
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.exact import plain_json
from erstwhile.projections.fold import advanced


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
        ambient, codec = self._ambient, self._registry[cls]
        frame, scope = ambient.frame(), ambient.over(cls)
        record = (codec.name, scope.tenant, checked("an id", id))
        checks.require_known(cls, event)
        if frame.judging:
            raise DefinitionError("a guard may read, but not fire")
        actor = ambient.actor(actor)
        given_at = None if at is None else to_micros(at, "at")
        context = frame.context if metadata is None else frame.merged(metadata, "metadata")
        key = None if key is None else checked("a key", key)
        if expected_version is not None:
            count("expected_version", expected_version)
        choice, extra = _snapshot_choice(snapshot, observations)

        def work(unit: Unit) -> A:
            head = self.accessible(unit, codec, record, scope, type(event))
            data, stored_event = codec.encode(event)
            if key is not None and head is not None and (earlier := unit.keyed(record, key)):
                _require_same(codec, id, key, earlier, stored_event)
                return self._reader.then(codec, record, scope, Moment(version=earlier[0]), unit)
            version = head.version if head else 0
            if expected_version is not None and expected_version != version:
                raise Conflict(codec.name, id, expected_version, version)

            transition = checks.select(cls, id, head.state if head else None, type(event))
            if transition.guards or callable(transition.to):
                # On copies, so that a guard that changes its arguments changes nothing.
                copies = (
                    self.copy(unit, codec, record, scope),
                    codec.decoders[transition.name](data),
                )
                with self.judging(unit, actor):
                    state = checks.decide(transition, *copies)
            else:
                state = transition.to or (head.state if head else "")
            time = _time_of(codec, id, head, given_at, ambient)

            lifecycle, aggregate = codec.lifecycle, self.copy(unit, codec, record, scope)
            before = lifecycle.keys(aggregate) if head and lifecycle.lookups else NO_KEYS
            frozen, spare = codec.apply(aggregate, stored_event, state)
            after = lifecycle.keys(spare) if lifecycle.lookups else NO_KEYS
            if lifecycle.claims:
                self.require_free(unit, codec, record, after - before)

            workspace, source = (head.workspace, head.state) if head else (scope.workspace, "")
            fields, reason = advanced(lifecycle, head, state, time, choice, workspace)
            row = (
                *(*record, version + 1, workspace, transition.name, data, source, state, time),
                *(actor, context, key, None, extra),
            )
            new = Head._make((*fields, frozen))
            unit.add(
                Step(codec, record, head, new, row, reason, before, after, frame.blocks), spare, key
            )
            return aggregate

        unit = frame.unit
        if unit is not None:
            with unit.lock:
                if unit.open:
                    return work(unit)
        return self._transactions.retrying(work, guessing=True)

    def accessible(
        self, unit: Unit, codec: Codec[Any], record: Key, scope: Scope, event: type[Event]
    ) -> Head | None:
        """A record's head, if the caller may fire `event` at it."""
        head = unit.head(codec, record)
        if head is not None and not scope.sees(head.workspace):
            checks.select(codec.cls, record[2], None, event)
            raise AccessDenied(f"{checks.label(codec.cls, record[2])} is in another workspace")
        return head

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
    if snapshot is None and observations is None:
        return None, None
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


def _time_of(
    codec: Codec[Any], id: str, head: Head | None, at: int | None, ambient: Ambient
) -> int:
    if at is None:
        now = ambient.now()
        return head.at if head and head.at > now else now
    if head and at < head.at:
        raise InvalidInput(
            f"at={from_micros(at).isoformat()} is before the previous event of "
            f"{checks.label(codec.cls, id)}, at {from_micros(head.at).isoformat()}"
        )
    return at
