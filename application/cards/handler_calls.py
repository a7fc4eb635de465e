"""Calls the application's handlers in one act."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from erstwhile.cards.act import Act
from erstwhile.cards.action_list import ActionList
from erstwhile.core import Ambient
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.handlers import Handlers
from erstwhile.domain.cards.stages import FINALIZE, STAGES
from erstwhile.domain.model.transition import call_now

logger = logging.getLogger("erstwhile")

Build = Callable[[ActionList], Action]
"""Adds the action that a save is for. It is called again if the save loses a race."""


class HandlerCalls:
    """`save` stores a subcard that a handler attaches after the commit."""

    def __init__(
        self,
        *,
        act_id: str,
        ambient: Ambient,
        handlers: Handlers,
        actions: ActionList,
        save: Callable[[Build], object],
    ) -> None:
        self._act_id = act_id
        self._ambient = ambient
        self._handlers = handlers
        self._actions = actions
        self._save = save
        self._late_subcards: list[Build] = []
        self.failures: list[Exception] = []  # of handlers that ran after the commit

    def names_due(self, stage: int, action: Action) -> list[str]:
        """The handlers that an action has in a stage."""
        return [handler.name for handler in self._handlers.due(stage, action)]

    def any_in(self, stage: int) -> bool:
        """Whether a stage has a handler, for whichever cards."""
        return self._handlers.any_in(stage)

    def run(self, action: Action) -> None:
        """Call a card's handlers for its present stage."""
        act = Act(id=self._act_id, action=action, ambient=self._ambient, attach=self._attach)
        # A handler's subsave comes back here, so the enclosing call's state is set aside.
        outer_depth, outer_choice = self._actions.depth, self._actions.choice
        outer_subcards = self._late_subcards
        late_subcards: list[Build] = []
        self._actions.depth, self._actions.choice = action.depth + 1, action.choice
        self._late_subcards = late_subcards
        try:
            for handler in self._handlers.due(action.stage, action):
                with self._reporting(action, handler.name), self._seeing(action):
                    if handler.when is None or handler.when(action.card, act):
                        call_now(handler.function, action.card, act)
        finally:
            self._actions.depth, self._actions.choice = outer_depth, outer_choice
            self._late_subcards = outer_subcards
            for build in late_subcards:
                with self._reporting(action, "a subcard"):
                    self._save(build)

    def _seeing(self, action: Action) -> AbstractContextManager[None]:
        """A rename carries along links in other workspaces, whose handlers belong there."""
        scope = self._ambient.scope()
        if scope.sees(action.workspace):
            return nullcontext()
        return self._ambient.using(scope=scope._replace(workspace=action.workspace))

    def _attach(self, parent: Action, name: str, attributes: Mapping[str, Any]) -> None:
        if parent.stage <= FINALIZE:
            self._actions.attach(parent, name, attributes)
        else:
            self._late_subcards.append(lambda actions: actions.attach(parent, name, attributes))

    @contextmanager
    def _reporting(self, action: Action, what: str) -> Iterator[None]:
        """After the commit a failure can undo nothing, so it is reported and the rest goes on."""
        try:
            yield
        except Exception as error:
            if action.stage <= FINALIZE:
                raise
            self.failures.append(error)
            logger.exception("%s failed in %s of %r", what, STAGES[action.stage], action.card.name)
