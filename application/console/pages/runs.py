"""The pages of operation runs."""

from erstwhile.console.visit import Page, Visit

_PAGE_SIZE = 100
_MAX_SKIP = 100_000


def runs(visit: Visit) -> Page:
    """The latest runs."""
    service = visit.engine.runs
    filters = {name: visit.query.get(name) for name in ("type", "status", "outcome", "freshness")}
    start = min(visit.number("skip") or 0, _MAX_SKIP)
    end = start + _PAGE_SIZE
    found = service.list(**filters, limit=end + 1)
    listed = [(run, service.freshness(run)) for run in found[start:end]]
    older = visit.link("runs", **filters, skip=end) if len(found) > end else None
    return Page("runs.html", {"here": "runs", "runs": listed, "older": older})


def run(visit: Visit) -> Page:
    """One run."""
    service = visit.engine.runs
    with visit.in_tenant():
        found = service.get(visit.query.get("id", ""))
    return Page("run.html", {"here": "runs", "run": found, "freshness": service.freshness(found)})
