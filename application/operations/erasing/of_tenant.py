"""The erasure of everything that a tenant has."""

from collections.abc import Collection
from dataclasses import dataclass

from erstwhile.domain.erasure.erasures import ERASURE
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.webhooks import Webhook
from erstwhile.infrastructure.store import log, rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.rows import EventRow, Key
from erstwhile.operations.erasing.edits import Edit, tombstones

# So that nobody has a role, and nothing is sent, while the rest is under way.
_FIRST = (Membership.__stored_name__, Webhook.__stored_name__)


@dataclass
class OfTenant:
    """It needs none of the application's types. Only the tenant's erasures stay."""

    _store: Store
    _tenant: str

    def records(self, tenants: Collection[str], done: Collection[Key]) -> list[Key]:
        """Those that are not yet tombstones."""
        types = sorted(set(log.types(self._store)) - {ERASURE}, key=lambda t: (t not in _FIRST, t))
        return rewriting.not_erased(self._store, self._tenant, types)

    def edit(self, events: list[EventRow]) -> Edit:
        """Every record goes whole."""
        return Edit(events, tombstones(events))

    def scrubbed(self, event: EventRow) -> EventRow:
        """The erasure's own events stay as they are."""
        return event
