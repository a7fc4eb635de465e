"""Questions about a projection's rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Generic

from erstwhile.domain.model.filters import Filter, SortKey
from erstwhile.domain.model.identity import Scope
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import Table
from erstwhile.projections.queries import summaries
from erstwhile.projections.queries.summaries import Summary
from erstwhile.projections.queries.terms import (
    Parameters,
    Part,
    Sorted,
    clause,
    order_by,
    rows_after,
)
from erstwhile.projections.read_models.layout import Layout, StoredRow
from erstwhile.projections.read_models.projection import R


class Rows(Generic[R]):
    """The rows that a scope sees and a filter matches."""

    def __init__(
        self, db: Database, layout: Layout[R], table: Table, scope: Scope, where: Filter
    ) -> None:
        self._db, self._layout, self._table = db, layout, table
        self._params = params = Parameters()
        self._term = partial(layout.term, db, params)
        conditions = [clause(where, lambda each: self._term(each.name).condition(each))]
        if not scope.everything:
            conditions.append(f"_tenant = {params.add(scope.tenant)}")
        if scope.workspace:
            conditions.append(f"_workspace IN ('', {params.add(scope.workspace)})")
        self._part = Part(table.name, " AND ".join(conditions), {})

    def _select(self, select: list[str], more: str) -> list[Row]:
        return self._db.read(self._part.select(select, more), self._params)

    def _whole(self, more: str) -> list[StoredRow[R]]:
        return list(map(self._layout.read, self._select([self._table.names], more)))

    def get(self, key: str) -> list[StoredRow[R]]:
        """The row with a key, if there is one."""
        return self._whole(f" AND _key = {self._params.add(key)}")

    def page(
        self, keys: Sequence[SortKey], after: StoredRow[R] | None, limit: int, offset: int
    ) -> list[StoredRow[R]]:
        """Empty values sort last, and ties go by key."""
        params, terms = self._params, [self._term(key.name) for key in keys]
        order = [
            Sorted(term.sort_key(), key.descends, nullable=True)
            for term, key in zip(terms, keys, strict=True)
        ]
        order += [Sorted(["_key"]), Sorted(["_tenant"])]
        more = ""
        if after is not None:
            cursor = [term.key_of(after.row) or () for term in terms]
            more = f" AND {rows_after(order, [*cursor, (after.key,), (after.tenant,)], params)}"
        page = f"LIMIT {params.add(limit)} OFFSET {params.add(offset)}"
        return self._whole(f"{more} ORDER BY {order_by(order)} {page}")

    def summarize(self, summary: Summary) -> list[dict[str, Any]]:
        """One dict for each group."""
        return summaries.summarize(summary, self._term, self._select)
