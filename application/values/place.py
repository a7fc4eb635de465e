"""What a field type may look up while it admits a value: other records, and attachments."""

from functools import partial

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.core.deleted import deleted_among
from erstwhile.domain.errors import NotFound, ScopeRequired
from erstwhile.domain.model.scope import Scope
from erstwhile.infrastructure.store.blobs import BlobStore, DatabaseBlobs


class RecordPlace:
    """The domain's `Place`, for one write to one record."""

    def __init__(self, core: Core, blobs: BlobStore, scope: Scope) -> None:
        self._core = core
        self._blobs = blobs
        self._kept: dict[str, bytes] = {}
        self.scope = scope
        self.held: list[str] | None = None

    def exists(self, type: str, id: str, scope: Scope) -> bool:
        cls = self._core.types.named(type).cls
        caller = self._core.ambient.scope()
        try:
            with self._core.ambient.using(scope=scope):
                [found] = self._core.scopes_of(cls, [id]).values()
        except (NotFound, ScopeRequired):
            return False
        if deleted_among(self._core, [Key(cls.__stored_name__, found.tenant, id)]):
            return False
        if found.tenant and caller.tenant:
            return caller.reaches(found.tenant, found.workspace)
        return True

    def blob(self, digest: str) -> bytes | None:
        unit = self._core.ambient.unit()
        if unit:
            uncommitted = unit.blobs.get((self.scope.tenant, digest))
            if uncommitted is not None:
                return uncommitted
        return self._blobs.get(self.scope.tenant, digest)

    def keep(self, digest: str, content: bytes) -> None:
        self._kept[digest] = content

    def store_kept(self, unit: OpenTransaction) -> None:
        """Store the content that was kept, now that the write has been accepted."""
        for digest, content in self._kept.items():
            unit.blobs[self.scope.tenant, digest] = content
            put = partial(self._blobs.put, self.scope.tenant, digest, content)
            if isinstance(self._blobs, DatabaseBlobs):
                unit.with_commit(put)
            else:
                # Another store cannot join the commit. Content that nothing refers to is harmless.
                put()
