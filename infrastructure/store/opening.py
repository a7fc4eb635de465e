"""Opens the store that a URL names."""

import os

from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.sqlite.store import SQLiteStore
from erstwhile.infrastructure.store.urls import hide_passwords, is_postgres


def open_store(
    url: str | os.PathLike[str],
    *,
    create: bool = True,
    lock_timeout: float = 10.0,
    pool_size: int = 10,
) -> Store:
    """A store, ready for use."""
    url = os.fspath(url) if isinstance(url, os.PathLike) else url
    if not isinstance(url, str) or not url or "\0" in url:
        raise InvalidInput("a store is a file path, ':memory:' or a postgresql:// URL")
    if not lock_timeout > 0 or pool_size < 1:
        raise InvalidInput("lock_timeout and pool_size must be positive")
    store: Store
    if is_postgres(url):
        from erstwhile.infrastructure.store.postgres.store import PostgresStore

        store = PostgresStore(url, lock_timeout=lock_timeout, pool_size=pool_size)
    elif "://" in url or url.startswith(("postgres:", "postgresql:")) or hide_passwords(url) != url:
        raise InvalidInput(
            f"cannot open {hide_passwords(url)}: give a file path for SQLite, or postgresql://..."
        )
    else:
        store = SQLiteStore(url, create=create, lock_timeout=lock_timeout, pool_size=pool_size)
    try:
        store.open(create=create)
    except BaseException:
        store.close()
        raise
    return store
