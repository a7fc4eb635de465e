"""What an application subclasses to define a read model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Generic, TypeVar

from pydantic import BaseModel

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Record

R = TypeVar("R", bound=BaseModel)


class Projection(ABC, Generic[R]):
    """Rows in a SQL table, folded from the events of some `types`.

    Raise `version` when the rows would change in a way that the code does not show. Each of
    `indexes` is a field of `row`, or a tuple of them. An `inline` projection is written in each
    commit, and any other by the worker.
    With `needs_state`, `record.aggregate` is the state after the event.
    """

    name: str
    version: int = 1
    row: type[R]
    types: Sequence[type[Aggregate]]
    indexes: Sequence[str | tuple[str, ...]] = ()
    inline: bool = False
    needs_state: bool = False

    @abstractmethod
    def keys(self, record: Record) -> Iterable[str]:
        """The keys of the rows that this event touches."""

    @abstractmethod
    def fold(self, key: str, row: R | None, record: Record) -> R | None:
        """One row's next value, from its previous one alone. None is no row."""
