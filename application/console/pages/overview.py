"""The first page."""

from datetime import datetime, timedelta
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from erstwhile.console import states
from erstwhile.console.event_lines import latest_events
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.errors import InvalidInput, UnreadableEvent
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.parsing import parse_duration
from erstwhile.worker.dead_letters import DeadLetter

_MAX_STUCK = 8


class _Summary(NamedTuple):
    name: str
    counts: dict[str, int]
    colours: dict[str, str]


class _Stuck(NamedTuple):
    since: datetime
    type: str
    record: Aggregate


def overview(visit: Visit) -> Page:
    """Records by state, the latest events, and what needs attention."""
    stuck_for = visit.query.get("stuck", "7d")
    duration = None
    problem = None
    try:
        duration = parse_duration(stuck_for)
    except InvalidInput as error:
        problem = str(error)
    summaries = [_summary(visit, name) for name in visit.types()]
    stuck = []
    if duration is not None:
        for summary in summaries:
            stuck += _stuck(visit, summary, duration)
    stuck.sort(key=attrgetter("since"))
    lines, _ = latest_events(visit, limit=10)
    values = {
        "here": "overview",
        "summaries": summaries,
        "lines": lines,
        "stuck": stuck[:_MAX_STUCK],
        "stuck_for": stuck_for,
        "now": visit.browser.now(),
        "letters": _dead_letters(visit),
        # Lag is counted over every tenant.
        "projections": visit.browser.projections() if visit.scope.everything else None,
        "problem": problem,
    }
    return Page("overview.html", values)


def _summary(visit: Visit, type: str) -> _Summary:
    counts = states.counts(visit, type)
    own_colours = states.colours(visit, type)
    colours = {state: own_colours.get(state, states.OTHER_STATES_COLOUR) for state in counts}
    return _Summary(type, counts, colours)


def _stuck(visit: Visit, summary: _Summary, duration: timedelta) -> list[_Stuck]:
    cls = visit.registry.by_name[summary.name].cls
    in_states = None
    if not visit.engine._finder.final_states(cls):
        # Without a terminal state a record has no end to reach, so it cannot be late.
        if summary.name != "case":
            return []
        # Until their final states are named, the commonest state of cases stands in for them.
        if summary.counts:
            _commonest, *in_states = summary.counts
    query = partial(visit.engine.stuck, cls, duration, state=in_states, limit=_MAX_STUCK)
    try:
        found = visit.cache.get(("stuck", summary.name, duration, visit.scope), query)
    except UnreadableEvent:
        return []
    return [_Stuck(since, summary.name, record) for record, since in found]


def _dead_letters(visit: Visit) -> list[DeadLetter]:
    letters = visit.engine.outbox.dead_letters()
    if visit.scope.tenant or visit.scope.everything:
        return letters
    return [letter for letter in letters if letter.tenant is None]
