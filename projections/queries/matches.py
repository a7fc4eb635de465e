"""The rows that a question has found, and the records that they stand for."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from erstwhile.domain.errors import UnreadableEvent
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.times import Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import budget
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import Key, Row, is_intact
from erstwhile.projections.state import loading


class Match(NamedTuple):
    """One version of a record. It has no `data` if it must be replayed."""

    id: str
    tenant: str
    workspace: str
    version: int
    checksum: int | None
    data: str

    def located(self, type: str) -> Version:
        """As the log knows it."""
        return Version(Key(type, self.tenant, self.id), self.version, self.workspace)


COLUMNS = [f"s.{name}" for name in Match._fields]
_LARGEST_STREAMED = 16_384


def streamed_columns(db: Database) -> list[str]:
    """As `COLUMNS`, without the states that are too large to be read many at a time."""
    return [*COLUMNS[:-1], budget.unless_large(db.sql, "s.data", _LARGEST_STREAMED, "")]


def in_portions(db: Database, codec: Codec[A], rows: Sequence[Row]) -> Iterator[list[Row]]:
    """Rows that start with a match's columns, as many at a time as can be loaded together."""

    def record(row: Row) -> Key | None:
        match = Match(*row[: len(COLUMNS)])
        return None if match.data else Key(codec.name, match.tenant, match.id)

    sizes: dict[Any, int] = loading.sizes(db, codec, filter(None, map(record, rows)))
    return (
        budget.portions(rows, lambda row: sizes.get(record(row), 0))
        if sizes
        else iter([list(rows)])
    )


def _stored(codec: Codec[A], match: Match) -> A | None:
    if match.data and is_intact(match.data, match.checksum):
        with suppress(ValueError):
            record = codec.load(match.data)
            if record.version == match.version and record.id == match.id:
                return record
    return None


def _missing(codec: Codec[A], found: Sequence[Match], known: Sequence[A | None]) -> list[Version]:
    pairs = zip(found, known, strict=True)
    return [match.located(codec.name) for match, record in pairs if record is None]


def records(
    db: Database,
    codec: Codec[A],
    found: Sequence[Match],
    moment: Moment,
    in_hand: dict[tuple[str, str], A] | None = None,
) -> list[A]:
    """The records, in order. It raises `UnreadableEvent` if this code cannot read one."""
    known = [_stored(codec, each) or (in_hand or {}).get((each.id, each.tenant)) for each in found]
    if missing := _missing(codec, found, known):
        replayed = loading.matched(db, codec, missing, moment)
        known = [
            replayed.get(match.located(codec.name).record) if record is None else record
            for match, record in zip(found, known, strict=True)
        ]
    loaded = [record for record in known if record is not None]
    for record in loaded:
        codec.require_known_state(record)
    return loaded


def to_judge(db: Database, codec: Codec[A], found: Sequence[Match]) -> list[tuple[A | None, bool]]:
    """Each record, and whether it is readable.

    One that is not is judged as it last could be read, so that it stops no other query.
    """
    known = [_stored(codec, each) for each in found]
    replayed = iter(_replayed(db, codec, _missing(codec, found, known)))
    return [next(replayed) if record is None else (record, True) for record in known]


def _replayed(
    db: Database, codec: Codec[A], versions: list[Version]
) -> list[tuple[A | None, bool]]:
    try:
        loaded = loading.past(db, codec, versions, any_state=True) if versions else []
    except UnreadableEvent:
        if len(versions) == 1:
            return [(loading.last_readable(db, codec, each.record), False) for each in versions]
        middle = len(versions) // 2
        return _replayed(db, codec, versions[:middle]) + _replayed(db, codec, versions[middle:])
    return [(record, True) for record in loaded]
