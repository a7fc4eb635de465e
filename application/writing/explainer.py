"""`explain`: the checks of `fire`, with every guard run and nothing stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from erstwhile.domain.errors import NotFound, RecordErased, Refused
from erstwhile.domain.model import checks
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import Explanation, GuardResult
from erstwhile.domain.model.events import Event, Stamp
from erstwhile.domain.model.identity import Actor, AnyActor, Id
from erstwhile.domain.model.lifecycle import Transition
from erstwhile.domain.model.times import from_micros
from erstwhile.infrastructure.store.batch import NO_KEYS
from erstwhile.reading.reader import Address, Reader
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import Registry
from erstwhile.runtime.unit_of_work import UnitOfWork
from erstwhile.writing import rules
from erstwhile.writing.transactions import Transactions


class Explainer:
    """Answers what would happen."""

    def __init__(
        self,
        registry: Registry,
        call_context: CallContext,
        transactions: Transactions,
        reader: Reader,
    ) -> None:
        self._registry, self._call_context = registry, call_context
        self._transactions, self._reader = transactions, reader

    def explain(
        self, cls: type[Aggregate], id: Id, event: Event | type[Event], actor: AnyActor | None
    ) -> Explanation:
        """As `Engine.explain`."""
        actor = self._call_context.actor(actor)
        with self._unit() as unit:
            return self._explain(unit, self._reader.address(cls, id), event, actor)

    def every(self, cls: type[Aggregate], id: Id, actor: AnyActor | None) -> list[Explanation]:
        """An explanation for each event of the lifecycle, without its data."""
        address = self._reader.address(cls, id)
        actor = self._call_context.actor(actor)
        with self._unit() as unit:
            return [self._explain(unit, address, event, actor) for event in cls.lifecycle.events]

    @contextmanager
    def _unit(self) -> Iterator[UnitOfWork]:
        unit = self._call_context.unit() or self._transactions.unit()
        with unit.lock:
            yield unit

    def _explain(
        self, unit: UnitOfWork, address: Address[Any], given: Any, actor: Actor | None
    ) -> Explanation:
        codec, record, scope = address
        cls = codec.cls
        kind: Any = given if isinstance(given, type) else type(given)
        known = kind in cls.lifecycle.events
        event: Any = checks.without_data(given) if known and kind is given else given
        has_data = type(event) is kind
        state, refusal = None, None
        verdicts: list[GuardResult] = []
        try:
            if not known:
                checks.require_known(cls, given)
            head = unit.head(codec, record)
            if record in unit.erased:
                raise RecordErased(checks.label(cls, record.id))
            if cls in self._registry.service_handlers:
                with self._call_context.using(unit=unit, actor=actor):
                    self._registry.service_handler(cls).require(record.id, kind)
            rules.require_access(
                self._registry, self._call_context, unit, record, scope, kind, actor
            )
            state = head.state if head else None
            transition = checks.select(cls, record.id, state, kind)
            if has_data:
                _, event, _ = codec.encode(event)
            with self._call_context.judging(unit, actor):
                aggregate = rules.record_to_judge(unit, codec, record, scope)
                verdicts = _verdicts(transition, aggregate, event)
                for verdict in verdicts:
                    if verdict.passed is False:
                        raise checks.failure(aggregate, transition, verdict)
                if has_data and cls.lifecycle.claims:
                    target = checks.target(transition, aggregate, event)
                    stamp = Stamp(from_micros(self._call_context.now()), actor)
                    _require_free_claims(unit, address, event, target, stamp)
        except (Refused, NotFound) as error:
            refusal = error
        sources = cls.lifecycle.sources(kind) if known else ()
        name = getattr(kind, "__stored_name__", kind.__name__)
        return Explanation(kind, name, state, sources, tuple(verdicts), refusal)


def _verdicts(transition: Transition, aggregate: Aggregate, event: Event) -> list[GuardResult]:
    verdicts: list[GuardResult] = []
    for guard in transition.guards:
        try:
            verdicts.append(checks.judge(guard, aggregate, event))
        except Exception as error:
            if all(verdict.passed for verdict in verdicts):
                raise
            # `fire` would not have run it: a guard may rely on those before it.
            verdicts.append(GuardResult(checks.name_of(guard), None, repr(error)))
    return verdicts


def _require_free_claims(
    unit: UnitOfWork, address: Address[Any], event: Event, state: str, stamp: Stamp
) -> None:
    codec, record, scope = address
    aggregate = unit.fold(codec, record, scope.workspace).aggregate
    before = codec.lifecycle.keys(aggregate) if aggregate.version else NO_KEYS
    _, event, _ = codec.encode(event)
    codec.apply_new(aggregate, event, state, stamp)
    codec.stored(aggregate)
    rules.require_free_claims(unit, codec, record, codec.lifecycle.keys(aggregate) - before)
