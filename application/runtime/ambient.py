"""What the enclosing `with` blocks have set: scope, actor, context and transaction."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from datetime import datetime
from threading import RLock
from types import MappingProxyType
from typing import Any, NamedTuple

import orjson

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.actors import Actor, AnyActor, checked_actor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record
from erstwhile.domain.model.exact import plain_json
from erstwhile.domain.model.running import RUNNING, Transaction
from erstwhile.domain.model.scope import SHARED, Scope
from erstwhile.domain.model.text import Id
from erstwhile.domain.model.times import to_micros
from erstwhile.infrastructure.forks import after_fork
from erstwhile.runtime.requests import WebRequest
from erstwhile.runtime.unit_of_work import UnitOfWork

Clock = Callable[[], datetime]
ScopeResolver = Callable[[], Id | tuple[Id, Id | None] | None]
ActorResolver = Callable[[], AnyActor | None]


class Frame(NamedTuple):
    """The settings in force. The context is kept as JSON, so that nobody can change it."""

    scope: Scope | None = None
    actor: Actor | None = None
    context: str | None = None
    unit: UnitOfWork | None = None
    judging: bool = False
    cause: int | None = None  # as in `NewEvent`
    depth: int = 0  # of effects within effects
    importing: bool = False
    timers: bool = True
    resolving: bool = True
    blocks: tuple[object, ...] = ()  # the inner transaction blocks that enclose this point
    request: WebRequest | None = None

    def data(self) -> Mapping[str, Any]:
        """The context, read-only."""
        return MappingProxyType(orjson.loads(self.context or "{}"))

    def merged(self, data: Mapping[str, Any], what: str) -> str | None:
        """The context as JSON, with `data` over it."""
        text = plain_json(what, data)
        if self.context:
            return orjson.dumps({**self.data(), **data}).decode()
        return text if data else None


_OUTSIDE = Frame()


class Ambient:
    """One engine's settings for the current thread or task, and its clock."""

    handle: Transaction

    def __init__(
        self, clock: Clock | None, scope: ScopeResolver | None, actor: ActorResolver | None
    ) -> None:
        self._frames = ContextVar("erstwhile.frame", default=_OUTSIDE)
        self.frame = self._frames.get
        after_fork(self._leave_transaction)
        self._clock, self._scope, self._actor = clock, scope, actor
        self.resolves_actor = actor is not None
        self.clock_ticks = clock is None

    @contextmanager
    def using(self, **settings: Any) -> Iterator[None]:
        """A block with some settings replaced."""
        token = self._frames.set(self.frame()._replace(**settings))
        try:
            yield
        finally:
            try:
                self._frames.reset(token)
            except ValueError:
                raise DefinitionError(
                    "this block began in one context and ended in another, as in a plain `def` "
                    "dependency of FastAPI, so it had no effect: use erstwhile.fastapi.install"
                ) from None

    @contextmanager
    def context(
        self, actor: AnyActor | None, data: Mapping[str, Any]
    ) -> Iterator[Mapping[str, Any]]:
        """A block with more context, and perhaps a default actor."""
        frame = self.frame()
        actor = frame.actor if actor is None else self.actor(actor)
        with self.using(actor=actor, context=frame.merged(data, "context")):
            yield self.frame().data()

    def detached(self) -> AbstractContextManager[None]:
        """A block for the worker, which belongs to no request."""
        return self.using(**Frame(SHARED, resolving=False)._asdict())

    @contextmanager
    def following(self, record: Record, scope: Scope, depth: int = 0) -> Iterator[None]:
        """A block for what an event sets off later, with its actor and context."""
        context = orjson.dumps(record.metadata).decode() if record.metadata else None
        frame = Frame(
            scope, record.actor, context, cause=record.position, depth=depth, resolving=False
        )
        outer_frame, outer_handle = self._frames.set(frame), RUNNING.set(self.handle)
        try:
            yield
        finally:
            RUNNING.reset(outer_handle)
            self._frames.reset(outer_frame)

    @contextmanager
    def caused_by(self, offset: int, actor: Actor | None, context: str | None) -> Iterator[None]:
        """A block for what one of the open transaction's events sets off at once."""
        depth = self.frame().depth + 1
        with (
            self.using(cause=-offset - 1, actor=actor, context=context, depth=depth),
            self.running(),
        ):
            yield

    @contextmanager
    def judging(self, unit: UnitOfWork, actor: Actor | None) -> Iterator[None]:
        """The block in which guards run."""
        with self.using(unit=unit, actor=actor, judging=True), self.running():
            yield

    @contextmanager
    def running(self) -> Iterator[Transaction]:
        """A block in which `current()` is this engine's transaction."""
        token = RUNNING.set(self.handle)
        try:
            yield self.handle
        finally:
            RUNNING.reset(token)

    def now(self) -> int:
        """The time, in microseconds."""
        if self._clock is None:
            return time.time_ns() // 1000
        return to_micros(self._clock(), "the clock's time")

    def unit(self) -> UnitOfWork | None:
        """The open transaction. A task that outlives the one it started in has none."""
        unit = self.frame().unit
        if unit is None or unit.open:
            return unit
        unit.require_whole()
        return None

    def scope(self) -> Scope:
        """The scope of the enclosing block, or else the resolver's."""
        frame = self.frame()
        if frame.scope is not None:
            return frame.scope
        found: Any = frame.request.scope() if frame.request else None
        if found is None and self._scope:
            found = self._scope()
        if found is None or found == (None, None):
            return SHARED
        return Scope.of(*found) if isinstance(found, tuple) else Scope.of(found)

    def over(self, cls: type[Aggregate], *, query: bool = False) -> Scope:
        """The scope as it applies to one type."""
        return self.scope().over(cls, query=query) if cls.__scoped__ else SHARED

    def actor(self, given: AnyActor | None = None) -> Actor | None:
        """The actor that was given, or else the enclosing block's, or else the resolver's."""
        if given is None:
            frame = self.frame()
            given = frame.actor
            if given is None and frame.request:
                given = frame.request.actor()
            if given is None and self._actor and frame.resolving:
                given = self._actor()
        return None if given is None else checked_actor(given)

    def _leave_transaction(self) -> None:
        """Only the parent commits a transaction, so in a child each `fire` commits by itself."""
        if unit := self.frame().unit:
            unit.open, unit.lock = False, RLock()
