"""What is done to a card as it passes through the stages: checks, handlers and the write."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.cascades import Cascades
from erstwhile.cards.handler_calls import HandlerCalls
from erstwhile.cards.naming import name_fault
from erstwhile.cards.roles import CardRoles
from erstwhile.cards.stored_cards import StoredCards
from erstwhile.core import Core
from erstwhile.domain.cards.action import Action, Fault
from erstwhile.domain.cards.card import FIELDS, Card, CardCreated, CardDeleted, CardUpdated
from erstwhile.domain.cards.stage_runner import StageRunner
from erstwhile.domain.cards.stages import INITIALIZE, STORE, VALIDATE
from erstwhile.domain.errors import ClaimTaken, InvalidCard
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.times import Moment

Reset = Callable[[str, Moment | None], None]
"""Gives the card with an id the members and custom values that it had at a moment, or none."""


class ActionSteps:
    """The `Steps` that the stage runner takes in one act."""

    def __init__(
        self,
        *,
        act_id: str,
        core: Core,
        stored: StoredCards,
        roles: CardRoles,
        actions: ActionList,
        cascades: Cascades,
        calls: HandlerCalls,
        reset: Reset,
    ) -> None:
        self._act_id = act_id
        self._core = core
        self._stored = stored
        self._roles = roles
        self._actions = actions
        self._cascades = cascades
        self._calls = calls
        self._reset = reset
        self._failing: set[Action] = set()
        self._misnamed: set[Action] = set()

    def handle(self, action: Action) -> None:
        """Run a card's own handlers for its present stage, with the built-in checks."""
        if action.stage == INITIALIZE:
            self._roles.require(action)
        self._calls.run(action)
        if action.stage == VALIDATE and (fault := name_fault(self._stored, self._actions, action)):
            action.faults.append(Fault("name", fault))
            self._misnamed.add(action)

    def validated(self, action: Action) -> None:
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
        runner = StageRunner(self)
        for action in root.tree():
            runner.advance(action, VALIDATE)
            if action.is_pending and action.stage < STORE and action not in self._misnamed:
                with suppress(InvalidCard):
                    self._cascades.carry_along(action, changes_others=False)

    def prerequisites(self, action: Action) -> Sequence[Action]:
        """Attach all that a card carries along, and return what must be stored before it."""
        self._cascades.carry_along(action)
        return self._cascades.create_missing(action)

    def write(self, action: Action) -> None:
        """Store a card, unless nothing of it has changed."""
        event = self._event_of(action)
        if event is None:
            action.after = action.before
            return
        # A handler may have changed the name since it was validated.
        if fault := name_fault(self._stored, self._actions, action):
            raise InvalidCard({"name": [fault]})
        with self._stored.within(action.workspace):
            try:
                action.after = self._core.fire(Card, action.card.id, event)
            except ClaimTaken:
                raise InvalidCard({"name": [f"{action.card.name!r} already exists"]}) from None
            if action.enters:
                self._reset(action.card.id, action.enters.last_moment)
            if action.kind == "create" and not (action.restoring or action.carried):
                self._roles.grant_creator(action.card.id)

    def _event_of(self, action: Action) -> Event | None:
        if action.kind == "delete":
            return CardDeleted(act=self._act_id)
        changing = action.changing
        fields = {field: getattr(action.card, field) for field in FIELDS if field in changing}
        if action.kind == "create":
            return CardCreated(act=self._act_id, **fields)
        if fields:
            return CardUpdated(act=self._act_id, **fields)
        return None
