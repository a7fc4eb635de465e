"""Format 3 has mended functions on PostgreSQL."""

from erstwhile.infrastructure.store.admin import Admin

_WAITING = "erstwhile_waiting"


def migrate(admin: Admin) -> None:
    """It reads no event."""
    if admin.has_table(_WAITING) and "sent_at" not in admin.columns(_WAITING):
        # Nothing depends on its rows, and some may hold what has been erased.
        admin.drop(_WAITING)
        arguments = "boolean, text, bigint, bigint" + ", jsonb" * 9
        admin.db.write(f"DROP FUNCTION erstwhile_append({arguments})")
        admin.db.write("DROP FUNCTION erstwhile_append_staged(jsonb, bigint, bigint)")
    admin.install()
