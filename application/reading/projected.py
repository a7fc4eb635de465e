"""Typed reads of a projection's rows."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from erstwhile.domain.errors import InvalidInput, ProjectionBehind, RebuildRequired
from erstwhile.domain.model.filters import COUNT, By, Totals, Where, sort_keys, to_filter
from erstwhile.domain.model.identity import SHARED, Id, checked_id, count
from erstwhile.infrastructure.store import log, rewriting
from erstwhile.projections.queries.summaries import Summary
from erstwhile.projections.read_models.layout import StoredRow
from erstwhile.projections.read_models.projection import R
from erstwhile.projections.read_models.rows import Rows
from erstwhile.projections.read_models.running import RunningProjection
from erstwhile.projections.rebuild import scratch
from erstwhile.runtime.call_context import CallContext

T = TypeVar("T")


class Item(NamedTuple, Generic[R]):
    """A row with its key and its tenant."""

    key: str
    row: R
    tenant: str | None


class Projected(Generic[R]):
    """One projection's rows, in the scope that it was made in, or else in the current one.

    With `position`, they are folded on demand.
    """

    def __init__(self, live: RunningProjection[R], call_context: CallContext) -> None:
        self._running, self._call_context = live, call_context
        is_scoped = any(cls.__scoped__ for cls in live.projection.types)
        self._kept = call_context.scope_to_keep() if is_scoped else SHARED

    def get(self, key: Id, *, position: int | None = None) -> R | None:
        """The row with this key, if there is one."""
        key = checked_id("a row key", key)
        found = self._ask(None, position, lambda rows: rows.get(key), is_query=False)
        return next((each.row for each in found), None)

    def find(
        self,
        *,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
        after: Item[R] | None = None,
        limit: int | None = None,
        offset: int = 0,
        position: int | None = None,
    ) -> list[Item[R]]:
        """The rows that match, each with `.key`, `.row` and `.tenant`. Ties go by key."""
        if not isinstance(after, Item | None):
            raise InvalidInput(f"after takes the last item of the page before, not {after!r}")
        last = after and StoredRow(after.tenant or "", after.key, None, after.row)
        most = 2**62 if limit is None else count("limit", limit)
        page = (sort_keys(order_by), last, most, count("offset", offset))
        found = self._ask(where, position, lambda rows: rows.page(*page))
        return [Item(each.key, each.row, each.tenant or None) for each in found]

    def count(self, *, where: Where | None = None, position: int | None = None) -> int:
        """The number of rows that match."""
        [everything] = self.summarize(where=where, position=position)
        return int(everything[COUNT])

    def summarize(
        self,
        totals: Totals | None = None,
        *,
        by: By | None = None,
        where: Where | None = None,
        order_by: str | Sequence[str] | None = None,
        limit: int | None = None,
        position: int | None = None,
    ) -> list[dict[str, Any]]:
        """As `Engine.summarize`, over the rows."""
        summary = Summary.of(totals, by, order_by, limit)
        return self._ask(where, position, lambda rows: rows.summarize(summary))

    def _ask(
        self,
        where: Where | None,
        position: int | None,
        answer: Callable[[Rows[R]], T],
        *,
        is_query: bool = True,
    ) -> T:
        running, tree = self._running, to_filter(where)
        # Its types are all scoped or all shared, so any of them gives the scope.
        with self._call_context.reusing(self._kept):
            scope, *_ = (
                self._call_context.over(cls, query=is_query) for cls in running.projection.types
            )
        if position is None:
            layout = running.derivation.layout
            try:
                return running.read(
                    lambda table: answer(Rows(running.store, layout, table, scope, tree))
                )
            except RebuildRequired:
                if not running.lacks_erased_rows():
                    raise
            # This role may only read, and no writer has brought those rows back.
            position = log.position(running.store)
        upto = min(count("position", position), log.position(running.store))

        def fold_and_answer() -> T:
            with scratch.of_projection(running) as (fresh, past):
                rows = Rows(fresh.db, past.layout, past.table(fresh.generation), scope, tree)
                fresh.reach(upto)
                return answer(rows)

        return rewriting.undisturbed(running.store, fold_and_answer)

    def wait(self, position: int | None = None, *, timeout: float = 10.0) -> None:
        """Return once the rows reflect the log up to `position`, by default its newest."""
        running = self._running
        upto = log.position(running.store) if position is None else count("position", position)
        deadline, pause = time.monotonic() + timeout, 0.002
        while True:
            own = running.ready()
            lacks_events = log.has_more_than(
                running.store, 0, running.derivation.types, own.reached, upto
            )
            if upto <= log.position(running.store) and not lacks_events:
                return
            if time.monotonic() >= deadline:
                raise ProjectionBehind(
                    f"projection {own.name} is at position {own.reached}, not {upto}, after "
                    f"{timeout:g} s: {own.error or 'is a worker running?'}"
                )
            time.sleep(pause := min(pause * 2, 0.1))
