"""The three stages that follow an act's commit: two in the caller, and the last in the worker."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple, Self

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.handler_calls import HandlerCalls
from erstwhile.core import Core, Deferred, OpenTransaction
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.stage_runner import StageRunner, Stop
from erstwhile.domain.cards.stages import AFTER_INTEGRATE, INTEGRATE, INTEGRATE_WITH_DELAY, STAGES
from erstwhile.domain.errors import StoreError
from erstwhile.domain.model.scope import Scope

OUTBOX_KIND = "card"
# The delayed stage waits for the two before it, or if the caller dies in them, this long.
_LONGEST_WAIT_MICROS = 60_000_000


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


class Integration:
    """`in_act` gives a block in which a handler's saves join the act."""

    def __init__(
        self,
        *,
        core: Core,
        scope: Scope,
        actions: ActionList,
        calls: HandlerCalls,
        runner: StageRunner[Action],
        in_act: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._core = core
        self._actions = actions
        self._calls = calls
        self._runner = runner
        self._in_act = in_act
        # An enclosing transaction may commit after the act's own scope and context have ended.
        ambient = core.ambient
        self._frame = ambient.frame()._replace(scope=scope, actor=ambient.actor(), unit=None)
        self._waiting: list[_Waiting] = []
        self._integrating = False

    def arrange(self, transaction: OpenTransaction, actions: list[Action]) -> None:
        """Have the actions of one commit integrated once it is on disk."""
        if self._frame.importing:
            return
        if transaction.joined:
            # In a host's transaction we never see the commit, so the worker integrates too.
            self._leave_to_worker(transaction, actions, first_stage=INTEGRATE, waits=False)
            return
        waits = self._calls.any_in(INTEGRATE) or self._calls.any_in(AFTER_INTEGRATE)
        self._leave_to_worker(transaction, actions, first_stage=INTEGRATE_WITH_DELAY, waits=waits)
        transaction.after_commit(self._run_in_caller)

    def _leave_to_worker(
        self, transaction: OpenTransaction, actions: list[Action], *, first_stage: int, waits: bool
    ) -> None:
        ambient = self._core.ambient
        stages = range(first_stage, len(STAGES))
        for index, action in enumerate(actions):
            needs = [name for stage in stages for name in self._calls.names_due(stage, action)]
            if action.stopped or not needs:
                continue
            task = WorkerTask(action_index=index, first_stage=first_stage)
            due = ambient.now() + _LONGEST_WAIT_MICROS if waits else None
            deferred = transaction.defer(task.handler(), ambient.scope(), due, needs=needs)
            if waits:
                self._waiting.append(_Waiting(deferred, action))

    def _run_in_caller(self) -> None:
        if self._integrating:
            return  # The loop below reaches whatever its handlers save.
        self._integrating = True
        try:
            with self._core.ambient.using(**self._frame._asdict()), self._in_act():
                for stage in (INTEGRATE, AFTER_INTEGRATE):
                    for action in self._actions.mains():
                        self._runner.advance(action, stage)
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
        failures = self._calls.failures
        with self._in_act(), suppress(Stop):
            for stage in range(first_stage, len(STAGES)):
                action.stage = stage
                failures.clear()
                self._calls.run(action)
        if failures and action.stage == INTEGRATE_WITH_DELAY:
            raise failures[0]
