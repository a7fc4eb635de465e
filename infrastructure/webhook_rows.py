"""What webhooks keep outside the log: their secrets, and a record of attempts."""

from erstwhile.infrastructure.batch import Row
from erstwhile.infrastructure.database import Database
from erstwhile.infrastructure.schema import ATTEMPTS, SECRETS

_KEPT = 30 * 86_400_000_000


def secret(db: Database, webhook: str) -> str | None:
    """A webhook's secret."""
    rows = db.read(f"SELECT secret FROM {SECRETS} WHERE webhook = :id", {"id": webhook})
    return rows[0][0] if rows else None


def set_secret(db: Database, webhook: str, secret: str | None) -> None:
    """Set a webhook's secret, or with None remove it."""
    if secret is None:
        db.delete(SECRETS, [(webhook,)])
    else:
        db.upsert(SECRETS, [(webhook, secret)])


def note_attempt(db: Database, attempt: Row) -> None:
    """Record an attempt, and forget that webhook's from over thirty days before."""
    db.upsert(ATTEMPTS, [attempt])
    old = {"id": attempt[0], "before": attempt[1] - _KEPT}
    db.write(f"DELETE FROM {ATTEMPTS} WHERE webhook = :id AND at < :before", old)


def attempts(db: Database, webhook: str, limit: int) -> list[Row]:
    """A webhook's attempts, newest first."""
    return db.read(
        f"SELECT at, position, attempt, status, error FROM {ATTEMPTS} WHERE webhook = :id "
        "ORDER BY at DESC, position DESC, attempt DESC LIMIT :limit",
        {"id": webhook, "limit": limit},
    )
