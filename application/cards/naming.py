"""Whether a card may have the name that an action gives it."""

from erstwhile.cards.action_list import ActionList
from erstwhile.cards.stored_cards import StoredCards
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Action
from erstwhile.domain.errors import InvalidInput


def name_fault(stored: StoredCards, actions: ActionList, action: Action) -> str | None:
    """Why it may not."""
    if action.kind == "delete" or "name" not in action.changing:
        return None
    name = action.card.name
    # Only a name that somebody chooses is held to today's rules, and kept off the tenant's names.
    is_chosen = not (action.carried or action.restoring)
    keeps_key = action.before is not None and names.is_among(name, [action.before.name])
    places = [action.workspace]
    if is_chosen and not keeps_key:
        places += [""] if action.workspace else []
        try:
            names.require_readable(name)
        except InvalidInput as error:
            return f"{name!a} {error}"
    for place in places:
        holder = stored.held_in(place, name)
        holders = [holder] if holder else []
        if is_chosen and not keeps_key:
            holders += stored.looking_like(place, name)
        for holder in holders:
            # One that this act is changing may yet give the name up. If not, the write fails.
            if holder.id != action.card.id and not actions.pending_on(holder):
                return f"{holder.name!r} already exists"
    return None
