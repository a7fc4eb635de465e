"""What is done to a card as it passes through the stages: checks, handlers and the write."""

from collections.abc import Sequence

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.cascades import Cascades
from erstwhile.cards.handler_calls import HandlerCalls
from erstwhile.cards.roles import CardRoles
from erstwhile.cards.stored_cards import StoredCards
from erstwhile.core import Core
from erstwhile.domain.cards.action import Action, Fault
from erstwhile.domain.cards.card import FIELDS, Card, CardCreated, CardDeleted, CardUpdated
from erstwhile.domain.cards.stages import INITIALIZE, VALIDATE
from erstwhile.domain.errors import ClaimTaken, InvalidCard
from erstwhile.domain.model.events import Event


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
    ) -> None:
        self._act_id = act_id
        self._core = core
        self._stored = stored
        self._roles = roles
        self._actions = actions
        self._cascades = cascades
        self._calls = calls

    def handle(self, action: Action) -> None:
        """Run a card's own handlers for its present stage, with the built-in checks."""
        if action.stage == INITIALIZE:
            self._roles.require(action)
        self._calls.run(action)
        if action.stage == VALIDATE:
            self._check_name_is_free(action)

    def _check_name_is_free(self, action: Action) -> None:
        if action.kind == "delete" or "name" not in action.changing:
            return
        holder = self._stored.live(action.card.name)
        # A holder that this act is changing may yet give the name up. If not, the write fails.
        if holder and holder.id != action.card.id and not self._actions.pending_on(holder):
            action.faults.append(Fault("name", f"{holder.name!r} already exists"))

    def validated(self, root: Action) -> None:
        """Raise the main card's errors by field, and each subcard's by its name."""
        errors: dict[str, list[str]] = {}
        for action in root.tree():
            for fault in action.faults:
                if subcard := action.relative_name:
                    errors.setdefault(subcard, []).append(f"{fault.field} {fault.message}")
                else:
                    errors.setdefault(fault.field, []).append(fault.message)
        if errors:
            raise InvalidCard(errors)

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
        try:
            action.after = self._core.fire(Card, action.card.id, event)
        except ClaimTaken:
            raise InvalidCard({"name": [f"{action.card.name!r} already exists"]}) from None
        if action.kind == "create":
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
