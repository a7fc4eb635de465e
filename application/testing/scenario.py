"""Given, when, then: a lifecycle's rules, run in memory."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, NoReturn

from erstwhile.domain.errors import AccessDenied, DefinitionError, NotFound, Refused
from erstwhile.domain.model import checks
from erstwhile.domain.model.aggregate import A, Aggregate
from erstwhile.domain.model.events import Event, Stamp
from erstwhile.domain.model.identity import SYSTEM, Actor, Id, checked_id, id_text
from erstwhile.domain.model.lifecycle import lookup_key
from erstwhile.domain.model.running import RUNNING
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.testing.clock import Clock

__tracebackhide__ = True  # pytest then shows the caller's line


def given(cls: type[A], *events: Event, id: str = "test") -> "Scenario[A]":
    """A record with this history. Its states are checked, and its guards and roles are not."""
    codec = Codec(cls)
    record = None
    for event in events:
        record = _record_after(codec, id, record, event, Stamp(Clock().now, None), run_guards=False)
    return Scenario(codec, id, record)


class Scenario(Generic[A]):
    """A record before the event under test. It never changes, so it can be used again."""

    def __init__(self, codec: Codec[A], id: str, record: A | None) -> None:
        self._codec = codec
        self._id = id
        self._record = record

    def when(
        self,
        event: Event,
        *,
        actor: Actor | None = None,
        roles: Collection[str] = (),
        at: datetime | None = None,
        context: Mapping[str, Any] | None = None,
        others: Iterable["Scenario[Any]"] = (),
    ) -> "Outcome[A]":
        """Try an event, by an actor who has `roles`. Guards find `others` through `current()`."""
        cls = self._codec.cls
        record = self._record
        given = (each._record for each in (self, *others))  # noqa: SLF001 (they are of this class)
        records = [each for each in given if each is not None]
        checks.require_known(cls, event)  # The test's own mistake, and no outcome.
        transaction = _MemoryTransaction(
            actor=actor, context=context or {}, time=at or Clock().now, records=records
        )
        token = RUNNING.set(transaction)
        try:
            needed = cls.lifecycle.roles(type(event), record.state if record else None)
            held = [roles] if isinstance(roles, str) else roles
            if needed and actor is not SYSTEM and needed.isdisjoint(held):
                wanted = " or ".join(sorted(needed))
                raise AccessDenied(f"{event.__stored_name__} needs the role {wanted}")
            stamp = Stamp(transaction.time, actor)
            after = _record_after(self._codec, self._id, record, event, stamp, run_guards=True)
            return Outcome(after)
        except (Refused, NotFound) as refusal:
            return Outcome(refusal)
        finally:
            RUNNING.reset(token)


class Outcome(Generic[A]):
    """What came of an event. Its checks raise `AssertionError`."""

    def __init__(self, result: A | Exception) -> None:
        self._result = result

    def then(self, /, **fields: Any) -> A:
        """Require that it was accepted and left these values, and return the record."""
        record = self._result
        if isinstance(record, Exception):
            raise AssertionError(f"the event was refused: {record}") from record
        wrong = []
        for name, expected in fields.items():
            found = getattr(record, name)
            if found != expected:
                wrong.append(f"{name} is {found!r}, not {expected!r}")
        if wrong:
            raise AssertionError("; ".join(wrong))
        return record

    def then_refused(self, error: type[Exception] = Exception, *, reason: str = "") -> None:
        """Require that it was refused with this error, whose message contains `reason`."""
        result = self._result
        if not isinstance(result, Exception):
            raise AssertionError(f"the event was accepted, and left {result!r}")
        if not isinstance(result, error) or reason not in str(result):
            raise AssertionError(f"the event was refused otherwise: {result!r}") from result


def _record_after(
    codec: Codec[A], id: str, record: A | None, event: Event, stamp: Stamp, *, run_guards: bool
) -> A:
    """Through the codec, so that what a store could not hold fails here too."""
    checks.require_known(codec.cls, event)
    transition = checks.select(codec.cls, id, record.state if record else None, type(event))
    before = record or codec.blank("", id, "")
    decide = checks.decide if run_guards else checks.target
    # Guards get copies of their own, so that what they change is not applied.
    _, event_for_guards, _ = codec.encode(event)
    state = decide(transition, before.model_copy(deep=True), event_for_guards)
    _, event_to_apply, _ = codec.encode(event)
    codec.apply_new(changed := before.model_copy(deep=True), event_to_apply, state, stamp)
    _, after = codec.stored(changed)
    return after


@dataclass
class _MemoryTransaction:
    """The domain's `Transaction`, over a few records."""

    actor: Actor | None
    context: Mapping[str, Any]
    time: datetime
    records: Sequence[Aggregate]

    def now(self) -> datetime:
        return self.time

    def _all(self, cls: type[A]) -> list[A]:
        return [found.model_copy(deep=True) for found in self.records if type(found) is cls]

    def get(self, cls: type[A], id: Id, /) -> A:
        id = checked_id("an id", id)
        for record in self._all(cls):
            if record.id == id:
                return record
        raise NotFound(f"{checks.label(cls, id)} does not exist")

    def lookup(self, cls: type[A], name: str, key: Id, /) -> list[A]:
        wanted = name, lookup_key(name, id_text(key))
        return [record for record in self._all(cls) if wanted in cls.lifecycle.keys(record)]

    def fire(self, cls: type[A], id: Id, event: Event, /, **options: Any) -> NoReturn:
        raise DefinitionError("a guard may read, but not fire")
