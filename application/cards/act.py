"""What a handler gets as `act`."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from erstwhile.core import Ambient
from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import Card, Kind
from erstwhile.domain.cards.director import (
    DELAYED,
    FINALIZE,
    PREPARE_TO_STORE,
    STAGES,
    VALIDATE,
    Stop,
)
from erstwhile.domain.cards.draft import Action
from erstwhile.domain.errors import InvalidCard, unknown
from erstwhile.domain.model.actors import Actor

Attach = Callable[[Action, str, Mapping[str, Any]], None]


class Act:
    """The running act, seen from one card."""

    def __init__(self, id: str, action: Action, ambient: Ambient, attach: Attach) -> None:
        self.id, self._action, self._ambient, self._attach = id, action, ambient, attach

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
        return self._action.before and self._action.before.model_copy()

    @property
    def changing(self) -> frozenset[str]:
        """Which of name, type and content differ from before."""
        return self._action.changing

    @property
    def actor(self) -> Actor | None:
        """Who is acting."""
        return self._ambient.actor()

    @property
    def context(self) -> Mapping[str, Any]:
        """The caller's context."""
        return self._ambient.frame().data()

    def error(self, field: str, message: str) -> None:
        """Report a fault. Validation goes on, and then nothing is stored."""
        if self._action.stage > VALIDATE:
            raise self._action.refuse("adding an error")
        self._action.errors.append((field, message))

    def attach(self, name: str, /, **attributes: Any) -> None:
        """Add a subcard, with any of `content`, `type`, `name`, `subcards` and `delete`."""
        if self._action.stage == DELAYED:
            raise self._action.refuse("attaching")
        self._attach(self._action, name, attributes)

    def detach(self, name: str) -> None:
        """Take a subcard out of the act."""
        action = self._action
        if action.stage > PREPARE_TO_STORE:
            raise action.refuse("detaching")
        children = [child for child in action.children if not child.dropped]
        keys = names.key(name), names.key(names.clean(name, action.card.name))
        for child in children:
            if names.key(child.given) in keys or names.key(child.card.name) in keys:
                return child.drop()
        raise unknown("subcard", name, [child.given for child in children])

    def abort(
        self, reason: str = "a handler aborted the act", *, success: bool = False
    ) -> NoReturn:
        """Stop this card: quietly with `success`, and otherwise so that nothing is stored."""
        if success or self._action.stage > FINALIZE:
            raise Stop
        raise InvalidCard({self._action.relative_name or "abort": [reason]})
