"""The rules for a type of run, whether a run looks alive, and how that is shown."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.runs.run import Limits, Run

Display = Literal["fresh_active", "likely_stale", "reconciled_failed", "terminal_normal"]
State = Literal["fresh", "likely_stale", "terminal", "unknown"]

_LONGEST_HEARTBEAT_INTERVAL = timedelta(seconds=30)
_HEARTBEATS_BEFORE_STALE = 20


@dataclass(frozen=True, kw_only=True)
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
        self._check_span("queued_stale_after", required=self.covered)
        self._check_span("running_stale_after", required=self.covered)
        self._check_span("expected_runtime", required=False)

    def _check_span(self, name: str, *, required: bool) -> None:
        span = getattr(self, name)
        if span is None and not required:
            return
        if not isinstance(span, timedelta) or span <= timedelta(0):
            raise InvalidInput(f"{name} of {self.type!r} must be a positive timedelta")

    def limits(self) -> Limits:
        """What a run of this type stores when it is queued."""
        if not self.covered:
            return Limits(queued=None, running=None, reconcile=False)
        queued, running = self.queued_stale_after, self.running_stale_after
        return Limits(queued=queued, running=running, reconcile=self.reconcile)

    def problems(self, retry_after: timedelta | None, margin: timedelta) -> Iterator[str]:
        """What is unsound about it."""
        if not self.failure_bridge and not (self.covered and self.reconcile):
            yield f"{self.type}: with no reconciling and no failure bridge, a run may never end"
        if retry_after and self.expected_runtime and self.expected_runtime + margin > retry_after:
            yield (
                f"{self.type}: a runtime of {self.expected_runtime} is not {margin} under the "
                f"queue's retry interval of {retry_after}, so a job may be handed out twice"
            )


def heartbeat_interval(limits: Limits) -> timedelta:
    """How long after one recorded sign of life the next is worth an event."""
    if limits.running is None:
        return _LONGEST_HEARTBEAT_INTERVAL
    return min(_LONGEST_HEARTBEAT_INTERVAL, limits.running / _HEARTBEATS_BEFORE_STALE)


@dataclass(frozen=True)
class Freshness:
    """A verdict and its evidence: the run's `age` is counted from `since`."""

    state: State
    display: Display
    threshold: timedelta | None = None
    since: datetime | None = None
    age: timedelta | None = None


def freshness_of(run: Run, limits: Limits, now: datetime) -> Freshness:
    """How a run stands at `now`."""
    if run.status == "completed":
        return Freshness(state="terminal", display=_display(run, "terminal"))
    age = now - (run.seen_at or now)
    threshold = limits.of(run.status)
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
