"""An action on one card, the stages that it passes, and the draft that handlers change."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import DEFAULT_TYPE, FIELDS, Card, Kind
from erstwhile.domain.errors import InvalidInput, LimitExceeded, WrongStage
from erstwhile.domain.model.times import Moment

# In the code a stage is its place in this list, so that stages compare.
STAGES = (
    "initialize",
    "prepare_to_validate",
    "validate",
    "prepare_to_store",
    "store",
    "finalize",
    "integrate",
    "after_integrate",
    "integrate_with_delay",
)

INITIALIZE = STAGES.index("initialize")
VALIDATE = STAGES.index("validate")
PREPARE_TO_STORE = STAGES.index("prepare_to_store")
STORE = STAGES.index("store")
FINALIZE = STAGES.index("finalize")
INTEGRATE = STAGES.index("integrate")
AFTER_INTEGRATE = STAGES.index("after_integrate")
INTEGRATE_WITH_DELAY = STAGES.index("integrate_with_delay")

NOT_STARTED = INITIALIZE - 1

MAX_DEPTH = 32


class HandlerChoice(NamedTuple):
    """The names of the handlers that a caller skips, and of those that it requests."""

    skip: Sequence[str] = ()
    request: Sequence[str] = ()

    def merged(self, other: "HandlerChoice") -> "HandlerChoice":
        """What either of the two skips or requests."""
        return HandlerChoice(
            skip=tuple(dict.fromkeys((*self.skip, *other.skip))),
            request=tuple(dict.fromkeys((*self.request, *other.request))),
        )


class Stop(BaseException):
    """Ends a card quietly. Not an Exception, so that a handler's own `except` lets it by."""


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


class CardFault(NamedTuple):
    """What a handler has reported with `act.error`."""

    field: str
    message: str


class Incarnation(NamedTuple):
    """One life of a card, from a create that starts afresh, with its members and custom values."""

    first_version: int
    last_moment: Moment | None = None  # before another took its place. None for a new one.


class Action:
    """The create, update or delete of one card in an act. Its children are its subcards.

    `depth` is given for a main card, and follows for a subcard.
    """

    def __init__(
        self,
        *,
        kind: Kind,
        id: str,
        given_name: str,
        before: Card | None,
        workspace: str,
        choice: HandlerChoice,
        parent: "Action | None" = None,
        depth: int = 0,
    ) -> None:
        # These are checked first, so that a refusal leaves no subcard on the parent.
        name = before.name if before else _whole_name(given_name, parent)
        self.depth: int = parent.depth + 1 if parent else depth
        if self.depth > MAX_DEPTH:
            raise LimitExceeded(f"subcards and subsaves may nest {MAX_DEPTH} deep")
        self.parent = parent
        self.children: list[Action] = []
        if parent is not None:
            parent.children.append(self)

        self.stage = NOT_STARTED  # the last one that it has entered
        self.dropped = False  # it is no longer a part of the act
        self.stopped = False  # its remaining handlers are skipped
        self.kind = kind
        self.given_name = given_name.strip()  # as the caller wrote it, so perhaps relative
        self.before = before
        self.workspace = workspace  # where its card belongs, which is "" for the tenant itself
        self.choice = choice
        self.after: Card | None = None  # once it is stored
        self.faults: list[CardFault] = []
        self.automatic = False  # it creates a part or a type card that another card lacks
        self.carried = False  # another card's rename or delete has added it to the act
        self.cascaded = False  # all that it would carry along is carried by another
        self.needs_role = True
        self.restoring = False  # it is a part of an undo or a rollback
        self.undoing = False  # it is a part of an undo
        self.spares: frozenset[str] = frozenset()  # the cards whose links its rename leaves alone
        # By card, the fields that its undo puts back, which its rename must leave alone too.
        self.restored: Mapping[str, Collection[str]] = {}
        self.enters: Incarnation | None = (
            None  # another life, whose members and values its card gets
        )
        self.draws_on: Incarnation | None = (
            None  # another life, from which its card's content comes
        )
        self.on_rename: Callable[[Action], None] = lambda _: None
        self.card: Draft = Draft()
        self._set("_action", self)
        self._set("id", id)
        self._set("name", name)
        self._set("type", before.type if before else DEFAULT_TYPE)
        self._set("content", before.content if before else "")

    def _set(self, field: str, value: object) -> None:
        """A plain assignment to the draft would come back to `change`."""
        object.__setattr__(self.card, field, value)

    def tree(self) -> Iterator["Action"]:
        """This action and its subcards', depth first, without those that were dropped."""
        if not self.dropped:
            yield self
            for child in self.children:
                yield from child.tree()

    def drop(self) -> None:
        """Take this card and its subcards out of the act."""
        for action in list(self.tree()):
            action.dropped = True

    def wrong_stage(self, what: str) -> WrongStage:
        """The error for something that cannot work any more."""
        return WrongStage(f"{what} cannot work in {STAGES[self.stage]} of {self.card.name!r}")

    def change(self, field: str, value: object) -> None:
        """Set one of the card's fields."""
        if field not in FIELDS:
            raise InvalidInput(f"a card has no {field!r} to set; it has {', '.join(FIELDS)}")
        if self.after is not None:
            raise self.wrong_stage("changing a card that is already stored")
        if field == "name":
            self._rename(value)
        elif field == "type":
            self._set("type", names.clean(value))
        elif isinstance(value, str):
            self._set("content", value)
        else:
            raise InvalidInput(f"a card's content is text, not {type(value).__name__}")

    def _rename(self, name: object) -> None:
        """New subcards with relative names follow at once. Stored ones follow in the cascade."""
        self._set("name", _whole_name(name, self.parent))
        self.on_rename(self)
        for child in self.children:
            if child.is_relative and child.kind == "create" and child.after is None:
                child.change("name", child.given_name)

    @property
    def is_relative(self) -> bool:
        """Whether its name was given relative to its parent's."""
        return self.given_name.startswith("+")

    @property
    def root(self) -> "Action":
        """The main action that it is under."""
        return self.parent.root if self.parent else self

    @property
    def is_pending(self) -> bool:
        """Whether it is neither stored nor dropped."""
        return self.after is None and not self.dropped

    @property
    def changing(self) -> frozenset[str]:
        """The fields that differ from before the act."""
        before = self.before
        if before is None:
            return frozenset(FIELDS)
        return frozenset(
            field for field in FIELDS if getattr(before, field) != getattr(self.card, field)
        )

    @property
    def relative_name(self) -> str:
        """The name under which its errors are reported, "" for the main card."""
        if self.parent is None:
            return ""
        if self.is_relative and self.parent.is_relative:
            return self.parent.relative_name + self.given_name
        return self.given_name


def _whole_name(name: object, parent: Action | None) -> str:
    return names.clean(name, parent.card.name if parent else "")
