"""Whether a run looks alive, and how that is shown."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from erstwhile.domain.runs.policy import Policy
from erstwhile.domain.runs.run import Run

Display = Literal["fresh_active", "likely_stale", "reconciled_failed", "terminal_normal"]
State = Literal["fresh", "likely_stale", "terminal", "unknown"]


@dataclass(frozen=True)
class Freshness:
    """A verdict and its evidence: the run's `age` is counted from `since`."""

    state: State
    display: Display
    threshold: timedelta | None = None
    since: datetime | None = None
    age: timedelta | None = None


def freshness_of(run: Run, policy: Policy | None, now: datetime) -> Freshness:
    """How a run stands at `now`."""
    if run.status == "completed":
        return Freshness(state="terminal", display=_display(run, "terminal"))
    age = now - (run.seen_at or now)
    threshold = policy.stale_after(run.status) if policy else None
    state: State
    if threshold is None:
        state = "unknown"
    elif age >= threshold:
        state = "likely_stale"
    else:
        state = "fresh"
    return Freshness(
        state=state, display=_display(run, state), threshold=threshold, since=run.seen_at, age=age
    )


def _display(run: Run, state: State) -> Display:
    """What operators see."""
    if state == "terminal":
        failed_by_force = run.forced and run.outcome == "failed"
        return "reconciled_failed" if failed_by_force else "terminal_normal"
    return "likely_stale" if state == "likely_stale" else "fresh_active"
