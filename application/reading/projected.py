"""Typed reads of a projection's rows."""

import time
from collections.abc import Sequence
from typing import Generic, NamedTuple

from erstwhile.domain.errors import ProjectionBehind
from erstwhile.domain.model.filters import Where, sort_keys, to_filter
from erstwhile.domain.model.text import checked, count
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.sqlite.store import scratch
from erstwhile.projections.read_models.live import Live
from erstwhile.projections.read_models.projection import R
from erstwhile.projections.rebuild.targets import Rows, build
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
        layout = live.folder.layout
        if position is None:
            _, checkpoint = live.ready()
            if live.projection.inline:
                self._mend(checkpoint)
            rows = live.store.read(*layout.select(*query))
        else:
            with scratch() as sink:
                target = Rows(live, sink)
                layout = target.folder.layout
                select = layout.select(*query)
                build(target, sink, min(count("position", position), log.position(live.store)))
                rows = sink.read(*select)
        return [Item(each.key, each.row, each.tenant or None) for each in map(layout.read, rows)]

    def _mend(self, checkpoint: int) -> None:
        """Code without this projection may have written, and an inline one is never behind."""
        live = self._live
        newest = log.position(live.store)
        if newest - checkpoint > log.BATCH or log.count(live.store, live.types, checkpoint, newest):
            live.catch_up(newest)

    def wait(self, position: int | None = None, *, timeout: float = 10.0) -> None:
        """Return once the rows reflect the log up to `position`, by default its newest."""
        live = self._live
        upto = log.position(live.store) if position is None else count("position", position)
        deadline, pause = time.monotonic() + timeout, 0.002
        while True:
            _, checkpoint = live.ready()
            if live.projection.inline:
                self._mend(checkpoint)
            if upto <= log.position(live.store) and not log.count(
                live.store, live.types, checkpoint, upto
            ):
                return
            if time.monotonic() >= deadline:
                raise ProjectionBehind(
                    f"{live.name} is at position {checkpoint}, not {upto}, after {timeout:g} s: "
                    + (live.error() or "is a worker running?")
                )
            time.sleep(pause := min(pause * 2, 0.1))
