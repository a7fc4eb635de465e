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
    store = unopened_store(url, create=create, lock_timeout=lock_timeout, pool_size=pool_size)
    try:
        store.open(create=create)
    except BaseException:
        store.close()
        raise
    return store


def unopened_store(
    url: str | os.PathLike[str], *, create: bool, lock_timeout: float, pool_size: int
) -> Store:
    """A store that has yet to touch its database."""
    url = os.fspath(url) if isinstance(url, os.PathLike) else url
    if not isinstance(url, str) or not url or "\0" in url:
        raise InvalidInput("a store is a file path, ':memory:' or a postgresql:// URL")
    if not (isinstance(lock_timeout, int | float) and lock_timeout > 0):
        raise InvalidInput(f"lock_timeout is a positive number of seconds, not {lock_timeout!r}")
    if not (isinstance(pool_size, int) and pool_size > 0):
        raise InvalidInput(f"pool_size is a positive whole number, not {pool_size!r}")
    if is_postgres(url):
        from erstwhile.infrastructure.store.postgres.store import PostgresStore

        return PostgresStore(url, lock_timeout=lock_timeout, pool_size=pool_size)
    is_remote = "://" in url and not url.startswith("file:")
    if is_remote or url.startswith(("postgres:", "postgresql:")) or hide_passwords(url) != url:
        raise InvalidInput(
            f"cannot open {hide_passwords(url)}: give a file path for SQLite, or postgresql://..."
        )
    return SQLiteStore(url, create=create, lock_timeout=lock_timeout, pool_size=pool_size)
