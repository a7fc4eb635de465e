"""The values of one record."""

from typing import NamedTuple

from pydantic import Field

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.model.identity import Scope
from erstwhile.domain.model.lifecycle import Lifecycle, Transition
from erstwhile.domain.values.cells import index_keys

INDEX = "erstwhile.value"
Slots = dict[str, list[str] | None]
"""Atoms by slot. A slot that is not there is missing, which differs from None."""


class ValuesChanged(Event):
    """The slots that changed. `hidden` ones belong to a change of type, and are not history."""

    before: Slots
    after: Slots
    hidden: list[str]


def values_id(type: str, id: str) -> str:
    """The id of a record's values."""
    return f"{type}/{id}"


class Owner(NamedTuple):
    """The record that some values belong to."""

    type: str
    id: str


def owner_of(values_id: str) -> Owner:
    """Takes apart what `values_id` has built."""
    type, _, id = values_id.partition("/")
    return Owner(type, id)


def _keys(values: "ValuesRecord") -> list[str]:
    return [key for slot, atoms in values.slots.items() for key in index_keys(slot, atoms)]


class ValuesRecord(Aggregate, name="erstwhile.values", scoped="optional"):
    """What one record holds in its custom fields. It lives in that record's scope."""

    __id_bytes__ = Aggregate.__id_bytes__ + 64

    slots: Slots = Field(default_factory=dict)

    lifecycle = Lifecycle(
        Transition(ValuesChanged, to="set"),
        Transition(ValuesChanged, source="set"),
        indexes={INDEX: _keys},
    )

    @property
    def scope(self) -> Scope:
        """The scope of the record that these values belong to."""
        return Scope(self.tenant or "", self.workspace or "")

    def apply(self, event: Event) -> None:
        if isinstance(event, ValuesChanged):
            for slot in event.before.keys() - event.after.keys():
                del self.slots[slot]
            self.slots |= event.after
