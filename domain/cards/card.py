"""A card, and the record of an act."""

from typing import Literal

from pydantic import BaseModel

from erstwhile.domain.cards import names
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.model.transition import Transition

DEFAULT_TYPE = "Basic"
FIELDS = ("name", "type", "content")
Kind = Literal["create", "update", "delete"]


class CardCreated(Event, name="created"):
    """A card was made, or brought back."""

    act: str
    name: str
    type: str
    content: str


class CardUpdated(Event, name="updated"):
    """The fields that are not None changed."""

    act: str
    name: str | None = None
    type: str | None = None
    content: str | None = None


class CardDeleted(Event, name="deleted"):
    """A card was deleted."""

    act: str


def needs(name: str, type: str) -> list[str]:
    """The other cards that must exist for this one to."""
    typed = [] if names.key(type) in (names.key(DEFAULT_TYPE), names.key(name)) else [type]
    return [*names.foundations(name), *(n for t in typed for n in (*names.foundations(t), t))]


def _mentions(card: "Card") -> list[str]:
    """Every name whose renaming would change this card."""
    linked = (
        n for link in names.links(card.content, card.name) for n in (link, *names.foundations(link))
    )
    return [*needs(card.name, card.type), *linked]


def _keys(card: "Card", found: list[str]) -> list[str]:
    return list(map(names.key, found)) if card.state == "live" else []


class Card(Aggregate, name="erstwhile.card", scoped="optional"):
    """Named, typed content. `act` is the id of the last act that changed it."""

    name: str = ""
    type: str = DEFAULT_TYPE
    content: str = ""
    act: str = ""

    lifecycle = Lifecycle(
        Transition(CardCreated, to="live"),
        Transition(CardCreated, source="deleted", to="live"),
        Transition(CardUpdated, source="live"),
        Transition(CardDeleted, source="live", to="deleted"),
        claims={"name": lambda card: _keys(card, [card.name])},
        indexes={
            "was": lambda card: names.key(card.name) if card.state == "deleted" else None,
            "link": lambda card: _keys(card, names.links(card.content, card.name)),
            "mentions": lambda card: _keys(card, _mentions(card)),
        },
    )

    def apply(self, event: Event) -> None:
        for field, value in event:
            if value is not None:
                setattr(self, field, value)


class Taken(BaseModel):
    """One action. An `automatic` one was made for another card's sake."""

    card: str
    version: int
    action: Kind
    changed: bool
    automatic: bool


class ActionsTaken(Event):
    """The actions of one commit, in the order of their stages."""

    actions: list[Taken]
    skip: list[str]
    request: list[str]


class ActRecord(Aggregate, name="erstwhile.act", scoped="optional"):
    """An act has one event, and one more for each save that follows its commit."""

    lifecycle = Lifecycle(
        Transition(ActionsTaken, to="done"), Transition(ActionsTaken, source="done"), snapshots=[]
    )
