"""The pages that list things: a type's records, runs, and the log."""

from functools import partial
from typing import Any

from erstwhile.console import diagram, overview
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.text import checked
from erstwhile.parsing import typed_filter
from erstwhile.presenting import graphs
from erstwhile.presenting.views import flattened, record_views

_PAGE = 25


def of_type(visit: Visit) -> Page:
    """A type's lifecycle, and a page of its records."""
    engine, codec, query = visit.engine, visit.codec(), visit.query
    lifecycle, counts = codec.lifecycle, overview.counts(visit, codec.name)
    graph = graphs.declared(lifecycle)
    if lifecycle.open_ended:
        graph = graphs.observed(
            lifecycle, {k: v[0] for k, v in overview.moves(visit, codec.name).items()}
        )
    values: dict[str, Any] = {"problem": None, "rows": [], "columns": [], "last": None}
    try:
        at, where = visit.time("at"), typed_filter(query["where"]) if "where" in query else None
        after = query.get("after") and codec.cls.model_construct(
            **{
                field: checked(name, query[name])
                for field, name in (("id", "after"), ("tenant", "tenant"))
                if name in query
            }
        )
        search = partial(
            engine.find,
            codec.cls,
            state=query.get("state"),
            where=where,
            at=at,
            after=after or None,
            limit=_PAGE + 1,
        )
        found = visit.site.kept((visit.scope, *sorted(query.items())), search)
        counts = engine.counts(codec.cls, at=at) if at else counts
        rows = [
            (view, flattened(view["data"]) | view.get("values", {}))
            for view in record_views(engine, found[:_PAGE], at=at)
        ]
        names = dict.fromkeys(
            name for _, cells in rows for name, cell in cells.items() if cell != {}
        )
        custom = [name for name in names if any(name in view.get("values", {}) for view, _ in rows)]
        columns = [name for name in names if name not in custom][
            : max(3, 6 - len(custom))
        ] + custom[:4]
        values |= {
            "rows": rows,
            "columns": columns,
            "last": found[_PAGE - 1] if found[_PAGE:] else None,
        }
    except InvalidInput as error:
        values["problem"] = str(error)
    return "type.html", values | {
        "here": codec.name,
        "counts": counts,
        "graph": graph,
        "observed": lifecycle.open_ended,
        "diagram": diagram.lay_out(graph),
        "width": diagram.WIDTH,
        "fields": engine.fields.list(codec.cls),
    }


def runs(visit: Visit) -> Page:
    """The latest runs."""
    service = visit.engine.runs
    chosen = {name: visit.query.get(name) for name in ("type", "status", "outcome", "freshness")}
    skip = min(visit.number("skip") or 0, 100_000)
    found = service.list(**chosen, limit=skip + 101)[skip:]
    return "runs.html", {
        "here": "runs",
        "runs": [(run, service.freshness(run)) for run in found[:100]],
        "older": found[100:] and visit.link("runs", **chosen, skip=skip + 100),
    }


def run(visit: Visit) -> Page:
    """One run."""
    with visit.in_tenant():
        found = visit.engine.runs.get(visit.query.get("id", ""))
    return "run.html", {
        "here": "runs",
        "run": found,
        "freshness": visit.engine.runs.freshness(found),
    }


def whole_log(visit: Visit) -> Page:
    """The log, newest first."""
    type = visit.codec().name if "type" in visit.query else None
    lines, reached = visit.events(50, type)
    values = {
        "here": "log",
        "lines": lines,
        "reached": reached,
        "every": sorted(visit.scopes),
        "type": type,
    }
    return "log.html", values
