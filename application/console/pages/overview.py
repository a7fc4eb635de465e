"""The first page."""

from typing import NamedTuple

from erstwhile.console import states
from erstwhile.console.event_lines import latest_events
from erstwhile.console.pages.stuck import USUAL_DURATION, longest_stuck
from erstwhile.console.visit import Page, Visit
from erstwhile.domain.errors import InvalidInput
from erstwhile.parsing import parse_duration
from erstwhile.worker.dead_letters import DeadLetter

_MAX_STUCK = 8
_MAX_STATES = 10


class _Summary(NamedTuple):
    name: str
    counts: dict[str, int]
    colours: dict[str, str]
    ended: frozenset[str]


def overview(visit: Visit) -> Page:
    """Records by state, the latest events, and what needs attention."""
    stuck_for = visit.query.get("stuck", USUAL_DURATION)
    duration = None
    problem = None
    try:
        duration = parse_duration(stuck_for)
    except InvalidInput as error:
        problem = str(error)
    summaries = [_summary(visit, name) for name in visit.types()]
    stuck, total = ([], 0) if duration is None else longest_stuck(visit, duration, _MAX_STUCK)
    lines, _ = latest_events(visit, limit=10)
    values = {
        "here": "overview",
        "summaries": summaries,
        "lines": lines,
        "stuck": stuck,
        "total_stuck": total,
        "stuck_for": stuck_for,
        "now": visit.browser.now(),
        "letters": _dead_letters(visit),
        # Lag is counted over every tenant.
        "projections": visit.browser.projections() if visit.scope.everything else None,
        "problem": problem,
    }
    return Page("overview.html", values)


def _summary(visit: Visit, type: str) -> _Summary:
    cls = visit.registry.by_name[type].cls
    counts, colours = states.counts(visit, cls), states.colours(visit, cls)
    # A state that is empty now may still fill much of the chart.
    shown = dict.fromkeys([*list(counts)[:_MAX_STATES], *colours], 0)
    colours = dict.fromkeys(shown, states.OTHER_STATES_COLOUR) | colours
    return _Summary(type, counts, colours, states.final(visit, cls))


def _dead_letters(visit: Visit) -> list[DeadLetter]:
    letters = visit.engine.outbox.dead_letters()
    if visit.scope.tenant or visit.scope.everything:
        return letters
    return [letter for letter in letters if letter.tenant is None]
