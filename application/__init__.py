"""An event-sourced domain engine: lifecycles, history and time travel."""

from importlib import import_module
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from erstwhile.aio.engine import AsyncEngine
    from erstwhile.domain.cards.card import Card
    from erstwhile.domain.cases import ActivityRecorded, Case
    from erstwhile.domain.erasure.erasures import Erased, Erasure, Tombstone
    from erstwhile.domain.erasure.personal import Personal
    from erstwhile.domain.model import snapshots
    from erstwhile.domain.model.aggregate import Adopted, Aggregate
    from erstwhile.domain.model.checks import Explanation
    from erstwhile.domain.model.events import Event, Record, Stamp
    from erstwhile.domain.model.filters import F, Filter
    from erstwhile.domain.model.identity import SYSTEM, Agent
    from erstwhile.domain.model.lifecycle import ANY, Lifecycle, Transition
    from erstwhile.domain.model.retries import Retries
    from erstwhile.domain.model.running import Transaction, current
    from erstwhile.domain.runs.run import Run
    from erstwhile.domain.sealing.proofs import check_proof
    from erstwhile.domain.values.field_type import FieldType
    from erstwhile.domain.values.types.structured import Attachment, Upload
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
    "Adopted",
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

# Each is imported when it is first used, so a module that only declares types loads no engine.
_HOMES = {
    "ANY": "domain.model.lifecycle",
    "ActivityRecorded": "domain.cases",
    "Adopted": "domain.model.aggregate",
    "Agent": "domain.model.identity",
    "Aggregate": "domain.model.aggregate",
    "AsyncEngine": "aio.engine",
    "Attachment": "domain.values.types.structured",
    "BlobStore": "infrastructure.store.blobs",
    "Card": "domain.cards.card",
    "Case": "domain.cases",
    "Engine": "engine",
    "Erased": "domain.erasure.erasures",
    "Erasure": "domain.erasure.erasures",
    "Event": "domain.model.events",
    "Explanation": "domain.model.checks",
    "F": "domain.model.filters",
    "FieldType": "domain.values.field_type",
    "Filter": "domain.model.filters",
    "Lifecycle": "domain.model.lifecycle",
    "Personal": "domain.erasure.personal",
    "Projection": "projections.read_models.projection",
    "Record": "domain.model.events",
    "Retries": "domain.model.retries",
    "Run": "domain.runs.run",
    "SYSTEM": "domain.model.identity",
    "Stamp": "domain.model.events",
    "TimeInState": "projections.read_models.time_in_state",
    "Tombstone": "domain.erasure.erasures",
    "Transaction": "domain.model.running",
    "Transition": "domain.model.lifecycle",
    "Upload": "domain.values.types.structured",
    "check_proof": "domain.sealing.proofs",
    "current": "domain.model.running",
    "to_json_data": "presenting.sending",
}

if not TYPE_CHECKING:  # A type checker would take it to mean that every name exists.

    def __getattr__(name: str) -> object:
        if name == "snapshots":
            found = import_module("erstwhile.domain.model.snapshots")
        elif name in _HOMES:
            found = getattr(import_module(f"erstwhile.{_HOMES[name]}"), name)
        else:
            raise AttributeError(f"module 'erstwhile' has no attribute {name!r}")
        globals()[name] = found
        return found

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
