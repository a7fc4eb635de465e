"""The actions of a rollback and of an undo."""

from collections.abc import Collection, Sequence

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.history import PastAction, past_act
from erstwhile.cards.stored_cards import StoredCards
from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Action
from erstwhile.domain.cards.card import FIELDS, Card, Kind, needs
from erstwhile.domain.cards.links import relinked
from erstwhile.domain.errors import Conflict, InvalidInput
from erstwhile.domain.model.changes import Change
from erstwhile.domain.model.times import Moment


def add_rollback(core: Core, actions: ActionList, card: Card, to: PastAction | int) -> Action:
    """Add the action that makes a card as it was after a past action, or at a version."""
    if isinstance(to, PastAction) and to.card != card.id:
        raise InvalidInput(f"that action is of {to.name!r}, another card")
    version = to.version if isinstance(to, PastAction) else to
    then = core.get(Card, card.id, Moment.of(version=version))
    return _add_restoring(actions, card, then=then, fields=FIELDS, parent=None)


def add_undo(core: Core, stored: StoredCards, actions: ActionList, act_id: str) -> Action:
    """Add actions that put back every field that an act changed, unless one has changed since.

    The first is the main action, and the rest are its subcards.
    """
    done = past_act(core, act_id).actions
    rename = _first_rename(done)
    by_card: dict[str, list[PastAction]] = {}
    for action in reversed(done):
        by_card.setdefault(action.card, []).append(action)

    main = None
    for card_id, past in by_card.items():
        first = min(past, key=lambda action: action.version)
        last_version = max(action.version for action in past)
        fields = sorted({field for action in past for field in action.changes})
        card = core.get(Card, card_id)
        before = core.get_or_none(Card, card_id, Moment(version=first.version - 1))
        after = core.get(Card, card_id, Moment(version=last_version))
        edited = _edited_since(card, after, fields)
        if first.action == "create":
            if card.state != "live":
                continue
            if first.automatic and (edited or _is_needed(stored, card, except_by=by_card)):
                continue  # A part that was made in passing stays, once it is in use.
        if before and edited == {"content"} and _only_relinked(before, after, rename):
            continue  # The undone rename carries it along, with its later edits.
        if edited:
            raise Conflict("card", card.name, after.version, card.version)
        restoring = _add_restoring(actions, card, then=before, fields=fields, parent=main)
        restoring.undoing = True
        if main is None:
            main = restoring
    if main is None:
        raise InvalidInput(f"nothing of act {act_id!r} is left to undo")
    return main


def _add_restoring(
    actions: ActionList,
    card: Card,
    *,
    then: Card | None,
    fields: Sequence[str],
    parent: Action | None,
) -> Action:
    """Add the action that makes `card` as it was `then`, where None is before its creation."""
    if then is None or then.state != "live":
        # A card that is already deleted gets an update that changes nothing.
        kind: Kind = "delete" if card.state == "live" else "update"
        return actions.add(kind, card.name, card=card, parent=parent)
    if card.state != "live":
        attributes = {field: getattr(then, field) for field in FIELDS}
        return actions.add("create", then.name, card=card, parent=parent, attributes=attributes)
    attributes = {field: getattr(then, field) for field in fields}
    return actions.add("update", card.name, card=card, parent=parent, attributes=attributes)


def _edited_since(card: Card, after: Card, fields: Sequence[str]) -> set[str]:
    """Which of `fields`, or the state, differ from how the act left them."""
    if card.state == after.state == "deleted":
        return set()
    return {field for field in (*fields, "state") if getattr(card, field) != getattr(after, field)}


def _is_needed(stored: StoredCards, card: Card, *, except_by: Collection[str]) -> bool:
    """Whether it is a part or the type of a card whose id is not in `except_by`."""
    return any(
        names.is_among(card.name, needs(other.name, other.type))
        for other in stored.lookup("mentions", card.name)
        if other.id not in except_by
    )


def _first_rename(done: list[PastAction]) -> Change | None:
    for action in done:
        if action.action == "update" and "name" in action.changes:
            return action.changes["name"]
    return None


def _only_relinked(before: Card, after: Card, rename: Change | None) -> bool:
    """Whether the act did no more to a card's content than make its links follow a rename."""
    content = before.content
    if rename is not None:
        content = relinked(content, owner=before.name, old=rename.before, new=rename.after)
    return content == after.content
