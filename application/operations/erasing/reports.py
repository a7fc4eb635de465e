"""What callers learn of erasures."""

from dataclasses import dataclass, field
from datetime import datetime

from erstwhile.domain.erasure.erasures import ErasureRequest
from erstwhile.domain.model.actors import ActorKind


@dataclass(frozen=True)
class ErasureReport:
    """What an erasure changed, or in a dry run would change.

    If a person is erased in a tenant, `in_shared_records` says that records of no tenant know them.
    Outside any scope no tenant is left that knows them, so `elsewhere` is empty.
    If it `needs_compacting`, the database's files may still hold bytes of what was erased.
    """

    positions: list[int] = field(default_factory=list)
    records: int = 0
    attachments: int = 0
    pseudonym: str | None = None
    elsewhere: list[str] = field(default_factory=list)
    in_shared_records: bool = False
    needs_compacting: bool = False


class PastErasure(ErasureRequest, frozen=True, defer_build=True):
    """A request, with who made it and when, where it stands in the log, and how far it has come."""

    actor: str | None
    at: datetime
    position: int
    events: int
    finished: bool
    actor_kind: ActorKind = None
