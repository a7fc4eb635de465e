"""An event-sourced domain engine: lifecycles, history and time travel."""

from erstwhile.aio.engine import AsyncEngine
from erstwhile.domain.cards.card import Card
from erstwhile.domain.cases import ActivityRecorded, Case
from erstwhile.domain.erasure.erasures import Erased, Erasure, Tombstone
from erstwhile.domain.erasure.personal import Personal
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
    LogRewound,
    NotFound,
    OutcomeUnknown,
    ProjectionBehind,
    ProjectionFailed,
    RebuildRequired,
    RecordErased,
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
from erstwhile.domain.model import snapshots
from erstwhile.domain.model.actors import SYSTEM, Agent
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import Explanation
from erstwhile.domain.model.events import Event, Record, Stamp
from erstwhile.domain.model.filters import F, Filter
from erstwhile.domain.model.lifecycle import Lifecycle
from erstwhile.domain.model.retries import Retries
from erstwhile.domain.model.running import Transaction, current
from erstwhile.domain.model.transition import ANY, Transition
from erstwhile.domain.runs.run import Run
from erstwhile.domain.sealing.proofs import check_proof
from erstwhile.domain.values.field_type import FieldType
from erstwhile.domain.values.types.files import Attachment, Upload
from erstwhile.engine import Engine
from erstwhile.infrastructure.store.blobs import BlobStore
from erstwhile.presenting.sending import to_json_data
from erstwhile.projections.read_models.projection import Projection
from erstwhile.projections.read_models.time_in_state import TimeInState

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
    "Erased",
    "Erasure",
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
    "LogRewound",
    "NotFound",
    "OutcomeUnknown",
    "Personal",
    "Projection",
    "ProjectionBehind",
    "ProjectionFailed",
    "RebuildRequired",
    "Record",
    "RecordErased",
    "Refused",
    "Retries",
    "Run",
    "ScopeRequired",
    "Stamp",
    "StoreBusy",
    "StoreError",
    "StoreUnavailable",
    "TerminalState",
    "TimeInState",
    "Tombstone",
    "Transaction",
    "Transition",
    "UnknownEvent",
    "UnreadableEvent",
    "Upload",
    "WrongStage",
    "check_proof",
    "current",
    "snapshots",
    "to_json_data",
]
