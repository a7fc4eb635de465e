"""A query that Django's `Paginator` and `ListView` can take."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from typing import Any, Generic, overload

from erstwhile.django import singleton
from erstwhile.django.singleton import engine
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.filters import Where
from erstwhile.domain.model.identity import SHARED


class Records(Generic[A]):
    """What `engine.find` would return, read only when it is counted, sliced or iterated.

    It keeps the scope that it was made in. Made outside any, it is read in the current one.
    """

    def __init__(
        self,
        cls: type[A],
        *,
        state: str | Sequence[str] | None = None,
        at: datetime | None = None,
        position: int | None = None,
        known_at: datetime | None = None,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
    ) -> None:
        self._cls, self._order_by = cls, order_by
        self._kept = singleton.scope_to_keep() if getattr(cls, "__scoped__", False) else SHARED
        self._chosen: dict[str, Any] = {
            "state": state,
            "at": at,
            "position": position,
            "known_at": known_at,
            "where": where,
        }

    def _in_scope(self) -> AbstractContextManager[None]:
        return engine.internals.call_context.reusing(self._kept)

    def count(self) -> int:
        """How many records there are, counted in SQL."""
        with self._in_scope():
            return engine.count(self._cls, **self._chosen)

    def __len__(self) -> int:
        return self.count()

    def __bool__(self) -> bool:
        return bool(self[:1])

    def __iter__(self) -> Iterator[A]:
        with self._in_scope():
            return engine.iterate(self._cls, order_by=self._order_by, **self._chosen)

    @overload
    def __getitem__(self, index: int) -> A: ...

    @overload
    def __getitem__(self, index: slice) -> list[A]: ...

    def __getitem__(self, index: int | slice) -> A | list[A]:
        if isinstance(index, int):
            return self[index : index + 1][0]
        if not isinstance(index, slice):
            raise TypeError(f"Records take a number or a slice, not {type(index).__name__}")
        start, stop = index.start or 0, index.stop
        if start < 0 or (stop or 0) < 0 or index.step not in (None, 1):
            raise InvalidInput("Records cannot be sliced from the end, or with a step")
        limit = None if stop is None else max(stop - start, 0)
        with self._in_scope():
            return engine.find(
                self._cls, order_by=self._order_by, offset=start, limit=limit, **self._chosen
            )
