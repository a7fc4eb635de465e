"""The tools that ask about many records. A page says whether there are `more`."""

from typing import Any

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.filters import Period, Total
from erstwhile.engine import Engine
from erstwhile.parsing import parse_filter
from erstwhile.presenting.views import record_view, summary_view, total_label
from erstwhile.tools import schemas


def list_records(engine: Engine, cls: type[Aggregate], given: schemas.List) -> dict[str, Any]:
    """A page of records."""
    found = engine.find(
        cls, **_matching(given), order_by=given.order_by, after=given.after, limit=given.limit + 1
    )
    page = found[: given.limit]
    return {"records": list(map(record_view, page)), "more": len(found) > given.limit}


def count(engine: Engine, cls: type[Aggregate], given: schemas.Count) -> dict[str, Any]:
    """The number of records."""
    return {"count": engine.count(cls, **_matching(given))}


def summarize(engine: Engine, cls: type[Aggregate], given: schemas.Summarize) -> dict[str, Any]:
    """A page of groups, each with its count and its totals."""
    totals = [Total(each.name, each.op) for each in given.totals]
    groups = [
        each if isinstance(each, str) else Period.of(each.name, each.period, each.zone)
        for each in given.by
    ]
    end = given.offset + given.limit
    found = engine.summarize(
        cls,
        {total_label(total): total for total in totals},
        by=groups,
        order_by=given.order_by or None,
        limit=end + 1,
        **_matching(given),
    )
    return {"groups": list(map(summary_view, found[given.offset : end])), "more": len(found) > end}


def _matching(given: schemas.Matching) -> dict[str, Any]:
    where = parse_filter(given.where) if isinstance(given.where, str) else given.where
    return {"state": given.state, "where": where, **given.moment()}
