"""A deleted name that is created again keeps its id, and begins a new life.

An undo can go back to an earlier life, so one life may have several stretches of versions.
"""

from typing import NamedTuple

from erstwhile.cards.history import taken_in_act, whole_act
from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.action import Life
from erstwhile.domain.cards.card import Card, CardCreated, CardDeleted
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import Moment

_UNCOMMITTED = 2**62


class _Stretch(NamedTuple):
    life: int  # its first version
    from_version: int
    from_position: int


class Lives:
    """The lives of one card."""

    def __init__(self, core: Core, card: Card) -> None:
        self._core, self._card = core, card
        with core.ambient.using(scope=Scope(card.tenant or "")):
            self._records = core.history(Card, card.id)
        self._stretches = [_Stretch(life=1, from_version=1, from_position=0)]
        for record in self._records[1:]:
            if isinstance(record.event, CardCreated | CardDeleted):
                for taken in taken_in_act(core, record.event.act):
                    if taken.life and (taken.card, taken.version) == (card.id, record.version):
                        position = record.position or _UNCOMMITTED
                        self._stretches.append(_Stretch(taken.life, record.version, position))

    def earlier(self, version: int) -> Life | None:
        """The life that a version belongs to, unless that is the present one."""
        life = [each.life for each in self._stretches if each.from_version <= version][-1]
        last = max(index for index, each in enumerate(self._stretches) if each.life == life)
        if last == len(self._stretches) - 1:
            return None
        return Life(life, Moment(position=self._stretches[last + 1].from_position - 1))

    def moment_of(self, version: int) -> Moment:
        """When the card reached a version."""
        return Moment(position=self._records[version - 1].position or _UNCOMMITTED)

    def began_in_passing(self) -> bool:
        """Whether the present life began as a missing type or part, other than a left part.

        Whoever creates `Acme+address` has chosen the name `Acme`, but `address` is everybody's.
        """
        first = self._records[self._stretches[-1].life - 1]
        assert isinstance(first.event, CardCreated)
        name, place = first.event.name, (self._card.id, first.version)
        if not taken_in_act(self._core, first.event.act):
            return False  # Its act is still running.
        _, done = whole_act(self._core, first.event.act)
        made = (each.taken for each in done if (each.taken.card, each.taken.version) == place)
        is_left_part = any(names.is_below(each.after.name, name) for each in done)
        return any(taken.automatic for taken in made) and not is_left_part
