"""`explain`: the checks of `fire`, with every guard run and nothing stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from erstwhile.core.ambient import Ambient
from erstwhile.core.reader import Reader
from erstwhile.core.transactions import Transactions
from erstwhile.core.unit import Unit
from erstwhile.core.writer import Writer
from erstwhile.domain import checks
from erstwhile.domain.actors import Actor
from erstwhile.domain.aggregate import Aggregate
from erstwhile.domain.checks import Explanation, GuardResult
from erstwhile.domain.errors import NotFound, Refused
from erstwhile.domain.events import Event
from erstwhile.infrastructure.batch import NO_KEYS


class Explainer:
    """Answers what would happen."""

    def __init__(
        self, ambient: Ambient, transactions: Transactions, reader: Reader, writer: Writer
    ):
        self._ambient, self._transactions = ambient, transactions
        self._reader, self._writer = reader, writer

    def explain(
        self, cls: type[Aggregate], id: str, event: Event | type[Event], actor: Actor | None
    ) -> Explanation:
        """As `Engine.explain`."""
        with self._unit() as unit:
            return self._explain(unit, cls, id, event, self._ambient.actor(actor))

    def every(self, cls: type[Aggregate], id: str, actor: Actor | None) -> list[Explanation]:
        """An explanation for each event of the lifecycle, without its data."""
        codec, _, _ = self._reader.address(cls, id)
        actor = self._ambient.actor(actor)
        with self._unit() as unit:
            return [self._explain(unit, cls, id, event, actor) for event in codec.lifecycle.events]

    @contextmanager
    def _unit(self) -> Iterator[Unit]:
        unit = self._ambient.unit() or self._transactions.unit()
        with unit.lock:
            yield unit

    def _explain(
        self, unit: Unit, cls: type[Aggregate], id: str, given: Any, actor: Actor | None
    ) -> Explanation:
        writer, (codec, record, scope) = self._writer, self._reader.address(cls, id)
        kind: Any = given if isinstance(given, type) else type(given)
        known = kind in cls.lifecycle.events
        event: Any = checks.without_data(given) if known and kind is given else given
        state, refusal = None, None
        results: list[GuardResult] = []
        try:
            if not known:
                checks.require_known(cls, given)
            head = unit.head(codec, record)
            writer.require_access(unit, codec, record, scope, kind, actor)
            state = head.state if head else None
            transition = checks.select(cls, id, state, kind)
            if type(event) is kind:
                event = codec.encode(event)[1]
            with writer.judging(unit, actor):
                aggregate = writer.copy(unit, codec, record, scope)
                for guard in transition.guards:
                    try:
                        results.append(checks.judge(guard, aggregate, event))
                    except Exception as error:
                        # `fire` would not have run it: a guard may rely on those before it.
                        if all(result.passed for result in results):
                            raise
                        results.append(GuardResult(checks.name_of(guard), None, repr(error)))
                for result in results:
                    if result.passed is False:
                        raise checks.failure(aggregate, transition, result)
                if type(event) is kind and cls.lifecycle.claims:
                    target = checks.target(transition, aggregate, event)
                    aggregate = writer.copy(unit, codec, record, scope)
                    before = cls.lifecycle.keys(aggregate) if head else NO_KEYS
                    codec.apply(aggregate, codec.encode(event)[1], target)
                    writer.require_free(unit, codec, record, cls.lifecycle.keys(aggregate) - before)
        except (Refused, NotFound) as error:
            refusal = error
        sources = cls.lifecycle.sources(kind) if known else ()
        name = getattr(kind, "__stored_name__", kind.__name__)
        return Explanation(kind, name, state, sources, tuple(results), refusal)
