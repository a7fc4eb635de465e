"""What the enclosing `with` blocks have set: scope, actor, context and transaction."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from datetime import datetime
from threading import RLock
from types import MappingProxyType
from typing import Any, NamedTuple

import orjson

from erstwhile.domain.errors import AccessDenied, DefinitionError
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Audience, Record
from erstwhile.domain.model.identity import SHARED, Actor, AnyActor, Id, Scope, checked_actor
from erstwhile.domain.model.running import RUNNING, Transaction
from erstwhile.domain.model.storable import plain_json
from erstwhile.domain.model.times import to_micros
from erstwhile.infrastructure.forks import after_fork
from erstwhile.infrastructure.store.rows import Entry
from erstwhile.runtime.unit_of_work import UnitOfWork

_IS_ASKING = ContextVar("erstwhile.asking", default=False)


class WebRequest:
    """By then the framework has routed the request, and found out who sent it."""

    def __init__(self, actor: Callable[[], Any] | None, scope: Callable[[], Any] | None) -> None:
        self._actor, self._scope = actor, scope
        self._known_scope: Any = None

    def actor(self) -> Any:
        """Asked for each time, since a request can log a user in."""
        return _asked(self._actor)

    def scope(self) -> Any:
        """Asked for until it is known."""
        if self._known_scope is None:
            self._known_scope = _asked(self._scope)
        return self._known_scope


def _asked(callback: Callable[[], Any] | None) -> Any:
    """A callback may use the engine too, and has no actor or scope while it does."""
    if callback is None or _IS_ASKING.get():
        return None
    token = _IS_ASKING.set(True)
    try:
        return callback()
    finally:
        _IS_ASKING.reset(token)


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
    tenant: str | None = None  # whose call it is, also while a service works outside any tenant
    audience: Audience = None  # of a visitor who has no tenant, and yet may not see everything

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
_UNOBSERVED = nullcontext()


class Observer:
    """For telemetry. The engine does each of these things inside the block that it is given."""

    def firing(self, cls: object, id: object, event: object) -> AbstractContextManager[object]:
        """A `fire`, whose arguments have not been checked yet."""
        return _UNOBSERVED

    def firing_many(self, cls: object) -> AbstractContextManager[object]:
        """A `fire_many`."""
        return _UNOBSERVED

    def committing(self, events: int) -> AbstractContextManager[object]:
        """One try at a commit."""
        return _UNOBSERVED

    def delivering(self, entry: Entry) -> AbstractContextManager[object]:
        """One try at a delivery."""
        return _UNOBSERVED


class CallContext:
    """One engine's settings for the current thread or task, and its clock."""

    handle: Transaction
    observer = Observer()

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
        if (scope := settings.get("scope")) and scope.tenant:
            settings.setdefault("tenant", scope.tenant)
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
        return self.using(**Frame(SHARED, resolving=False, tenant="")._asdict())

    @contextmanager
    def following(self, record: Record, scope: Scope, depth: int = 0) -> Iterator[None]:
        """A block for what an event sets off later, with its actor and context."""
        context = orjson.dumps(record.metadata).decode() if record.metadata else None
        frame = Frame(
            scope,
            record.actor,
            context,
            cause=record.position,
            depth=depth,
            resolving=False,
            tenant=scope.tenant,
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
        return frame.scope or self._resolved(frame)

    def tenant(self) -> str:
        """The tenant on whose behalf the engine has been called, or "" for none."""
        frame = self.frame()
        return self._resolved(frame).tenant if frame.tenant is None else frame.tenant

    def audience(self) -> Audience:
        """Whose actors and context the caller may read."""
        tenant = self.tenant()
        return frozenset([tenant]) if tenant else self.frame().audience

    def scope_to_keep(self) -> Scope:
        """For something that is made now and used later, in `back_in`."""
        # At import there is no request, which a resolver need not expect. It is asked again at use.
        with suppress(Exception):
            return self.scope()
        return SHARED

    def back_in(self, kept: Scope) -> AbstractContextManager[None]:
        """A block in a kept scope. What was made outside any scope follows the one in force."""
        if kept == SHARED:
            return nullcontext()
        return self.using(scope=kept, tenant=kept.tenant)

    def reusing(self, kept: Scope) -> AbstractContextManager[None]:
        """As `back_in`, for a handle that may have been cached, and so reach another tenant."""
        if kept == SHARED or not (callers := self.scope_to_keep()).tenant:
            return self.back_in(kept)
        if not callers.reaches(kept.tenant, kept.workspace):
            raise AccessDenied(
                "this was made in another scope, which it keeps: use it there, or make it outside "
                "any scope, so that it follows the one in force"
            )
        return self.back_in(callers if callers.workspace else kept)

    def _resolved(self, frame: Frame) -> Scope:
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
