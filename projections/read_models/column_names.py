"""What a row's fields are called in its table, and which of them an index can hold."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import count

from erstwhile.infrastructure.store.database import Database

_SHORTENED = 50


def column_names(db: Database, fields: Iterable[str], taken: Iterable[str]) -> dict[str, str]:
    """A field's own name, unless the database keeps it for itself or confuses it with another."""
    used = {*db.sql.reserved_columns, *map(db.sql.identity_of, taken)}
    names: dict[str, str] = {}
    for field in fields:
        names[field] = "" if db.sql.identity_of(field) in used else field
        used.add(db.sql.identity_of(field))
    for field in [field for field, name in names.items() if not name]:
        start = field.encode()[:_SHORTENED].decode(errors="ignore")
        candidates = (f"{start}_{number if number > 1 else ''}" for number in count(1))
        names[field] = next(name for name in candidates if db.sql.identity_of(name) not in used)
        used.add(db.sql.identity_of(names[field]))
    return names


def indexable(db: Database, columns: Sequence[str], sizes: Mapping[str, float]) -> list[str]:
    """The first of an index's columns, as far as their longest values would fit in one entry.

    A shorter index gives the same answers, and one that a row does not fit refuses that row.
    """
    fitting, total = [], 0.0
    for column in columns:
        total += sizes[column]
        if total > db.sql.largest_index_entry:
            break
        fitting.append(column)
    return fitting
