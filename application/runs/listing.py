"""Lists runs."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import get_args

from erstwhile.core import Core
from erstwhile.domain.errors import unknown
from erstwhile.domain.model.text import count
from erstwhile.domain.runs.freshness import Display, Freshness, State
from erstwhile.domain.runs.run import Outcome, Run

_PAGE = 200
_OUTCOMES = {"pending", *get_args(Outcome)}
_FRESHNESS = {*get_args(State), *get_args(Display)}
_FRESHNESS_OF_ACTIVE_RUNS = {"fresh", "fresh_active", "likely_stale", "unknown"}


def list_runs(
    core: Core,
    freshness_of: Callable[[Run], Freshness],
    *,
    type: str | None,
    status: str | None,
    outcome: str | None,
    freshness: str | None,
    limit: int | None,
) -> list[Run]:
    """As `Runs.list`."""
    if outcome is not None and outcome not in _OUTCOMES:
        raise unknown("outcome", outcome, _OUTCOMES)
    if freshness is not None and freshness not in _FRESHNESS:
        raise unknown("freshness", freshness, _FRESHNESS)
    if limit is not None:
        limit = count("limit", limit)

    statuses: str | list[str] | None = None
    if status:
        statuses = status
    elif outcome == "pending" or freshness in _FRESHNESS_OF_ACTIVE_RUNS:
        statuses = ["queued", "running"]  # No completed run can match, so none is read.

    def matches(run: Run) -> bool:
        verdict = freshness_of(run)
        if type is not None and type != run.type:
            return False
        if outcome is not None and outcome != run.outcome:
            return False
        return freshness is None or freshness in (verdict.state, verdict.display)

    matching = filter(matches, _newest_first(core, statuses))
    return list(islice(matching, limit))


def _newest_first(core: Core, statuses: str | list[str] | None) -> Iterator[Run]:
    last_id = None
    while page := core.find(Run, state=statuses, after=last_id, limit=_PAGE, order_by="-id"):
        yield from page
        last_id = page[-1].id
