"""`engine.cards`."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from datetime import datetime
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from erstwhile.cards import history
from erstwhile.cards.cast import Cast
from erstwhile.cards.history import PastAct, PastAction
from erstwhile.cards.performance import Performance, Running
from erstwhile.cards.shelf import Shelf
from erstwhile.core import Core, Delivery
from erstwhile.domain.cards.card import FIELDS, ActionsTaken, Card, Kind
from erstwhile.domain.cards.director import DELAYED, STAGES
from erstwhile.domain.cards.draft import Action
from erstwhile.domain.cards.handlers import Function, Handler, Handlers
from erstwhile.domain.cards.names import clean, key
from erstwhile.domain.errors import Conflict, InvalidInput, NotFound
from erstwhile.domain.model import transition
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.checks import name_of
from erstwhile.domain.model.times import Moment

H = TypeVar("H", bound=Function)
Names = str | Sequence[str]
Subcards = Mapping[str, Mapping[str, Any]] | None


class Cards:
    """A change returns the card, or None if a handler stopped it with success.

    Each takes `actor`, and the names of handlers to `skip` or to `request`.
    """

    def __init__(self, core: Core) -> None:
        self._core, self._shelf, self._handlers = core, Shelf(core), Handlers()
        self._running: Running = ContextVar("erstwhile.act", default=None)
        self._performance = partial(Performance, core, self._shelf, self._handlers, self._running)
        core.add_handler("card", self._delayed)

    def on(
        self,
        stage: str,
        *,
        actions: Names = (),
        types: Names = (),
        names: Names = (),
        rights: Names = (),
        changed: Names = (),
        when: Function | None = None,
        name: str | None = None,
        before: str | None = None,
        after: str | None = None,
        skippable: bool = False,
        on_request: bool = False,
    ) -> Callable[[H], H]:
        """A decorator that registers `handler(card, act)` for a stage, under `name` or its own."""

        def register(function: H) -> H:
            transition.functions("handlers", [function])
            limits = [
                transition.names("a limit", given)
                for given in (actions, types, names, rights, changed)
            ]
            keyed = [frozenset(key(name.strip("+")) for name in given) for given in limits[1:4]]
            handler = Handler(
                *(
                    function,
                    name or name_of(function),
                    frozenset(limits[0]),
                    keyed[0],
                    keyed[1],
                    keyed[2],
                ),
                *(frozenset(limits[4]), when, skippable, on_request),
            )
            self._handlers.add(stage, handler, before, after)
            return function

        return register

    def roles(
        self, *, create: Names = (), update: Names = (), delete: Names = (), creator: Names = ()
    ) -> None:
        """Set the roles that each action needs, on any card that it touches, and the creator's."""
        given = {"create": create, "update": update, "delete": delete, "creator": creator}
        self._shelf.roles = {
            kind: transition.names("a role", roles) for kind, roles in given.items()
        }

    def _act(
        self, build: Callable[[Cast], Action], actor: Actor | None, skip: Names, request: Names
    ) -> Card | None:
        skip, request = (transition.names("a handler", given) for given in (skip, request))
        self._handlers.check(skip, request)
        with self._core.ambient.context(actor, {}):
            performance = self._running.get()
            if performance is None or performance.scope != self._core.ambient.scope():
                performance = self._performance(uuid4().hex, skip, request)
            after = performance.save(build, skip, request).after
        return after and after.model_copy()

    def create(
        self,
        name: str,
        *,
        content: str = "",
        type: str | None = None,
        subcards: Subcards = None,
        actor: Actor | None = None,
        skip: Names = (),
        request: Names = (),
    ) -> Card | None:
        """Create a card, with any parts and type card that it lacks.

        A deleted name gets its id back.
        """

        def build(cast: Cast) -> Action:
            found = self._shelf.latest(clean(name))
            revived = found if found and found.state == "deleted" else None
            return cast.add(
                None,
                "create",
                name,
                revived,
                {"content": content, "type": type, "subcards": subcards},
            )

        return self._act(build, actor, skip, request)

    def update(
        self,
        card: str,
        /,
        *,
        name: str | None = None,
        content: str | None = None,
        type: str | None = None,
        subcards: Subcards = None,
        expected_version: int | None = None,
        actor: Actor | None = None,
        skip: Names = (),
        request: Names = (),
    ) -> Card | None:
        """Change a card. A new name carries its compounds and the links to it along."""
        given = {"name": name, "content": content, "type": type, "subcards": subcards}
        return self._act(
            partial(self._existing, "update", card, expected_version, given), actor, skip, request
        )

    def delete(
        self,
        name: str,
        *,
        expected_version: int | None = None,
        actor: Actor | None = None,
        skip: Names = (),
        request: Names = (),
    ) -> Card | None:
        """Delete a card, and the compounds that are built on it."""
        return self._act(
            partial(self._existing, "delete", name, expected_version, {}), actor, skip, request
        )

    def _existing(
        self, kind: Kind, name: str, version: int | None, given: Mapping[str, Any], cast: Cast
    ) -> Action:
        card = self._shelf.require(name)
        if version is not None and version != card.version:
            raise Conflict("card", card.name, version, card.version)
        return cast.add(None, kind, name, card, given)

    def get(self, name: str, *, at: datetime | None = None, position: int | None = None) -> Card:
        """A card, now or by the name that it had then."""
        return self._shelf.require(name, Moment.of(None, at, position))

    def referrers(
        self, name: str, *, at: datetime | None = None, position: int | None = None
    ) -> list[Card]:
        """The cards that link to a name or nest it."""
        found = self._shelf.lookup("link", clean(name), Moment.of(None, at, position))
        return sorted(found, key=lambda card: card.name)

    def _latest(self, name: str) -> Card:
        return self._shelf.latest(clean(name)) or self._shelf.require(name)

    def history(self, name: str) -> list[PastAct]:
        """The acts that changed a card, a deleted one too, oldest first."""
        records = self._core.history(Card, self._latest(name).id)
        return list(map(self.act, dict.fromkeys(dict(record.event)["act"] for record in records)))

    def act(self, id: str) -> PastAct:
        """An act with its actions, each with its changed fields."""
        return history.past_act(self._core, id)

    def rollback(
        self, name: str, to: PastAction | int, *, actor: Actor | None = None
    ) -> Card | None:
        """Make a card as it was after an action, or at a version, as a new act."""

        def build(cast: Cast) -> Action:
            card = self._latest(name)
            if isinstance(to, PastAction) and to.card != card.id:
                raise InvalidInput(f"that action is of {to.name!r}, another card")
            then = self._core.get(
                Card, card.id, Moment.of(to.version if isinstance(to, PastAction) else to)
            )
            return history.towards(cast, None, card, then, FIELDS)

        return self._act(build, actor, (), ())

    def undo(self, act: PastAct | str, *, actor: Actor | None = None) -> None:
        """Put back all that an act changed, its cascade too, as a new act."""
        id = act.id if isinstance(act, PastAct) else act
        self._act(partial(history.undoing, self._core, self._shelf, id), actor, (), ())

    def _delayed(self, name: str, delivery: Delivery) -> None:
        event, (index, _, since) = delivery.record.event, name.partition(" ")
        assert isinstance(event, ActionsTaken)
        taken = event.actions[int(index)]
        [(before, after)] = history.states_around(self._core, [taken])
        if after is None:
            raise NotFound(f"the card {taken.card} of this act is not in the store")
        action = Action(None, 0, taken.action, after.id, after.name, before)
        for field in FIELDS:
            action.change(field, getattr(after, field))
        action.after = after
        delivery.holds_up = False
        self._performance(delivery.record.id, event.skip, event.request).delayed(
            action, STAGES.index(since) if since else DELAYED
        )
