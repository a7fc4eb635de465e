"""Changes to a table or a view that others may be reading."""

from collections.abc import Iterator
from contextlib import contextmanager

from erstwhile.infrastructure.store.database import Database


@contextmanager
def without_queueing(db: Database) -> Iterator[None]:
    """Give up soon, since readers and writers queue behind whoever waits to alter a table."""
    usual = db.value("SHOW lock_timeout")
    db.write("SET LOCAL lock_timeout = 200")
    yield
    db.write("SELECT set_config('lock_timeout', :usual, true)", {"usual": usual})
