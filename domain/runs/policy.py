"""When a run of some type is stale, and how that is shown."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.runs.run import Run

Display = Literal["fresh_active", "likely_stale", "reconciled_failed", "terminal_normal"]
State = Literal["fresh", "likely_stale", "terminal", "unknown"]
_LONGEST_PAUSE = timedelta(seconds=30)


@dataclass(frozen=True)
class Policy:
    """The rules for one type of run. `Runs.policy` describes them."""

    type: str
    covered: bool
    queued_stale_after: timedelta | None
    running_stale_after: timedelta | None
    expected_runtime: timedelta | None
    failure_bridge: bool
    reconcile: bool

    def __post_init__(self) -> None:
        for name in ("queued_stale_after", "running_stale_after", "expected_runtime"):
            span, needed = getattr(self, name), self.covered and name != "expected_runtime"
            if (needed or span is not None) and not (
                isinstance(span, timedelta) and span > timedelta(0)
            ):
                raise InvalidInput(f"{name} of {self.type!r} must be a positive timedelta")

    def problems(self, retry_after: timedelta | None, margin: timedelta) -> Iterator[str]:
        """What is unsound about it."""
        if not self.failure_bridge and not (self.covered and self.reconcile):
            yield f"{self.type}: with no reconciling and no failure bridge, a run may never end"
        if retry_after and self.expected_runtime and self.expected_runtime + margin > retry_after:
            yield (
                f"{self.type}: a runtime of {self.expected_runtime} is not {margin} under the "
                f"queue's retry interval of {retry_after}, so a job may be handed out twice"
            )


def pause(policy: Policy | None) -> timedelta:
    """How long after one recorded sign of life the next is worth an event."""
    threshold = policy and policy.running_stale_after
    return min(_LONGEST_PAUSE, threshold / 20) if threshold else _LONGEST_PAUSE


@dataclass(frozen=True)
class Freshness:
    """A verdict and its evidence: the run's `age` is counted from `since`."""

    state: State
    display: Display
    threshold: timedelta | None = None
    since: datetime | None = None
    age: timedelta | None = None


def display(run: Run, state: State) -> Display:
    """What operators see."""
    if state == "terminal":
        return "reconciled_failed" if run.forced and run.outcome == "failed" else "terminal_normal"
    return "likely_stale" if state == "likely_stale" else "fresh_active"


def freshness(run: Run, policy: Policy | None, now: datetime) -> Freshness:
    """How a run stands at `now`."""
    if run.status == "completed":
        return Freshness("terminal", display(run, "terminal"))
    age, threshold = now - (run.seen_at or now), None
    if policy and policy.covered:
        threshold = (
            policy.queued_stale_after if run.status == "queued" else policy.running_stale_after
        )
    state: State = (
        "unknown" if threshold is None else "likely_stale" if age >= threshold else "fresh"
    )
    return Freshness(state, display(run, state), threshold, run.seen_at, age)
