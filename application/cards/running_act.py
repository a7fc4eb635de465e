"""One act, from its first stage to its commit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.cascades import Cascades
from erstwhile.cards.handler_calls import Build, HandlerCalls
from erstwhile.cards.integration import Integration
from erstwhile.cards.roles import CardRoles
from erstwhile.cards.steps import ActionSteps, Reset
from erstwhile.cards.stored_cards import StoredCards
from erstwhile.core import Core, OpenTransaction
from erstwhile.domain.cards.act_record import ActionsTaken, ActRecord, Taken
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.choice import HandlerChoice
from erstwhile.domain.cards.handlers import Handlers
from erstwhile.domain.cards.stage_runner import StageRunner
from erstwhile.domain.cards.stages import FINALIZE

NO_CHOICE = HandlerChoice()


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
        reset: Reset,
        current: ContextVar["RunningAct | None"],
    ) -> None:
        self.scope = core.ambient.scope()
        self.id = id
        self._choice = choice
        self._core = core
        self._current = current
        self._saving = False
        self._actions = ActionList(stored, choice)
        self._cascades = Cascades(stored, roles, self._actions)
        self._calls = HandlerCalls(
            act_id=id,
            ambient=core.ambient,
            handlers=handlers,
            actions=self._actions,
            save=self.save,
        )
        steps = ActionSteps(
            act_id=id,
            core=core,
            stored=stored,
            roles=roles,
            actions=self._actions,
            cascades=self._cascades,
            calls=self._calls,
            reset=reset,
        )
        self._runner: StageRunner[Action] = StageRunner(steps)
        self.integration = Integration(
            core=core,
            scope=self.scope,
            actions=self._actions,
            calls=self._calls,
            runner=self._runner,
            in_act=self._as_current,
        )

    def save(self, build: Build, choice: HandlerChoice = NO_CHOICE) -> Action:
        """Validate and store a card and its subcards: in the act's transaction, or in a new one."""
        start = self._actions.count()
        inside_another_save = self._saving

        def attempt(transaction: OpenTransaction) -> Action:
            self._actions.drop_since(start)  # An earlier attempt may have lost a race.
            self._saving = True
            try:
                with self._as_current(), self._core.ambient.running():
                    action = build(self._actions)
                    self._runner.advance(action, FINALIZE)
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

    def _record(self, transaction: OpenTransaction, actions: list[Action]) -> None:
        """Record what this commit does, and arrange its integration."""
        places = {action: place for place, action in enumerate(actions)}
        taken = [self._as_taken(action, places) for action in actions]
        if not any(each.changed for each in taken):
            return
        self._cascades.require_nothing_missing(actions)
        skip, request = map(list, self._choice)
        self._core.fire(ActRecord, self.id, ActionsTaken(actions=taken, skip=skip, request=request))
        self.integration.arrange(transaction, actions)

    def _as_taken(self, action: Action, places: Mapping[Action, int]) -> Taken:
        assert action.after is not None
        skip, request = (None, None) if action.choice == self._choice else map(list, action.choice)
        return Taken(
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
