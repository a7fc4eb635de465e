"""Empties a store, as a test runner does to its database between tests."""

from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.schema import GENERATIONS, META

# The notes that speak of the log's content. The others describe tables, which stay.
_NOTES_ON_CONTENT = ("cursor ", "webhooks", "failure of ", "sealed", "last erasure", "erasing ")


def empty(store: Store) -> None:
    """Delete the log and all that comes of it. Tables stay, with whatever is attached to them."""
    kept = (META.name, GENERATIONS.name)
    with store.locked():
        store.erase_rows([name for name in store.tables_named("erstwhile_") if name not in kept])
        store.write(f"UPDATE {GENERATIONS} SET checkpoint = 0 WHERE checkpoint IS NOT NULL")
        store.write(f"UPDATE {GENERATIONS} SET plan = NULL, error = NULL, goal = 0")
        for prefix in _NOTES_ON_CONTENT:
            store.write(f"DELETE FROM {META} WHERE name LIKE '{prefix}%'")
