"""The rules for a type of run: when it is stale, and what may end it."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta

from erstwhile.domain.errors import InvalidInput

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

    def stale_after(self, status: str) -> timedelta | None:
        """The age at which an active run is likely stale, or None if the type is not covered."""
        if not self.covered:
            return None
        return self.queued_stale_after if status == "queued" else self.running_stale_after

    def problems(self, retry_after: timedelta | None, margin: timedelta) -> Iterator[str]:
        """What is unsound about it."""
        if not self.failure_bridge and not (self.covered and self.reconcile):
            yield f"{self.type}: with no reconciling and no failure bridge, a run may never end"
        if retry_after and self.expected_runtime and self.expected_runtime + margin > retry_after:
            yield (
                f"{self.type}: a runtime of {self.expected_runtime} is not {margin} under the "
                f"queue's retry interval of {retry_after}, so a job may be handed out twice"
            )


def heartbeat_interval(policy: Policy | None) -> timedelta:
    """How long after one recorded sign of life the next is worth an event."""
    if policy is None or policy.running_stale_after is None:
        return _LONGEST_HEARTBEAT_INTERVAL
    return min(_LONGEST_HEARTBEAT_INTERVAL, policy.running_stale_after / _HEARTBEATS_BEFORE_STALE)
