"""Records that have stayed in one state for long."""

from datetime import datetime, timedelta
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from erstwhile.console import states
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.errors import UnreadableEvent
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.parsing import parse_duration

USUAL_DURATION = "7d"
_PAGE_SIZE = 50
_FURTHEST = 2000
_LONGEST = timedelta(days=365 * 1000)


class Stuck(NamedTuple):
    """A record, and when it entered its state."""

    since: datetime
    type: str
    record: Aggregate


def stuck(visit: Visit) -> Page:
    """Those of every type, longest there first."""
    duration, rows = visit.query.get("for", USUAL_DURATION), visit.rows(_PAGE_SIZE)
    found, total = longest_stuck(visit, parse_duration(duration), min(rows.stop, _FURTHEST))
    values = {
        "here": "overview",
        "stuck": found[rows.start :][:_PAGE_SIZE],
        "total": total,
        "duration": duration,
        "now": visit.browser.now(),
        "next": rows[-1] if len(found) == rows.stop else None,
        "is_cut_off": len(found) == _FURTHEST < total,
    }
    return Page("stuck.html", values)


def longest_stuck(visit: Visit, duration: timedelta, limit: int) -> tuple[list[Stuck], int]:
    """The first so many, and how many there are in all."""
    found: list[Stuck] = []
    total = 0
    for type in visit.types():
        query = partial(_of_type, visit, type, min(duration, _LONGEST), limit)
        first, number = visit.remembered(("stuck", type, duration, limit), query)
        found += first
        total += number
    return sorted(found, key=attrgetter("since"))[:limit], total


def _of_type(visit: Visit, type: str, duration: timedelta, limit: int) -> tuple[list[Stuck], int]:
    cls = visit.registry.by_name[type].cls
    ended = states.final(visit, cls)
    unfinished = [state for state in states.counts(visit, cls) if state not in ended]
    if not cls.lifecycle.open_ended:  # Newer code may have states that this code lacks.
        unfinished = [state for state in unfinished if state in cls.lifecycle.states]
    if not (ended and unfinished):
        return [], 0  # With no end to reach, a record cannot be late.
    try:
        found = visit.engine.stuck(cls, duration, state=unfinished, limit=limit)
    except UnreadableEvent:
        return [], 0
    total = visit.flows.count_stuck(cls, unfinished, visit.browser.now() - duration)
    return [Stuck(since, type, record) for record, since in found], total
