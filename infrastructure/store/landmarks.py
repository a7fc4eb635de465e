"""Tells whether the log is still the one that was read.

A log can go back: after a fail-over to a replica that lagged, or a restore. Other events then take
the same positions and versions. But each event has its commit's random token. If one event is
still there with its token, so are all those before it.
"""

from typing import NamedTuple

from erstwhile.domain.errors import LogRewound
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.schema import EVENTS

MARK = "coalesce(token, recorded_at)"
"""SQL for what tells an event from any other in its place. Format 1 gave few events a token."""

RECORD_MARK = f"({MARK} + coalesce(erasure, 0))"
"""The same for a record's newest event. It also changes when any of the record is erased."""


class Landmark(NamedTuple):
    """One event, or with position 0 the start of the log."""

    position: int = 0
    mark: int = 0


def at(db: Database, position: int) -> Landmark:
    """The last event up to a position. It raises `LogRewound` if the log ends before that."""
    last = f"FROM {EVENTS} WHERE position <= :position ORDER BY position DESC LIMIT 1"
    [(newest, found, mark)] = db.read(
        f"SELECT coalesce((SELECT max(position) FROM {EVENTS}), 0), "
        f"(SELECT position {last}), (SELECT {MARK} {last})",
        {"position": position},
    )
    if newest < position:
        raise LogRewound(position, newest)
    return Landmark(found or 0, mark or 0)


def stands(db: Database, landmark: Landmark) -> bool:
    """Whether the log still has that very event."""
    sql = f"SELECT {MARK} FROM {EVENTS} WHERE position = :position"
    return not landmark.position or db.value(sql, landmark._asdict()) == landmark.mark
