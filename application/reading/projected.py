"""Typed reads of a projection's rows."""

import time
from collections.abc import Sequence
from typing import Generic, NamedTuple

from erstwhile.domain.errors import ProjectionBehind
from erstwhile.domain.model.filters import Where, sort_keys, to_filter
from erstwhile.domain.model.text import checked, count
from erstwhile.infrastructure.store import log
from erstwhile.projections.read_models.live import Live
from erstwhile.projections.read_models.projection import R
from erstwhile.projections.rebuild import scratch
from erstwhile.runtime.ambient import Ambient


class Item(NamedTuple, Generic[R]):
    """A row with its key and its tenant."""

    key: str
    row: R
    tenant: str | None


class Projected(Generic[R]):
    """One projection's rows, in the current scope. With `position`, they are folded on demand."""

    def __init__(self, live: Live[R], ambient: Ambient) -> None:
        self._live, self._ambient = live, ambient

    def get(self, key: str, *, position: int | None = None) -> R | None:
        """The row with this key, if there is one."""
        found = self._items(checked("a row key", key), None, None, 1, 0, position)
        return next((item.row for item in found), None)

    def find(
        self,
        *,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
        limit: int | None = None,
        offset: int = 0,
        position: int | None = None,
    ) -> list[Item[R]]:
        """The rows that match, each with `.key`, `.row` and `.tenant`. Ties go by key."""
        return self._items(None, where, order_by, limit, offset, position)

    def _items(
        self,
        key: str | None,
        where: Where | None,
        order_by: str | Sequence[str] | None,
        limit: int | None,
        offset: int,
        position: int | None,
    ) -> list[Item[R]]:
        live = self._live
        # Its types are all scoped or all shared, so any of them gives the scope.
        scope, *_ = (self._ambient.over(cls, query=key is None) for cls in live.projection.types)
        tree = None if where is None else to_filter(where)
        most = 2**62 if limit is None else count("limit", limit)
        query = (scope, key, tree, sort_keys(order_by), most, count("offset", offset))
        if position is None:
            layout = live.derivation.layout
            rows = live.read(lambda table: layout.select(table, *query))
        else:
            upto = min(count("position", position), log.position(live.store))
            with scratch.of_projection(live.store, live.projection, live.codecs) as (fresh, past):
                layout = past.layout
                select = layout.select(past.table(fresh.generation), *query)
                fresh.reach(upto)
                rows = fresh.db.read(*select)
        return [Item(each.key, each.row, each.tenant or None) for each in map(layout.read, rows)]

    def wait(self, position: int | None = None, *, timeout: float = 10.0) -> None:
        """Return once the rows reflect the log up to `position`, by default its newest."""
        live = self._live
        upto = log.position(live.store) if position is None else count("position", position)
        deadline, pause = time.monotonic() + timeout, 0.002
        while True:
            own = live.ready()
            lacks_events = log.has_more_than(
                live.store, 0, live.derivation.types, own.reached, upto
            )
            if upto <= log.position(live.store) and not lacks_events:
                return
            if time.monotonic() >= deadline:
                raise ProjectionBehind(
                    f"projection {own.name} is at position {own.reached}, not {upto}, after "
                    f"{timeout:g} s: {own.error or 'is a worker running?'}"
                )
            time.sleep(pause := min(pause * 2, 0.1))
