"""The page of the whole log."""

from erstwhile.console.event_lines import latest_events
from erstwhile.console.visit import Page, Visit

_PAGE_SIZE = 50


def log(visit: Visit) -> Page:
    """The log, newest first."""
    type = visit.codec().name if "type" in visit.query else None
    lines, reached = latest_events(visit, limit=_PAGE_SIZE, type=type)
    values = {
        "here": "log",
        "lines": lines,
        "reached": reached,
        "all_types": sorted(visit.scopes),
        "type": type,
    }
    return Page("log.html", values)
