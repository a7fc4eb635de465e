"""What webhooks keep outside the log: their secrets, and a record of attempts."""

from typing import NamedTuple

import orjson

from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.rows import AttemptRow, SecretRow, named
from erstwhile.infrastructure.store.schema import ATTEMPTS, SECRETS

_FORMER_KEPT = 5
_KEPT = 30 * 86_400_000_000


class Secrets(NamedTuple):
    """What a send needs to know: what to sign with, newest first, and when it may be made."""

    in_force: list[str]
    paused_until: int


def _row(db: Database, webhook: str) -> SecretRow | None:
    sql = f"SELECT {SECRETS.names} FROM {SECRETS} WHERE webhook = :id"
    return next(iter(named(SecretRow, db.read(sql, {"id": webhook}))), None)


def secrets(db: Database, webhook: str, now: int) -> Secrets:
    """A webhook's, which it may lack after a restore."""
    if (row := _row(db, webhook)) is None:
        return Secrets([], 0)
    former = [secret for secret, until in orjson.loads(row.former) if until > now]
    return Secrets([row.secret, *former], row.paused_until)


def rotate(db: Database, webhook: str, secret: str, now: int, overlap: int) -> None:
    """Give a webhook a new secret. None of its earlier ones signs for longer than `overlap`."""
    with db.locked(f"secret of {webhook}"):
        row, end = _row(db, webhook), now + overlap
        former = [(row.secret, end), *orjson.loads(row.former)] if row else []
        kept = [(each, min(until, end)) for each, until in former if min(until, end) > now]
        paused_until = row.paused_until if row else 0
        db.upsert(SECRETS, [SecretRow(webhook, secret, packed(kept[:_FORMER_KEPT]), paused_until)])


def pause(db: Database, webhook: str, until: int) -> None:
    """Note that a subscriber is to get nothing before a time."""
    sql = (
        f"UPDATE {SECRETS} SET paused_until = :until WHERE webhook = :id AND paused_until < :until"
    )
    with db.locked(f"secret of {webhook}"):
        db.write(sql, {"id": webhook, "until": until})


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
