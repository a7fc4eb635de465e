"""What a handler gets as `act`."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from erstwhile.core import CallContext
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import (
    FINALIZE,
    INTEGRATE_WITH_DELAY,
    PREPARE_TO_STORE,
    STAGES,
    VALIDATE,
    Action,
    CardFault,
    Draft,
    Stop,
)
from erstwhile.domain.cards.card import Card, Kind
from erstwhile.domain.errors import InvalidCard, unknown
from erstwhile.domain.model.identity import Actor

Attach = Callable[[Action, str, Mapping[str, Any]], None]


class Act:
    """The running act, seen from one card."""

    def __init__(
        self, *, id: str, action: Action, call_context: CallContext, attach: Attach
    ) -> None:
        self.id = id
        self._action = action
        self._call_context = call_context
        self._attach = attach

    @property
    def action(self) -> Kind:
        """What is happening to this card: create, update or delete."""
        return self._action.kind

    @property
    def stage(self) -> str:
        """The stage that this card is in."""
        return STAGES[self._action.stage]

    @property
    def before(self) -> Card | None:
        """The card before the act, or None if it is being created."""
        before = self._action.before
        return before.model_copy() if before else None

    @property
    def changing(self) -> frozenset[str]:
        """Which of name, type and content differ from before."""
        return self._action.changing

    @property
    def parent(self) -> Draft | None:
        """The card that this one is a subcard of."""
        return self._action.parent.card if self._action.parent else None

    @property
    def subcards(self) -> list[Draft]:
        """The cards that are attached to this one so far."""
        sees = self._call_context.scope().sees
        children = (child for child in self._action.children if not child.dropped)
        return [child.card for child in children if sees(child.workspace)]

    @property
    def automatic(self) -> bool:
        """Whether the card is being created only as another's missing part or type."""
        return self._action.automatic

    @property
    def carried(self) -> bool:
        """Whether it is in the act only because another card is renamed or deleted."""
        return self._action.carried

    @property
    def actor(self) -> Actor | None:
        """Who is acting."""
        return self._call_context.actor()

    @property
    def context(self) -> Mapping[str, Any]:
        """The caller's context."""
        return self._call_context.frame().data()

    def error(self, field: str, message: str) -> None:
        """Report a fault. Validation goes on, and then nothing is stored."""
        if self._action.stage > VALIDATE:
            raise self._action.wrong_stage("adding an error")
        self._action.faults.append(CardFault(field, message))

    def attach(self, name: str, /, **attributes: Any) -> None:
        """Add a subcard, with any of `content`, `type`, `name`, `subcards` and `delete`."""
        if self._action.stage == INTEGRATE_WITH_DELAY:
            raise self._action.wrong_stage("attaching")
        self._attach(self._action, name, attributes)

    def detach(self, name: str) -> None:
        """Take a subcard out of the act."""
        action = self._action
        if action.stage > PREPARE_TO_STORE:
            raise action.wrong_stage("detaching")
        children = [child for child in action.children if not child.dropped]
        # It may be named as it was attached, or by the name that it has now.
        keys = {names.key(names.clean(name, action.card.name)), names.key(name)}
        for child in children:
            if names.key(child.given_name) in keys or names.key(child.card.name) in keys:
                child.drop()
                return
        raise unknown("subcard", name, [child.given_name for child in children])

    def abort(
        self, reason: str = "a handler aborted the act", *, success: bool = False
    ) -> NoReturn:
        """Stop this card: quietly with `success`, and otherwise so that nothing is stored."""
        if success or self._action.stage > FINALIZE:
            raise Stop
        raise InvalidCard({self._action.relative_name or "abort": [reason]})
