"""Format 3 has mended functions on PostgreSQL."""

from erstwhile.infrastructure.store.database import Database

_WAITING = "erstwhile_waiting"


def migrate(db: Database) -> None:
    """It reads no event."""
    if db.has_table(_WAITING) and "sent_at" not in db.columns(_WAITING):
        # Nothing depends on its rows, and some may hold what has been erased.
        db.drop(_WAITING)
        db.write(f"DROP FUNCTION erstwhile_append(boolean, text, bigint, bigint{', jsonb' * 9})")
        db.write("DROP FUNCTION erstwhile_append_staged(jsonb, bigint, bigint)")
    db.install()
