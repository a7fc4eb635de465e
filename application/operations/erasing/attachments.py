"""Deletes the attachments that only erased values had."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from erstwhile.core import Core
from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.values.catalogue import Catalogue
from erstwhile.domain.values.cells import index_key
from erstwhile.domain.values.values import INDEX, ValuesRecord
from erstwhile.infrastructure.store import rewriting
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.blobs import BlobStore, DatabaseBlobs
from erstwhile.infrastructure.store.rows import EventRow
from erstwhile.operations.erasing.edits import Edit
from erstwhile.projections.state.lookups import Lookups

# An attachment's first two atoms. In JSON, no user's text can hold these unescaped quotes.
_DIGEST = re.compile(r'[\[,]"digest\.t:([0-9a-f]{64})","size\.i:\d')
_TO_DELETE = "unused attachment "


def digests_in(events: Iterable[EventRow]) -> set[str]:
    """The attachments that some events of custom values name."""
    values = (event.data for event in events if event.type == ValuesRecord.__stored_name__)
    return {digest for data in values for digest in _DIGEST.findall(data)}


@dataclass
class Attachments:
    """Content is kept once for each tenant, however many records have it or had it."""

    _store: Store
    _core: Core
    _lookups: Lookups
    _blobs: BlobStore

    def unused(self, tenant: str, edits: Sequence[Edit], *, is_whole_tenant: bool) -> set[str]:
        """Once the edits are stored and folded in, those of theirs that nothing else has."""
        found = {digest for edit in edits for digest in digests_in(edit.before)}
        if found and not is_whole_tenant:
            slots = self._slots(tenant)
            found = {digest for digest in found if not self._is_used(tenant, slots, digest)}
        if found and not hasattr(self._blobs, "delete"):
            raise DefinitionError(
                f"{type(self._blobs).__name__} needs a method delete(tenant, digest), so that "
                "attachments can be erased"
            )
        return found

    def _slots(self, tenant: str) -> set[str]:
        records = [
            record
            for owner in {tenant, ""}
            for record in rewriting.not_erased(self._store, owner, [Catalogue.__stored_name__])
        ]
        return {
            definition.slot
            for catalogue in self._core.get_many(Catalogue, records).values()
            for definition in (*catalogue.ever_defined(), *catalogue.converting.values())
        }

    def _is_used(self, tenant: str, slots: set[str], digest: str) -> bool:
        codec = self._core.types[ValuesRecord]
        keys = (str(index_key(slot, f"digest.t:{digest}")) for slot in slots)
        return any(self._lookups.ever(codec, INDEX, key, [tenant]) for key in keys)

    def delete(self, tenant: str, digests: set[str], *, is_whole_tenant: bool) -> None:
        """Another store could not take it back, so for that it is noted, and left to `sweep`."""
        for digest in sorted(digests):
            if isinstance(self._blobs, DatabaseBlobs):
                self._blobs.delete(tenant, digest)
            else:
                self._store.set_setting(f"{_TO_DELETE}{digest} {tenant}", "")
        if is_whole_tenant:
            DatabaseBlobs(self._store).delete_all(tenant)

    def sweep(self) -> None:
        """After the commit, delete what is noted, unless a value has come to use it since."""
        store = self._store
        if isinstance(self._blobs, DatabaseBlobs) or store.in_transaction():
            return
        for note in store.settings(_TO_DELETE):
            digest, _, tenant = note.partition(" ")
            with store.locked():
                if not self._is_used(tenant, self._slots(tenant), digest):
                    self._blobs.delete(tenant, digest)  # type: ignore[attr-defined]
                store.set_setting(_TO_DELETE + note, None)
