"""The page of one type."""

from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from erstwhile.console import diagram, states
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.parsing import parse_filter
from erstwhile.presenting import graphs
from erstwhile.presenting.views import flattened, record_views

_PAGE_SIZE = 25
_USUAL_COLUMNS = 6
_MIN_OWN_COLUMNS = 3
_MAX_CUSTOM_COLUMNS = 4


class _ListedRecord(NamedTuple):
    view: dict[str, Any]
    cells: dict[str, Any]


def record_type(visit: Visit) -> Page:
    """A type's lifecycle, and a page of its records."""
    engine = visit.engine
    codec = visit.codec()
    counts = states.counts(visit, codec.name)
    graph = _graph(visit, codec)
    rows = []
    last = None
    problem = None
    try:
        at = visit.time("at")
        found = _find(visit, codec.cls, at)
        if at:
            counts = engine.counts(codec.cls, at=at)
        records = found[:_PAGE_SIZE]
        for view in record_views(engine, records, at=at):
            cells = flattened(view["data"]) | view.get("values", {})
            rows.append(_ListedRecord(view, cells))
        if len(found) > _PAGE_SIZE:
            last = records[-1]
    except InvalidInput as error:
        problem = str(error)
    values = {
        "here": codec.name,
        "counts": counts,
        "graph": graph,
        "observed": codec.lifecycle.open_ended,
        "diagram": diagram.lay_out(graph),
        "width": diagram.WIDTH,
        "fields": engine.fields.list(codec.cls),
        "rows": rows,
        "columns": _columns(rows),
        "last": last,
        "problem": problem,
    }
    return Page("type.html", values)


def _graph(visit: Visit, codec: Codec[Any]) -> graphs.Graph:
    if not codec.lifecycle.open_ended:
        return graphs.declared(codec.lifecycle)
    times = {move: made.times for move, made in states.moves(visit, codec.name).items()}
    return graphs.observed(codec.lifecycle, times)


def _find(visit: Visit, cls: type[Aggregate], at: datetime | None) -> list[Aggregate]:
    """One record more than a page holds, which tells whether another page follows."""
    query = visit.query
    where = parse_filter(query["where"]) if "where" in query else None
    search = partial(
        visit.engine.find,
        cls,
        state=query.get("state"),
        where=where,
        at=at,
        after=_end_of_previous_page(visit, cls),
        limit=_PAGE_SIZE + 1,
    )
    return visit.cache.get((visit.scope, *sorted(query.items())), search)


def _end_of_previous_page(visit: Visit, cls: type[Aggregate]) -> Aggregate | None:
    id = visit.text("after")
    if id is None:
        return None
    return cls.model_construct(id=id, tenant=visit.text("tenant"))


def _columns(rows: list[_ListedRecord]) -> list[str]:
    """A few of the type's own fields, and then a few custom ones."""
    names = dict.fromkeys(name for row in rows for name, cell in row.cells.items() if cell != {})
    custom_names = {name for row in rows for name in row.view.get("values", {})}
    own = [name for name in names if name not in custom_names]
    custom = [name for name in names if name in custom_names]
    room_for_own = max(_MIN_OWN_COLUMNS, _USUAL_COLUMNS - len(custom))
    return own[:room_for_own] + custom[:_MAX_CUSTOM_COLUMNS]
