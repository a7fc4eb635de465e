"""What webhooks keep outside the log: their secrets, and a record of attempts."""

from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import AttemptRow, SecretRow, named
from erstwhile.infrastructure.store.schema import ATTEMPTS, SECRETS

_KEPT = 30 * 86_400_000_000


def secret(db: Database, webhook: str) -> str | None:
    """A webhook's secret."""
    sql = f"SELECT secret FROM {SECRETS} WHERE webhook = :id"
    found: str | None = db.value(sql, {"id": webhook})
    return found


def set_secret(db: Database, webhook: str, secret: str | None) -> None:
    """Set a webhook's secret, or with None remove it."""
    if secret is None:
        db.delete(SECRETS, [(webhook,)])
    else:
        db.upsert(SECRETS, [SecretRow(webhook, secret)])


def note_attempt(db: Database, attempt: AttemptRow) -> None:
    """Record an attempt, and forget that webhook's from over thirty days before."""
    db.upsert(ATTEMPTS, [attempt])
    old = {"id": attempt.webhook, "before": attempt.at - _KEPT}
    db.write(f"DELETE FROM {ATTEMPTS} WHERE webhook = :id AND at < :before", old)


def attempts(db: Database, webhook: str, limit: int) -> list[AttemptRow]:
    """A webhook's attempts, newest first."""
    rows = db.read(
        f"SELECT {ATTEMPTS.names} FROM {ATTEMPTS} WHERE webhook = :id "
        "ORDER BY at DESC, position DESC, attempt DESC LIMIT :limit",
        {"id": webhook, "limit": limit},
    )
    return named(AttemptRow, rows)
