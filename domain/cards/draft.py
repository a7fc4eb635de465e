"""A card as an act is changing it."""

from collections.abc import Callable

from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import DEFAULT_TYPE, FIELDS, Card, Kind
from erstwhile.domain.cards.director import STAGES, Node
from erstwhile.domain.errors import InvalidInput, WrongStage


class Draft:
    """What a handler gets as `card`.

    Its `name`, `type` and `content` can be set until it is stored.
    """

    __slots__ = ("_action", "content", "id", "name", "type")
    _action: "Action"
    id: str
    name: str
    type: str
    content: str

    def __setattr__(self, field: str, value: object) -> None:
        self._action.change(field, value)

    def __repr__(self) -> str:
        return f"Draft({self.name!r})"


class Action(Node):
    """One card's part in an act. `given` is its name as the caller wrote it."""

    def __init__(
        self,
        parent: "Action | None",
        depth: int,
        kind: Kind,
        id: str,
        given: str,
        before: Card | None,
    ) -> None:
        name = before.name if before else names.clean(given, parent.card.name if parent else "")
        super().__init__(parent, depth)
        self.kind, self.given, self.before = kind, given.strip(), before
        self.after: Card | None = None  # once it is stored
        self.errors: list[tuple[str, str]] = []
        self.automatic = self.cascaded = self.undoing = False
        self.on_rename: Callable[[Action], None] = lambda _: None
        self.card: Draft = Draft()
        start = (
            {"type": before.type, "content": before.content}
            if before
            else {"type": DEFAULT_TYPE, "content": ""}
        )
        for field, value in {"_action": self, "id": id, "name": name, **start}.items():
            object.__setattr__(self.card, field, value)

    def refuse(self, what: str) -> WrongStage:
        """The error for something that cannot work any more."""
        return WrongStage(f"{what} cannot work in {STAGES[self.stage]} of {self.card.name!r}")

    def change(self, field: str, value: object) -> None:
        """Set one of the card's fields. Subcards with relative names follow a new name."""
        if field not in FIELDS:
            raise InvalidInput(f"a card has no {field!r} to set; it has {', '.join(FIELDS)}")
        if self.after is not None:
            raise self.refuse("changing a card that is already stored")
        if field != "content":
            value = names.clean(
                value, self.parent.card.name if self.parent and field == "name" else ""
            )
        elif not isinstance(value, str):
            raise InvalidInput(f"a card's content is text, not {type(value).__name__}")
        object.__setattr__(self.card, field, value)
        if field == "name":
            self.on_rename(self)
            for child in self.children:
                if child.given.startswith("+") and child.kind == "create" and child.after is None:
                    child.change("name", child.given)

    @property
    def changing(self) -> frozenset[str]:
        """The fields that differ from before the act."""
        before = self.before
        return frozenset(
            f for f in FIELDS if not before or getattr(before, f) != getattr(self.card, f)
        )

    @property
    def relative_name(self) -> str:
        """The name under which its errors are reported, "" for the main card."""
        if self.parent is None:
            return ""
        nested = self.given.startswith("+") and self.parent.given.startswith("+")
        return (self.parent.relative_name if nested else "") + self.given
