"""Attachments' content, which lives outside the log."""

from typing import Protocol

from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.schema import BLOBS


class BlobStore(Protocol):
    """Content by tenant ("" for none) and SHA-256. Putting the same content twice is harmless.

    To erase attachments, it also needs a method `delete(tenant, digest)`.
    """

    def put(self, tenant: str, digest: str, content: bytes) -> None:
        """Store content durably."""

    def get(self, tenant: str, digest: str) -> bytes | None:
        """Stored content, or None."""


class DatabaseBlobs:
    """In the store's own database."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def put(self, tenant: str, digest: str, content: bytes) -> None:
        self._db.write(
            f"INSERT INTO {BLOBS} VALUES (:tenant, :digest, :content) ON CONFLICT DO NOTHING",
            {"tenant": tenant, "digest": digest, "content": content},
        )

    def get(self, tenant: str, digest: str) -> bytes | None:
        sql = f"SELECT content FROM {BLOBS} WHERE tenant = :tenant AND digest = :digest"
        content = self._db.value(sql, {"tenant": tenant, "digest": digest})
        return None if content is None else bytes(content)

    def delete(self, tenant: str, digest: str) -> None:
        """Remove content, if it is there."""
        self._db.delete(BLOBS, [(tenant, digest)])

    def delete_all(self, tenant: str) -> None:
        """Remove all of a tenant's."""
        self._db.write(f"DELETE FROM {BLOBS} WHERE tenant = :tenant", {"tenant": tenant})
