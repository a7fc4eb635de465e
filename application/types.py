"""The types that calls hand out, for annotations. The others are in `erstwhile` itself."""

from erstwhile.aio.handles import (
    AsyncProjected,
    AsyncRecords,
    AsyncSubscription,
    AsyncTransaction,
    AsyncWorker,
)
from erstwhile.aio.services import (
    AsyncCards,
    AsyncFields,
    AsyncMemberships,
    AsyncOutbox,
    AsyncRuns,
    AsyncTeam,
    AsyncValues,
    AsyncWebhooks,
    AsyncWork,
)
from erstwhile.cards.act import Act
from erstwhile.cards.cards import Cards
from erstwhile.cards.history import PastAct, PastAction
from erstwhile.domain.cards.action import Draft
from erstwhile.domain.erasure.erasures import ErasureRequest, KnownMark, Trace
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.aggregate import Change
from erstwhile.domain.model.checks import GuardResult
from erstwhile.domain.model.identity import Actor, Id, System
from erstwhile.domain.model.snapshots import Snapshot, Snapshots
from erstwhile.domain.runs.freshness import Freshness
from erstwhile.domain.runs.run import Failure, Forced, Limits
from erstwhile.domain.sealing.proofs import Proof, ProvenEvent
from erstwhile.domain.values.field import Field
from erstwhile.domain.webhooks import Webhook
from erstwhile.infrastructure.store.watching import Subscription
from erstwhile.memberships.invitations import Issued
from erstwhile.memberships.listing import Grant
from erstwhile.memberships.memberships import Memberships
from erstwhile.memberships.team import Team
from erstwhile.operations.backups import Restored
from erstwhile.operations.checking import Check
from erstwhile.operations.erasing.edits import ErasureReport, PastErasure
from erstwhile.operations.status import GenerationStatus, OutboxStatus, Runaway, Status, Untaken
from erstwhile.projections.read_models.running import ProjectionStatus
from erstwhile.projections.read_models.skips import Skipped
from erstwhile.projections.read_models.time_in_state import Stay
from erstwhile.projections.rebuild.verify import Difference
from erstwhile.projections.state.lookups import DuplicateClaim
from erstwhile.reading.projected import Item, Projected
from erstwhile.runs.reconciler import Reconciled
from erstwhile.runs.runs import Runs
from erstwhile.runs.work import Work
from erstwhile.values.fields import FieldChange, Fields, Imported
from erstwhile.values.history import ValueChange
from erstwhile.values.stored_values import Written
from erstwhile.values.unfinished import Misfit
from erstwhile.values.values import Values
from erstwhile.webhooks.webhooks import Attempt, Signing, Webhooks
from erstwhile.worker.dead_letters import DeadLetter, Outbox
from erstwhile.worker.jobs import JobFailure
from erstwhile.worker.worker import WorkerThread

__all__ = [
    "Act",
    "Actor",
    "AsyncCards",
    "AsyncFields",
    "AsyncMemberships",
    "AsyncOutbox",
    "AsyncProjected",
    "AsyncRecords",
    "AsyncRuns",
    "AsyncSubscription",
    "AsyncTeam",
    "AsyncTransaction",
    "AsyncValues",
    "AsyncWebhooks",
    "AsyncWork",
    "AsyncWorker",
    "Attempt",
    "Cards",
    "Change",
    "Check",
    "DeadLetter",
    "Difference",
    "Draft",
    "DuplicateClaim",
    "ErasureReport",
    "ErasureRequest",
    "Failure",
    "Field",
    "FieldChange",
    "Fields",
    "Forced",
    "Freshness",
    "GenerationStatus",
    "Grant",
    "GuardResult",
    "Id",
    "Imported",
    "Invitation",
    "Issued",
    "Item",
    "JobFailure",
    "KnownMark",
    "Limits",
    "Membership",
    "Memberships",
    "Misfit",
    "Outbox",
    "OutboxStatus",
    "PastAct",
    "PastAction",
    "PastErasure",
    "Projected",
    "ProjectionStatus",
    "Proof",
    "ProvenEvent",
    "Reconciled",
    "Restored",
    "Runaway",
    "Runs",
    "Signing",
    "Skipped",
    "Snapshot",
    "Snapshots",
    "Status",
    "Stay",
    "Subscription",
    "System",
    "Target",
    "Team",
    "Trace",
    "Untaken",
    "ValueChange",
    "Values",
    "Webhook",
    "Webhooks",
    "Work",
    "WorkerThread",
    "Written",
]
