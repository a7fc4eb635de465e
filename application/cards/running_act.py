"""One act, from its first stage to its last."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

from erstwhile.cards.act import Act
from erstwhile.cards.actions import ActionList
from erstwhile.cards.cascades import Cascades
from erstwhile.cards.roles import CardRoles
from erstwhile.cards.stored_cards import StoredCards
from erstwhile.core import Core, Deferred, UnitOfWork
from erstwhile.domain.cards.action import (
    AFTER_INTEGRATE,
    FINALIZE,
    INITIALIZE,
    INTEGRATE,
    INTEGRATE_WITH_DELAY,
    STAGES,
    STORE,
    VALIDATE,
    Action,
    CardFault,
    HandlerChoice,
    Stop,
)
from erstwhile.domain.cards.card import (
    FIELDS,
    ActionsTaken,
    ActRecord,
    Card,
    CardCreated,
    CardDeleted,
    CardUpdated,
    RecordedAction,
)
from erstwhile.domain.cards.handlers import Handlers
from erstwhile.domain.errors import ClaimTaken, InvalidCard, StoreError
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import call_now
from erstwhile.domain.model.times import Moment

logger = logging.getLogger("erstwhile")

OUTBOX_KIND = "card"
# The delayed stage waits for the two before it, or if the caller dies in them, this long.
_LONGEST_WAIT_MICROS = 60_000_000
_NO_CHOICE = HandlerChoice()

AddAction = Callable[[ActionList], Action]
"""Adds the action that a save is for. It is called again if the save loses a race."""
Reset = Callable[[type[Card], str, Moment | None], None]
"""Gives a card the members, or the custom values, that it had at a moment, or none."""


class WorkerTask(NamedTuple):
    """The stages that the worker runs for one action. It is stored as an outbox handler's name."""

    action_index: int  # in the commit's `ActionsTaken`
    first_stage: int

    def handler(self) -> str:
        """The name that is stored."""
        if self.first_stage == INTEGRATE_WITH_DELAY:
            return f"{OUTBOX_KIND} {self.action_index}"
        return f"{OUTBOX_KIND} {self.action_index} {STAGES[self.first_stage]}"

    @classmethod
    def parse(cls, name: str) -> Self:
        """A task from its stored name, which the worker hands over without the kind."""
        index, _, stage = name.partition(" ")
        first_stage = STAGES.index(stage) if stage else INTEGRATE_WITH_DELAY
        return cls(action_index=int(index), first_stage=first_stage)


class _Waiting(NamedTuple):
    """Work for the worker that is held back until the caller has integrated."""

    deferred: Deferred
    action: Action


