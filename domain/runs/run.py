"""A run. Its state is its status."""

from datetime import datetime, timedelta
from typing import Any, Literal

from pydantic import BaseModel, Field

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event, Stamp
from erstwhile.domain.model.identity import ActorKind, checked, kind_of
from erstwhile.domain.model.lifecycle import ANY, Lifecycle, Transition

Outcome = Literal["succeeded", "partially_succeeded", "blocked", "failed", "cancelled"]
Kind = Literal["stale_queued", "stale_running", "queue_failure_bridge", "adapter_sync"]
Source = Literal["failed_callback", "scheduled_reconciler", "adapter_reconciler"]
Counts = dict[str, int | float]

REASONS = {
    "run.stale_queued": "No worker picked this run up in time.",
    "run.stale_running": "The worker stopped reporting, and has probably died.",
    "run.infrastructure_timeout_or_abandonment": "The queue timed this job out or abandoned it.",
    "run.queue_failure_bridge": "The queue reported that this job failed.",
    "run.adapter_out_of_sync": "The work had ended elsewhere, and this run was brought into line.",
}


def checked_type(type: str) -> str:
    """A valid name for a type of run."""
    return checked("a type", type, 255)


class Failure(BaseModel):
    """Something that went wrong in a run."""

    code: str
    message: str


class Forced(BaseModel):
    """How a run came to be ended by something other than its worker."""

    at: datetime
    kind: Kind
    source: Source
    reason_code: str
    evidence: dict[str, Any]


class Limits(BaseModel, frozen=True):
    """How long a run may be silent, or None for ever, and whether it is then to be ended."""

    queued: timedelta | None = timedelta(hours=24)
    running: timedelta | None = timedelta(hours=24)
    reconcile: bool = True

    def of(self, status: str) -> timedelta | None:
        """The age at which an active run is likely stale."""
        return self.queued if status == "queued" else self.running


class Queued(Event):
    """A run was asked for. `key` stands for its type and identity. Format 2 stored no `limits`."""

    type: str
    identity: dict[str, Any]
    key: str
    initiator: str | None
    context: dict[str, Any]
    at: datetime
    limits: Limits | None = None


class Started(Event):
    """A worker took it up."""

    at: datetime


class Progressed(Event):
    """A sign of life."""

    at: datetime
    counts: Counts


class Completed(Event):
    """It ended."""

    at: datetime
    outcome: Outcome
    counts: Counts
    failures: list[Failure]
    forced: Forced | None


class Run(Aggregate, name="erstwhile.run", scoped="optional"):
    """`seen_at` is its last sign of life, or while it is queued, its creation."""

    type: str = ""
    identity: dict[str, Any] = Field(default_factory=dict)
    key: str = Field("", repr=False)
    initiator: str | None = None
    initiator_kind: ActorKind = None
    context: dict[str, Any] = Field(default_factory=dict)
    outcome: Outcome | Literal["pending"] = "pending"
    counts: Counts = Field(default_factory=dict)
    failures: list[Failure] = Field(default_factory=list)
    forced: Forced | None = None
    queued_at: datetime | None = None
    started_at: datetime | None = None
    seen_at: datetime | None = None
    completed_at: datetime | None = None
    limits: Limits | None = None

    lifecycle = Lifecycle(
        Transition(Queued, to="queued"),
        Transition(Started, source="queued", to="running"),
        Transition(Progressed, source="running"),
        Transition(Completed, source=ANY, to="completed"),
        terminal=["completed"],
        claims={"identity": lambda run: run.key if run.outcome == "pending" else None},
        indexes={
            "active": lambda run: run.type if run.outcome == "pending" else None,
            "outcome": lambda run: "pending" if run.outcome == "pending" else None,
        },
    )

    @property
    def status(self) -> str:
        """queued, running or completed."""
        return self.state

    @property
    def reason_code(self) -> str | None:
        """Why it was ended by force, if it was."""
        return self.forced.reason_code if self.forced else None

    @property
    def reason(self) -> str | None:
        """The same, for an operator."""
        return REASONS[self.forced.reason_code] if self.forced else None

    def apply(self, event: Event, stamp: Stamp) -> None:
        match event:
            case Queued():
                self.type = event.type
                self.identity = event.identity
                self.key = event.key
                self.initiator = event.initiator
                self.initiator_kind = kind_of(stamp.actor)
                self.context = event.context
                self.limits = event.limits
                self.queued_at = event.at
                self.seen_at = event.at
            case Started():
                self.started_at = event.at
                self.seen_at = event.at
            case Progressed():
                self.seen_at = event.at
                self.counts = self.counts | event.counts
            case Completed():
                self.completed_at = event.at
                self.outcome = event.outcome
                self.forced = event.forced
                self.counts = self.counts | event.counts
                self.failures = event.failures
