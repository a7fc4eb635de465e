"""Past acts, and the act that undoes one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from erstwhile.cards.cast import Cast
from erstwhile.cards.shelf import Shelf
from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import FIELDS, ActionsTaken, ActRecord, Card, Kind, Taken, needs
from erstwhile.domain.cards.draft import Action
from erstwhile.domain.errors import Conflict, InvalidInput
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.changes import Change
from erstwhile.domain.model.times import Moment


@dataclass(frozen=True)
class PastAction:
    """What an act did to one card. `version` is the card's, afterwards."""

    card: str
    name: str
    action: Kind
    version: int
    changes: dict[str, Change]
    automatic: bool


@dataclass(frozen=True)
class PastAct:
    """An act, with every action that changed a card."""

    id: str
    actor: Actor | None
    at: datetime
    context: Mapping[str, Any]
    actions: list[PastAction]


def states_around(core: Core, taken: Sequence[Taken]) -> list[tuple[Card | None, Card | None]]:
    """Each action's card before it, unless it was created, and after. Hidden ones are None."""
    wanted = [
        (t.card, t.version - back)
        for t in taken
        for back in ([0] if t.action == "create" else [0, t.changed])
    ]
    found = core.get_versions(Card, wanted)
    return [
        (
            None if t.action == "create" else found.get((t.card, t.version - t.changed)),
            found.get((t.card, t.version)),
        )
        for t in taken
    ]


def past_act(core: Core, id: str) -> PastAct:
    """An act by its id."""
    records = core.history(ActRecord, id)
    events = [record.event for record in records if isinstance(record.event, ActionsTaken)]
    taken = [each for event in events for each in event.actions if each.changed]
    actions = []
    for each, (before, after) in zip(taken, states_around(core, taken), strict=True):
        if after is not None:
            ends = (before, None if each.action == "delete" else after)
            pairs = {
                field: Change(*(getattr(card, field, None) for card in ends)) for field in FIELDS
            }
            changes = {field: pair for field, pair in pairs.items() if pair.before != pair.after}
            actions.append(
                PastAction(
                    each.card, after.name, each.action, each.version, changes, each.automatic
                )
            )
    return PastAct(id, records[0].actor, records[0].at, records[0].metadata, actions)


def towards(
    cast: Cast, parent: Action | None, card: Card, then: Card | None, fields: Sequence[str]
) -> Action:
    """The action that makes `card` as it was `then`, where None is before its creation."""
    if then is None or then.state != "live":
        return cast.add(parent, "delete" if card.state == "live" else "update", card.name, card, {})
    if card.state != "live":
        return cast.add(parent, "create", then.name, card, {f: getattr(then, f) for f in FIELDS})
    return cast.add(parent, "update", card.name, card, {f: getattr(then, f) for f in fields})


def undoing(core: Core, shelf: Shelf, id: str, cast: Cast) -> Action:
    """Actions that put back every field that an act changed, unless one has changed since."""
    by_card: dict[str, list[PastAction]] = {}
    done = past_act(core, id).actions
    for action in reversed(done):
        by_card.setdefault(action.card, []).append(action)
    renames = [a.changes["name"] for a in done if a.action == "update" and "name" in a.changes]

    def only_relinked(then: Card, after: Card) -> bool:
        content = then.content
        for rename in renames[:1]:
            content = names.relinked(content, then.name, rename.before, rename.after)
        return content == after.content

    def still_needed(card: Card) -> bool:
        """A part that was made in passing stays, if later cards have come to rest on it."""
        users = (other for other in shelf.lookup("mentions", card.name) if other.id not in by_card)
        return any(names.key(card.name) in map(names.key, needs(o.name, o.type)) for o in users)

    main = None
    for card_id, actions in by_card.items():
        card, first = core.get(Card, card_id), min(actions, key=lambda a: a.version)
        then = core.get_or_none(Card, card_id, Moment(version=first.version - 1))
        after = core.get(Card, card_id, Moment(version=max(a.version for a in actions)))
        fields = {field for action in actions for field in action.changes}
        moved = {f for f in (*fields, "state") if getattr(card, f) != getattr(after, f)}
        if card.state == after.state == "deleted":
            moved.clear()
        if first.action == "create" and (
            card.state != "live" or (first.automatic and (moved or still_needed(card)))
        ):
            continue
        if then and moved == {"content"} and only_relinked(then, after):
            continue  # The undone rename carries it along, with its later edits.
        if moved:
            raise Conflict("card", card.name, after.version, card.version)
        step = towards(cast, main, card, then, sorted(fields))
        step.undoing, main = True, main or step
    if main is None:
        raise InvalidInput(f"nothing of act {id!r} is left to undo")
    return main
