"""A deleted card keeps its members and values for an undo, but they do not count meanwhile."""

from collections.abc import Iterable

from erstwhile.core.interface import Core
from erstwhile.domain.cards.card import Card
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.store.rows import Key


def deleted_among(core: Core, records: Iterable[Key], moment: Moment = NOW) -> set[Key]:
    """Those of some records that are deleted. Only cards can be, so no others are read."""
    cards = [record for record in records if record.type == Card.__stored_name__]
    found = core.get_many(Card, cards, moment) if cards else {}
    return {record for record, card in found.items() if card.state == "deleted"}