class RunningAct:
    """It holds all of an act's state, so any number can run at once.

    While its handlers run it is in `current`, which is how their saves come to join it.
    """

    def __init__(
        self,
        *,
        id: str,
        choice: HandlerChoice,
        core: Core,
        stored: StoredCards,
        roles: CardRoles,
        handlers: Handlers,
        resets: Sequence[Reset],
        current: ContextVar["RunningAct | None"],
    ) -> None:
        call_context = core.call_context
        self.id = id
        self.scope = call_context.scope()
        self._choice = choice
        self._core = core
        self._stored = stored
        self._roles = roles
        self._handlers = handlers
        self._resets = resets
        self._current = current
        self._actions = ActionList(stored, choice)
        self._cascades = Cascades(stored, roles, self._actions)
        self._saving = False
        self._failing: set[Action] = set()  # main actions whose faults are being gathered
        self._misnamed: set[Action] = set()

        # An enclosing transaction may commit after the act's own scope and context have ended.
        self._frame = call_context.frame()._replace(
            scope=self.scope, actor=call_context.actor(), unit=None
        )
        self._integrating = False
        self._late_subcards: list[AddAction] = []  # each of which gets a commit of its own
        self._waiting: list[_Waiting] = []
        self._failures: list[Exception] = []  # of handlers that ran after the commit

    def save(self, build: AddAction, choice: HandlerChoice = _NO_CHOICE) -> Action:
        """Validate and store a card and its subcards: in the act's transaction, or in a new one."""
        start = self._actions.count()
        inside_another_save = self._saving

        def attempt(transaction: UnitOfWork) -> Action:
            self._actions.drop_since(start)  # An earlier attempt may have lost a race.
            self._saving = True
            try:
                with self._as_current(), self._core.call_context.running():
                    action = build(self._actions)
                    self._advance(action, FINALIZE)
            finally:
                self._saving = inside_another_save
            if not inside_another_save:
                self._record(transaction, self._stored_since(start, action))
            return action

        # A subsave may skip and request handlers of its own.
        outer_choice = self._actions.choice
        self._actions.choice = outer_choice.merged(choice)
        try:
            return self._core.atomically(attempt)
        except BaseException:
            self._actions.drop_since(start)
            raise
        finally:
            self._actions.choice = outer_choice

    def has_changed_any(self) -> bool:
        """Whether there is anything in it to undo."""
        stored = (action for action in self._actions.since(0) if action.after is not None)
        return any(action.after is not action.before for action in stored)

    @contextmanager
    def _as_current(self) -> Iterator[None]:
        token = self._current.set(self)
        try:
            yield
        finally:
            self._current.reset(token)

    def _stored_since(self, start: int, saved: Action) -> list[Action]:
        """The actions that a save has stored, its subsaves' too, in the order of their stages."""
        stored: list[Action] = []
        for root in self._actions.since(start):
            # `saved` has a parent if it is a subcard that was attached after the commit.
            if root is saved or root.parent is None:
                stored += [action for action in root.tree() if action.after is not None]
        return stored

    def _record(self, transaction: UnitOfWork, actions: list[Action]) -> None:
        """Record what this commit does, and arrange its integration."""
        places = {action: place for place, action in enumerate(actions)}
        taken = [self._as_taken(action, places) for action in actions]
        if not any(each.changed for each in taken):
            return
        self._cascades.require_nothing_missing(actions)
        skip, request = map(list, self._choice)
        self._core.fire(ActRecord, self.id, ActionsTaken(actions=taken, skip=skip, request=request))
        self._arrange_integration(transaction, actions)

    def _as_taken(self, action: Action, places: Mapping[Action, int]) -> RecordedAction:
        assert action.after is not None
        skip, request = (None, None) if action.choice == self._choice else map(list, action.choice)
        return RecordedAction(
            card=action.card.id,
            version=action.after.version,
            action=action.kind,
            changed=action.after is not action.before,
            automatic=action.automatic,
            carried=action.carried,
            life=action.enters.first_version if action.enters else None,
            parent=places.get(action.parent) if action.parent else None,
            skip=skip,
            request=request,
        )

    # The order of work

    def _advance(self, action: Action, upto: int) -> None:
        """Bring a card and its subcards up to a stage, through any that they have missed.

        Each stage runs once for each card: its own handlers, then its subcards, depth first.
        """
        while action.stage < upto and not action.dropped:
            action.stage += 1
            self._enter_stage(action)
            # The list grows when a handler attaches a card, and the loop reaches that one too.
            for child in action.children:
                self._advance(child, action.stage)
            # Errors wait until all that is being validated together has been.
            parent = action.parent
            if action.stage == VALIDATE and (parent is None or parent.stage > VALIDATE):
                self._require_valid(action)

    def _enter_stage(self, action: Action) -> None:
        """Do a card's own work for its present stage: the checks, its handlers and its write."""
        if action.stage == INITIALIZE:
            self._roles.require(action)
        try:
            if not action.stopped:
                self._call_handlers(action)
        except Stop:
            action.stopped = True
            if action.stage < FINALIZE:
                action.drop()
                return
        if action.stage == VALIDATE and (fault := self._actions.name_fault(action)):
            action.faults.append(CardFault("name", fault))
            self._misnamed.add(action)
        if action.stage == STORE:
            self._cascades.carry_along(action)
            for needed in self._cascades.create_missing(action):
                self._advance(needed, STORE)
            self._write(action)

    def _require_valid(self, action: Action) -> None:
        """Raise the main card's errors by field, and each subcard's by its name."""
        root = action.root
        if root in self._failing or not any(each.faults for each in action.tree()):
            return
        self._failing.add(root)
        try:
            self._validate_the_rest(root)
        finally:
            self._failing.remove(root)
        errors: dict[str, list[str]] = {}
        for each in root.tree():
            for fault in each.faults:
                if not self._stored.scope.sees(each.workspace):
                    errors.setdefault("name", []).append("is used by another workspace's card")
                elif subcard := each.relative_name:
                    errors.setdefault(subcard, []).append(f"{fault.field} {fault.message}")
                else:
                    errors.setdefault(fault.field, []).append(fault.message)
        if errors:
            raise InvalidCard(errors)

    def _validate_the_rest(self, root: Action) -> None:
        """A cascade is attached late, and its cards are validated one by one."""
        for action in root.tree():
            self._advance(action, VALIDATE)
            if action.is_pending and action.stage < STORE and action not in self._misnamed:
                with suppress(InvalidCard):
                    self._cascades.carry_along(action, changes_others=False)

    def _write(self, action: Action) -> None:
        """Store a card, unless nothing of it has changed."""
        event = self._event_of(action)
        if event is None:
            action.after = action.before
            return
        # A handler may have changed the name since it was validated.
        if fault := self._actions.name_fault(action):
            raise InvalidCard({"name": [fault]})
        with self._stored.within(action.workspace):
            try:
                action.after = self._core.fire(Card, action.card.id, event)
            except ClaimTaken:
                raise InvalidCard({"name": [f"{action.card.name!r} already exists"]}) from None
            if action.enters:
                for reset in self._resets:
                    reset(Card, action.card.id, action.enters.last_moment)
            if action.kind == "create" and not (action.restoring or action.carried):
                self._roles.grant_creator(action.card.id)

    def _event_of(self, action: Action) -> Event | None:
        if action.kind == "delete":
            return CardDeleted(act=self.id)
        changing = action.changing
        fields = {field: getattr(action.card, field) for field in FIELDS if field in changing}
        if action.kind == "create":
            return CardCreated(act=self.id, **fields)
        if fields:
            return CardUpdated(act=self.id, **fields)
        return None

    # The application's handlers

    def _call_handlers(self, action: Action) -> None:
        """Call a card's handlers for its present stage."""
        act = Act(
            id=self.id, action=action, call_context=self._core.call_context, attach=self._attach
        )
        # A handler's subsave comes back here, so the enclosing call's state is set aside.
        outer_depth, outer_choice = self._actions.depth, self._actions.choice
        outer_subcards, self._late_subcards = self._late_subcards, []
        self._actions.depth, self._actions.choice = action.depth + 1, action.choice
        try:
            for handler in self._handlers.due(action.stage, action):
                with self._reporting(action, handler.name), self._seeing(action):
                    if handler.when is None or handler.when(action.card, act):
                        call_now(handler.function, action.card, act)
        finally:
            self._actions.depth, self._actions.choice = outer_depth, outer_choice
            late_subcards, self._late_subcards = self._late_subcards, outer_subcards
            for build in late_subcards:
                with self._reporting(action, "a subcard"):
                    self.save(build)

    def _attach(self, parent: Action, name: str, attributes: Mapping[str, Any]) -> None:
        if parent.stage <= FINALIZE:
            self._actions.attach(parent, name, attributes)
        else:
            self._late_subcards.append(lambda actions: actions.attach(parent, name, attributes))

    def _seeing(self, action: Action) -> AbstractContextManager[None]:
        """A rename carries along links in other workspaces, whose handlers belong there."""
        scope = self._core.call_context.scope()
        if scope.sees(action.workspace):
            return nullcontext()
        return self._core.call_context.using(scope=scope._replace(workspace=action.workspace))

    @contextmanager
    def _reporting(self, action: Action, what: str) -> Iterator[None]:
        """After the commit a failure can undo nothing, so it is reported and the rest goes on."""
        try:
            yield
        except Exception as error:
            if action.stage <= FINALIZE:
                raise
            self._failures.append(error)
            logger.exception("%s failed in %s of %r", what, STAGES[action.stage], action.card.name)

    # After the commit: two stages in the caller, and the last in the worker

    def _arrange_integration(self, transaction: UnitOfWork, actions: list[Action]) -> None:
        """Have the actions of one commit integrated once it is on disk."""
        if self._frame.importing:
            return
        if transaction.joined:
            # In a host's transaction we never see the commit, so the worker integrates too.
            self._leave_to_worker(transaction, actions, first_stage=INTEGRATE, waits=False)
            return
        waits = self._handlers.any_in(INTEGRATE) or self._handlers.any_in(AFTER_INTEGRATE)
        self._leave_to_worker(transaction, actions, first_stage=INTEGRATE_WITH_DELAY, waits=waits)
        transaction.after_commit(self._run_in_caller)

    def _leave_to_worker(
        self, transaction: UnitOfWork, actions: list[Action], *, first_stage: int, waits: bool
    ) -> None:
        call_context = self._core.call_context
        stages = range(first_stage, len(STAGES))
        for index, action in enumerate(actions):
            needs = [each.name for stage in stages for each in self._handlers.due(stage, action)]
            if action.stopped or not needs:
                continue
            task = WorkerTask(action_index=index, first_stage=first_stage)
            due = call_context.now() + _LONGEST_WAIT_MICROS if waits else None
            deferred = transaction.defer(task.handler(), call_context.scope(), due, needs=needs)
            if waits:
                self._waiting.append(_Waiting(deferred, action))

    def _run_in_caller(self) -> None:
        if self._integrating:
            return  # The loop below reaches whatever its handlers save.
        self._integrating = True
        try:
            with self._core.call_context.using(**self._frame._asdict()), self._as_current():
                for stage in (INTEGRATE, AFTER_INTEGRATE):
                    for action in self._actions.mains():
                        self._advance(action, stage)
        finally:
            self._integrating = False
        self._release_waiting()

    def _release_waiting(self) -> None:
        due = [work.deferred for work in self._waiting if not work.action.stopped]
        cancelled = [work.deferred for work in self._waiting if work.action.stopped]
        self._waiting = []
        # If the store is away, they come due by themselves.
        with suppress(StoreError):
            self._core.release(due, cancelled)

    def run_in_worker(self, action: Action, first_stage: int) -> None:
        """Run the last stages of one card. Only a failure in the very last has it retried."""
        with self._as_current(), suppress(Stop):
            for stage in range(first_stage, len(STAGES)):
                action.stage = stage
                self._failures.clear()
                self._call_handlers(action)
        if self._failures and action.stage == INTEGRATE_WITH_DELAY:
            raise self._failures[0]
