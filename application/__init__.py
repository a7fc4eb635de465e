"""An event-sourced domain engine: lifecycles, history and time travel."""

from erstwhile.aio.engine import AsyncEngine
from erstwhile.domain import snapshots
from erstwhile.domain.actors import SYSTEM, Agent
from erstwhile.domain.aggregate import Aggregate
from erstwhile.domain.cards.card import Card
from erstwhile.domain.cases import ActivityRecorded, Case
from erstwhile.domain.checks import Explanation
from erstwhile.domain.errors import (
    AccessDenied,
    ClaimTaken,
    Conflict,
    DefinitionError,
    EffectLoop,
    ErstwhileError,
    FieldInUse,
    GuardFailed,
    InvalidCard,
    InvalidInput,
    InvalidTransition,
    InvalidValue,
    InvitationRefused,
    KeyReused,
    LastHolder,
    LimitExceeded,
    NotFound,
    OutcomeUnknown,
    ProjectionBehind,
    ProjectionFailed,
    RebuildRequired,
    Refused,
    ScopeRequired,
    StoreBusy,
    StoreError,
    StoreUnavailable,
    TerminalState,
    UnknownEvent,
    UnreadableEvent,
    WrongStage,
)
from erstwhile.domain.events import Event, Record
from erstwhile.domain.filters import F, Filter
from erstwhile.domain.lifecycle import Lifecycle
from erstwhile.domain.retries import Retries
from erstwhile.domain.running import Transaction, current
from erstwhile.domain.runs.run import Run
from erstwhile.domain.transition import ANY, Transition
from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.objects import Attachment, Upload
from erstwhile.engine import Engine
from erstwhile.infrastructure.blobs import BlobStore
from erstwhile.projections.projection import Projection
from erstwhile.projections.time_in_state import TimeInState

__all__ = [
    "ANY",
    "SYSTEM",
    "AccessDenied",
    "ActivityRecorded",
    "Agent",
    "Aggregate",
    "AsyncEngine",
    "Attachment",
    "BlobStore",
    "Card",
    "Case",
    "ClaimTaken",
    "Conflict",
    "DefinitionError",
    "EffectLoop",
    "Engine",
    "ErstwhileError",
    "Event",
    "Explanation",
    "F",
    "FieldInUse",
    "FieldType",
    "Filter",
    "GuardFailed",
    "InvalidCard",
    "InvalidInput",
    "InvalidTransition",
    "InvalidValue",
    "InvitationRefused",
    "KeyReused",
    "LastHolder",
    "Lifecycle",
    "LimitExceeded",
    "NotFound",
    "OutcomeUnknown",
    "Projection",
    "ProjectionBehind",
    "ProjectionFailed",
    "RebuildRequired",
    "Record",
    "Refused",
    "Retries",
    "Run",
    "ScopeRequired",
    "StoreBusy",
    "StoreError",
    "StoreUnavailable",
    "TerminalState",
    "TimeInState",
    "Transaction",
    "Transition",
    "UnknownEvent",
    "UnreadableEvent",
    "Upload",
    "WrongStage",
    "current",
    "snapshots",
]
