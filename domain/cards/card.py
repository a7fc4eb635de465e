"""What the log keeps of cards and of the acts that change them."""

from typing import Annotated, Literal

from pydantic import BaseModel

from erstwhile.domain.cards import names
from erstwhile.domain.cards.links import maybe_linked
from erstwhile.domain.erasure.personal import Personal
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.lifecycle import Lifecycle, Transition

DEFAULT_TYPE = "Basic"
FIELDS = ("name", "type", "content")
Kind = Literal["create", "update", "delete"]


class CardCreated(Event, name="created"):
    """A card was made, or brought back."""

    act: str
    name: str
    type: str
    content: Annotated[str, Personal("")]


class CardUpdated(Event, name="updated"):
    """The fields that are not None changed."""

    act: str
    name: str | None = None
    type: str | None = None
    content: Annotated[str | None, Personal("")] = None


class CardDeleted(Event, name="deleted"):
    """A card was deleted."""

    act: str


def needs(name: str, type: str) -> list[str]:
    """The other cards that must exist for this one to."""
    needed = names.foundations(name)
    if not names.is_among(type, [DEFAULT_TYPE, name]):
        needed += names.foundations(type)
        needed.append(type)
    return needed


def _mentions(card: "Card") -> list[str]:
    """Every name whose renaming would change this card."""
    mentioned = needs(card.name, card.type)
    for name in maybe_linked(card.content, card.name):
        mentioned.append(name)
        mentioned += names.foundations(name)
    return mentioned


def _keys_while_live(card: "Card", found: list[str]) -> list[str]:
    return list(map(names.key, found)) if card.state == "live" else []


def placed(key: str, workspace: str | None) -> str:
    """A name's key within one workspace, or within the tenant itself. No key has a slash."""
    return f"{key}/{workspace or ''}"


def _claim(card: "Card") -> str | None:
    return placed(names.key(card.name), card.workspace) if card.state == "live" else None


def _look(card: "Card") -> str | None:
    """Few names have invisible characters. For all others the claim serves."""
    look = names.look(card.name)
    is_odd = card.state == "live" and look != names.key(card.name)
    return placed(look, card.workspace) if is_odd else None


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
        claims={"name_in_place": _claim},
        indexes={
            "name": lambda card: _keys_while_live(card, [card.name]),
            "look": _look,
            "left": lambda card: _keys_while_live(card, [names.left_part(card.name)]),
            "of_type": lambda card: _keys_while_live(card, [card.type]),
            "was": lambda card: names.key(card.name) if card.state == "deleted" else None,
            "link": lambda card: _keys_while_live(card, maybe_linked(card.content, card.name)),
            "mentions": lambda card: _keys_while_live(card, _mentions(card)),
        },
    )

    def apply(self, event: Event) -> None:
        for field, value in event:
            if value is not None:
                setattr(self, field, value)


class RecordedAction(BaseModel):
    """One action, with what `Action` says of it."""

    card: str
    version: int
    action: Kind
    changed: bool
    automatic: bool
    carried: bool = False
    life: int | None = None  # where it puts its card in another life: that life's first version
    parent: int | None = None  # its place among the same commit's actions
    # Only where they differ from the act's own.
    skip: list[str] | None = None
    request: list[str] | None = None


class ActionsTaken(Event):
    """The actions of one commit, in the order of their stages."""

    actions: list[RecordedAction]
    skip: list[str]
    request: list[str]


class ActRecord(Aggregate, name="erstwhile.act", scoped="optional"):
    """An act has one event, and one more for each save that follows its commit."""

    lifecycle = Lifecycle(
        Transition(ActionsTaken, to="done"), Transition(ActionsTaken, source="done"), snapshots=[]
    )
