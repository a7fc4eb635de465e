"""What `fire`, `explain` and `can` ask of cards. Every change still goes through an act."""

from collections.abc import Callable, Collection

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.cascades import Cascades, still_needed
from erstwhile.cards.handler_calls import Build
from erstwhile.cards.naming import name_fault
from erstwhile.cards.roles import CardRoles
from erstwhile.cards.stored_cards import StoredCards, is_built_on
from erstwhile.core import Core
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import FIELDS, Card, CardCreated, CardDeleted, CardUpdated, Kind
from erstwhile.domain.cards.choice import HandlerChoice
from erstwhile.domain.errors import AccessDenied, Conflict, InvalidCard
from erstwhile.domain.model import checks
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.text import count

_KINDS: dict[type[Event], Kind] = {
    CardCreated: "create",
    CardUpdated: "update",
    CardDeleted: "delete",
}


class CardDoor:
    """The core's `Door` for cards. `save` makes an act."""

    def __init__(
        self,
        core: Core,
        stored: StoredCards,
        roles: CardRoles,
        save: Callable[[Build], Card | None],
    ) -> None:
        self._core, self._stored, self._roles, self._save = core, stored, roles, save

    def roles(self, event: type[Event]) -> Collection[str]:
        return self._roles.needed_for(_KINDS[event])

    def creator(self) -> tuple[str, ...]:
        return self._roles.of_creator

    def fire(self, id: str, event: Event, expected_version: int | None) -> Card:
        def build(actions: ActionList) -> Action:
            card = self._card(id)
            action = _added(actions, _KINDS[type(event)], card)
            self._roles.require(action)
            require_version(card, expected_version)
            checks.select(Card, id, card.state or None, type(event))
            if action.kind == "create" and self._stored.scope.workspace not in ("", card.workspace):
                raise AccessDenied(
                    f"card {id!r} was the whole tenant's: give the new one its own id"
                )
            for field, value in event:
                if field in FIELDS and value is not None:
                    action.change(field, value)
            return action

        saved = self._save(build)
        if saved is None:
            raise InvalidCard({"abort": ["a handler stopped the card from being stored"]})
        return saved

    def require(self, id: str, event: type[Event]) -> None:
        actions = ActionList(self._stored, HandlerChoice())
        self._require(actions, _added(actions, _KINDS[event], self._card(id)))

    def require_by_name(self, name: str, kind: Kind) -> None:
        """In a transaction, refuse what an act would, without asking the handlers."""
        actions = ActionList(self._stored, HandlerChoice())
        if kind != "create":
            return self._require(actions, _added(actions, kind, self._stored.require(name)))
        self._require(actions, action := actions.create(name))
        if fault := name_fault(self._stored, actions, action):
            raise InvalidCard({"name": [fault]})

    def _require(self, actions: ActionList, action: Action) -> None:
        self._roles.require(action)
        if action.kind == "create":
            self._roles.require_creator()
        if action.kind == "delete" and action.before and action.before.state == "live":
            Cascades(self._stored, self._roles, actions).carry_along(action)
            for each in action.tree():
                if each.kind == "delete":
                    self._require_unneeded(actions, each)

    def _require_unneeded(self, actions: ActionList, deletion: Action) -> None:
        assert deletion.before is not None
        name = deletion.before.name
        if deletion.workspace and self._stored.held_in("", name):
            return  # They get the tenant's card of that name.
        if actions.is_taking(deletion.workspace, deletion.before):
            return  # They get its stand-in.
        for card in self._stored.dependents(deletion.before):
            if is_built_on(card, name) and not actions.pending_on(card):
                raise still_needed(name, card)

    def _card(self, id: str) -> Card:
        """A card as it stands, or a blank one in the caller's place."""
        card = self._core.get_or_none(Card, id)
        return card or Card(id=id, workspace=self._stored.scope.workspace)


def _added(actions: ActionList, kind: Kind, card: Card) -> Action:
    return actions.add(kind, card.name or "new card", card=card)


def require_version(card: Card, expected: int | None) -> None:
    """Refuse an edit that started from another version."""
    if expected is not None and count("expected_version", expected) != card.version:
        raise Conflict("card", card.name, expected, card.version)
