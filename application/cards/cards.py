"""`engine.cards`, and the way from `engine.fire` to an act."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextvars import ContextVar
from datetime import datetime
from functools import cache, partial
from typing import Any, TypeVar, get_args
from uuid import uuid4

from erstwhile.cards.actions import ActionList
from erstwhile.cards.cascades import Cascades, still_needed
from erstwhile.cards.history import PastAct, PastAction, acts_of, past_act, stored_action
from erstwhile.cards.roles import CardRoles
from erstwhile.cards.running_act import OUTBOX_KIND, AddAction, Reset, RunningAct, WorkerTask
from erstwhile.cards.stored_cards import StoredCards, is_built_on
from erstwhile.cards.undo import Undo, add_rollback
from erstwhile.core import Core, Delivery
from erstwhile.domain.cards.action import Action, HandlerChoice
from erstwhile.domain.cards.card import (
    FIELDS,
    ActionsTaken,
    Card,
    CardCreated,
    CardDeleted,
    CardUpdated,
    Kind,
)
from erstwhile.domain.cards.handlers import Function, Handler, Handlers
from erstwhile.domain.cards.links import linked
from erstwhile.domain.cards.names import clean, is_among, key, look
from erstwhile.domain.errors import AccessDenied, Conflict, InvalidCard, NotFound, Refused, unknown
from erstwhile.domain.model import checks, lifecycle
from erstwhile.domain.model.checks import name_of
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.filters import F
from erstwhile.domain.model.identity import AnyActor, count
from erstwhile.domain.model.times import Moment

H = TypeVar("H", bound=Function)
Items = list  # The class below has a method of that name.
Names = str | Sequence[str]
Subcards = Mapping[str, Mapping[str, Any]] | None


NO_ACT = ""
"""The `act` of the card that a save returns, if that save changed nothing."""

_KINDS: dict[type[Event], Kind] = {
    CardCreated: "create",
    CardUpdated: "update",
    CardDeleted: "delete",
}


class Cards:
    """A change returns the card, or None if a handler stopped it with success.

    The returned card's `act` is that of the change, even if only a subcard has changed.
    Each takes `actor`, and the names of handlers to `skip` or to `request`.
    """

    def __init__(self, core: Core, resets: Sequence[Reset]) -> None:
        self._core = core
        self._resets = resets
        self._stored = StoredCards(core)
        self._roles = CardRoles(core)
        self._handlers = Handlers()
        self._current: ContextVar[RunningAct | None] = ContextVar("erstwhile.act", default=None)
        self._service_handler = _CardServiceHandler(
            core, self._stored, self._roles, partial(self._save, actor=None)
        )
        core.types.service_handlers[Card] = self._service_handler
        core.add_handler(OUTBOX_KIND, self._integrate_in_worker, self._handlers.names)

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
            lifecycle.functions(
                "handlers and predicates", [function] if when is None else [function, when]
            )
            handler = Handler(
                function=function,
                actions=_limit(actions),
                types=_limit_by_key(types),
                names=_limit_by_key(names),
                rights=_limit_by_key(rights),
                changed=_limit(changed),
                name=name or name_of(function),
                when=when,
                skippable=skippable,
                on_request=on_request,
            )
            self._handlers.add(stage, handler, before=before, after=after)
            return function

        return register

    def roles(
        self, *, create: Names = (), update: Names = (), delete: Names = (), creator: Names = ()
    ) -> None:
        """Set the roles that each kind of action needs on its card, and the creator's."""
        self._roles.set(
            create=lifecycle.names("a role", create),
            update=lifecycle.names("a role", update),
            delete=lifecycle.names("a role", delete),
            creator=lifecycle.names("a role", creator),
        )

    def create(
        self,
        name: str,
        *,
        content: str = "",
        type: str | None = None,
        subcards: Subcards = None,
        actor: AnyActor | None = None,
        skip: Names = (),
        request: Names = (),
    ) -> Card | None:
        """Create a card, with any parts and type card that it lacks.

        A deleted name gets its id back, but not its members or its custom values.
        """

        def build(actions: ActionList) -> Action:
            attributes = {"content": content, "type": type, "subcards": subcards}
            return actions.create(name, attributes=attributes)

        return self._save(build, actor=actor, skip=skip, request=request)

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
        actor: AnyActor | None = None,
        skip: Names = (),
        request: Names = (),
    ) -> Card | None:
        """Change a card. A new name carries its compounds and the links to it along."""

        def build(actions: ActionList) -> Action:
            found = self._at_version(card, expected_version)
            attributes = {"name": name, "content": content, "type": type, "subcards": subcards}
            return actions.add("update", card, card=found, attributes=attributes)

        return self._save(build, actor=actor, skip=skip, request=request)

    def delete(
        self,
        name: str,
        *,
        expected_version: int | None = None,
        actor: AnyActor | None = None,
        skip: Names = (),
        request: Names = (),
    ) -> Card | None:
        """Delete a card, and the compounds that are built on it."""

        def build(actions: ActionList) -> Action:
            return actions.add("delete", name, card=self._at_version(name, expected_version))

        return self._save(build, actor=actor, skip=skip, request=request)

    def get(
        self,
        name: str,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> Card:
        """A card, now or by the name that it had then."""
        return self._stored.require(name, Moment.of(at=at, position=position, known_at=known_at))

    def exists(
        self,
        name: str,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> bool:
        """Whether the scope sees a card of this name, or did then."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        return bool(self._stored.candidates(clean(name), moment))

    def children(
        self,
        name: str,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> Items[Card]:
        """The compounds that are a name and one more part, by name."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        return self._named(self._stored.lookup("left", clean(name), moment), moment)

    def referrers(
        self,
        name: str,
        *,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> Items[Card]:
        """The cards that link to a name or nest it."""
        moment, name = Moment.of(at=at, position=position, known_at=known_at), clean(name)

        means_it = cache(lambda place: self._stored.means_the_same(name, place, moment))

        def links_to_it(card: Card) -> bool:
            if not means_it(card.workspace or ""):
                return False
            find = self._stored.finder(card.workspace, moment)
            return is_among(name, linked(card.content, card.name, find))

        return self._named(filter(links_to_it, self._stored.lookup("link", name, moment)), moment)

    def _named(self, cards: Iterable[Card], moment: Moment) -> Items[Card]:
        """Those that the caller can reach by their names, in the order of those."""
        shown = (card for card in cards if not self._stored.is_hidden(card, moment))
        return sorted(shown, key=lambda card: (card.name, card.workspace or ""))

    def list(
        self,
        *,
        type: str | None = None,
        after: Card | None = None,
        limit: int | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
    ) -> Items[Card]:
        """The committed cards, or those of one type, by name. `after` is the last page's last."""
        moment = Moment.of(at=at, position=position, known_at=known_at)
        where = None if type is None else F("of_type") == key(clean(type))
        find = partial(self._core.find, Card, state="live", where=where, order_by="name")
        found: Items[Card] = []
        while True:
            page = find(after=after, limit=limit, moment=moment)
            found += self._stored.without_hidden(page, moment)
            if limit is None or len(page) < limit or len(found) >= limit:
                return found[:limit]
            after = page[-1]  # Hidden cards have left the page short.

    def can(self, name: str, action: Kind, *, actor: AnyActor | None = None) -> bool:
        """Whether the actor may create, update or delete a card now. No handler is asked."""
        if action not in get_args(Kind):
            raise unknown("action", action, get_args(Kind))
        name = clean(name)
        with self._core.call_context.context(actor, {}):
            try:
                self._core.atomically(lambda _: self._service_handler.require_by_name(name, action))
            except (Refused, NotFound):
                return False
        return True

    def history(self, name: str) -> Items[PastAct]:
        """The acts that changed a card, a deleted one too, oldest first."""
        return acts_of(self._core, self._stored.require_latest(name))

    def act(self, id: str) -> PastAct:
        """An act with its actions, each with its changed fields."""
        return past_act(self._core, id)

    def rollback(
        self, name: str, to: PastAction | int, *, actor: AnyActor | None = None
    ) -> Card | None:
        """Make a card as it was after an action, or at a version, as a new act."""

        def build(actions: ActionList) -> Action:
            return add_rollback(
                self._core, self._stored, actions, self._stored.require_latest(name), to
            )

        return self._save(build, actor=actor)

    def undo(self, act: PastAct | str, *, actor: AnyActor | None = None) -> None:
        """Put back all that an act changed, its cascade too, as a new act."""
        act_id = act.id if isinstance(act, PastAct) else act
        if act_id == NO_ACT:
            return

        def build(actions: ActionList) -> Action:
            return Undo(self._core, self._stored, act_id).add_to(actions)

        self._save(build, actor=actor)

    def _at_version(self, name: str, expected_version: int | None) -> Card:
        card = self._stored.require(name)
        _require_version(card, expected_version)
        return card

    def _save(
        self, build: AddAction, *, actor: AnyActor | None, skip: Names = (), request: Names = ()
    ) -> Card | None:
        """Save in a new act, or from inside a handler of this scope, as a subsave of its act."""
        choice = HandlerChoice(
            skip=lifecycle.names("a handler", skip),
            request=lifecycle.names("a handler", request),
        )
        self._handlers.check(choice)
        with self._core.call_context.context(actor, {}):
            act = self._current.get()
            if act is None or act.scope != self._core.call_context.scope():
                act = self._running_act(uuid4().hex, choice)
            saved = act.save(build, choice).after
        if saved is None:
            return None
        if saved.act == act.id or act.has_changed_any():
            return saved.model_copy(update={"act": act.id})
        return saved.model_copy(update={"act": NO_ACT})

    def _integrate_in_worker(self, name: str, delivery: Delivery) -> None:
        event = delivery.record.event
        assert isinstance(event, ActionsTaken)
        task = WorkerTask.parse(name)
        action = stored_action(self._core, event, task.action_index)
        # An act's cards share a lane, and one card's retries must not delay the others.
        delivery.holds_up = False
        choice = HandlerChoice(tuple(event.skip), tuple(event.request))
        act = self._running_act(delivery.record.id, choice)
        act.run_in_worker(action, task.first_stage)

    def _running_act(self, id: str, choice: HandlerChoice) -> RunningAct:
        return RunningAct(
            id=id,
            choice=choice,
            core=self._core,
            stored=self._stored,
            roles=self._roles,
            handlers=self._handlers,
            resets=self._resets,
            current=self._current,
        )


class _CardServiceHandler:
    """The `ServiceHandler` of cards: what `fire`, `explain` and `can` ask. `save` makes an act."""

    def __init__(
        self,
        core: Core,
        stored: StoredCards,
        roles: CardRoles,
        save: Callable[[AddAction], Card | None],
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
            _require_version(card, expected_version)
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
        if fault := actions.name_fault(action):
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


def _limit(given: Names) -> frozenset[str]:
    return frozenset(lifecycle.names("a limit", given))


def _limit_by_key(given: Names) -> frozenset[str]:
    return frozenset(look(name.strip("+")) for name in _limit(given))


def _require_version(card: Card, expected: int | None) -> None:
    """Refuse an edit that started from another version."""
    if expected is not None and count("expected_version", expected) != card.version:
        raise Conflict("card", card.name, expected, card.version)
