"""One act, from its first stage to its last."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

from erstwhile.cards.act import Act
from erstwhile.cards.cast import Cast
from erstwhile.cards.shelf import Shelf
from erstwhile.core import Core, Deferred, OpenTransaction
from erstwhile.domain.cards.card import (
    FIELDS,
    ActionsTaken,
    ActRecord,
    Card,
    CardCreated,
    CardDeleted,
    CardUpdated,
    Taken,
)
from erstwhile.domain.cards.director import (
    AFTER_INTEGRATE,
    DELAYED,
    FINALIZE,
    INTEGRATE,
    STAGES,
    VALIDATE,
    Director,
    Stop,
)
from erstwhile.domain.cards.draft import Action
from erstwhile.domain.cards.handlers import Handlers
from erstwhile.domain.errors import ClaimTaken, InvalidCard, StoreError
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.transition import call_now

logger = logging.getLogger("erstwhile")
Running = ContextVar["Performance | None"]
# The delayed stage waits for the two before it, or if the caller dies in them, this long.
_GRACE = 60_000_000


class Performance:
    """The director's stagehand. All of an act's state is here, so any number can run at once."""

    def __init__(
        self,
        core: Core,
        shelf: Shelf,
        handlers: Handlers,
        running: Running,
        id: str,
        skip: Sequence[str],
        request: Sequence[str],
    ) -> None:
        self._core, self._shelf, self._handlers, self._running = core, shelf, handlers, running
        self.id, self._skip, self._request = id, list(skip), list(request)
        self.cast, self._director = Cast(shelf), Director(self)
        ambient = core.ambient
        self.scope = ambient.scope()
        self._frame = ambient.frame()._replace(scope=self.scope, actor=ambient.actor(), unit=None)
        self._storing = self._integrating = False
        self._late: list[Callable[[], object]] = []
        self._held: list[tuple[Deferred, Action]] = []
        self._failures: list[Exception] = []

    def save(
        self, build: Callable[[Cast], Action], skip: Sequence[str] = (), request: Sequence[str] = ()
    ) -> Action:
        """Validate and store a card and its subcards: in the act's transaction, or in a new one."""
        length, outermost = len(self.cast.actions), not self._storing

        def work(unit: OpenTransaction) -> Action:
            self.cast.forget(length)
            self._storing = True
            try:
                with self._on_stage(), self._core.ambient.running():
                    self._director.advance(action := build(self.cast), FINALIZE)
            finally:
                self._storing = not outermost
            if outermost:
                self._close(
                    unit, [a for a in self.cast.actions[length:] if a is action or a.parent is None]
                )
            return action

        # A subsave may skip and request handlers of its own, for the stages that it runs at once.
        chosen = self._skip, self._request
        self._skip, self._request = sorted({*self._skip, *skip}), sorted({*self._request, *request})
        try:
            return self._core.atomically(work)
        except BaseException:
            self.cast.forget(length)
            raise
        finally:
            self._skip, self._request = chosen

    @contextmanager
    def _on_stage(self) -> Iterator[None]:
        token = self._running.set(self)
        try:
            yield
        finally:
            self._running.reset(token)

    def handle(self, node: Action) -> None:
        if node.stage == 0:
            self._shelf.require_access(node)
        act = Act(self.id, node, self._core.ambient, self._attach)
        depth, self.cast.depth = self.cast.depth, node.depth + 1
        late, self._late = self._late, []
        try:
            for handler in self._handlers.due(node.stage, node, self._skip, self._request):
                with self._reporting(node, handler.name):
                    if handler.when is None or handler.when(node.card, act):
                        call_now(handler.function, node.card, act)
        finally:
            attached, self._late, self.cast.depth = self._late, late, depth
            for save in attached:
                with self._reporting(node, "a subcard"):
                    save()
        if node.stage == VALIDATE and "name" in node.changing and node.kind != "delete":
            holder = self._shelf.live(node.card.name)
            if holder and holder.id != node.card.id and not self.cast.of(holder):
                node.errors.append(("name", f"{holder.name!r} already exists"))

    @contextmanager
    def _reporting(self, node: Action, what: str) -> Iterator[None]:
        """After the commit a failure can undo nothing, so it is reported and the rest goes on."""
        try:
            yield
        except Exception as error:
            if node.stage <= FINALIZE:
                raise
            self._failures.append(error)
            logger.exception("%s failed in %s of %r", what, STAGES[node.stage], node.card.name)

    def _attach(self, parent: Action, name: str, attributes: Mapping[str, Any]) -> None:
        if parent.stage <= FINALIZE:
            self.cast.attach(parent, name, attributes)
        else:
            self._late.append(
                partial(self.save, lambda cast: cast.attach(parent, name, attributes))
            )

    def validated(self, node: Action) -> None:
        errors: dict[str, list[str]] = {}
        for action in node.tree():
            for field, message in action.errors:
                name = action.relative_name
                errors.setdefault(name or field, []).append(
                    f"{field} {message}" if name else message
                )
        if errors:
            raise InvalidCard(errors)

    def prerequisites(self, node: Action) -> Sequence[Action]:
        self.cast.cascade(node)
        return [] if node.kind == "delete" else self.cast.missing(node)

    def write(self, node: Action) -> None:
        event: Event | None = CardDeleted(act=self.id)
        if node.kind != "delete":
            fields = {
                field: getattr(node.card, field) for field in FIELDS if field in node.changing
            }
            cls = CardCreated if node.kind == "create" else CardUpdated
            event = cls(act=self.id, **fields) if fields else None
        fire = self._core.fire
        try:
            node.after = node.before if event is None else fire(Card, node.card.id, event)
        except ClaimTaken:
            raise InvalidCard({"name": [f"{node.card.name!r} already exists"]}) from None
        if node.kind == "create" and (roles := self._shelf.roles.get("creator")):
            self._core.grant_creator(Card, node.card.id, tuple(roles))

    def _close(self, unit: OpenTransaction, mains: list[Action]) -> None:
        """Record what this commit does, and arrange its integration."""
        actions = [action for main in mains for action in main.tree() if action.after is not None]
        taken = [
            Taken(
                card=action.card.id,
                version=action.after.version,
                action=action.kind,
                changed=action.after is not action.before,
                automatic=action.automatic,
            )
            for action in actions
            if action.after is not None
        ]
        if not any(each.changed for each in taken):
            return
        self.cast.require_whole(actions)
        event = ActionsTaken(actions=taken, skip=self._skip, request=self._request)
        self._core.fire(ActRecord, self.id, event)
        if self._frame.importing:
            return
        # In a host's transaction we never see the commit, so the worker integrates too.
        joined, ambient = unit.joined, self._core.ambient
        waits = not joined and any(self._handlers.by_stage[INTEGRATE:DELAYED])
        for index, action in enumerate(actions):
            if not action.stopped and any(
                any(self._handlers.due(stage, action, self._skip, self._request))
                for stage in range(INTEGRATE if joined else DELAYED, DELAYED + 1)
            ):
                handler = f"card {index}" + f" {STAGES[INTEGRATE]}" * joined
                deferred = unit.defer(
                    handler, ambient.scope(), ambient.now() + _GRACE if waits else None
                )
                self._held += [(deferred, action)] * waits
        if not joined:
            unit.after_commit(self._integrate)

    def _integrate(self) -> None:
        if self._integrating:
            return  # The loop below reaches whatever its handlers save.
        self._integrating = True
        try:
            with self._core.ambient.using(**self._frame._asdict()), self._on_stage():
                for stage in (INTEGRATE, AFTER_INTEGRATE):
                    for action in self.cast.actions:
                        if action.parent is None:
                            self._director.advance(action, stage)
        finally:
            self._integrating = False
        held, self._held = self._held, []
        due = [deferred for deferred, action in held if not action.stopped]
        cancelled = [deferred for deferred, action in held if action.stopped]
        # If the store is away, they come due by themselves.
        with suppress(StoreError):
            self._core.release(due, cancelled)

    def delayed(self, action: Action, since: int) -> None:
        """Run the last stages of one card, in the worker. Only the last one's failure counts."""
        with self._on_stage(), suppress(Stop):
            for action.stage in range(since, DELAYED + 1):
                self._failures.clear()
                self.handle(action)
        if self._failures and action.stage == DELAYED:
            raise self._failures[0]
