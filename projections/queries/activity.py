"""What has been happening in the log, each query of bounded cost or from an index alone."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from erstwhile.domain.model.scope import Scope
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.rows import EventRow, named
from erstwhile.infrastructure.store.schema import EVENTS
from erstwhile.projections.queries.records import scoped, visible_events

_WINDOWS = (500, 5000, 50_000, 200_000)


class Moves(NamedTuple):
    """How often records went from one state to another, and when first and last."""

    times: int
    first_at: int
    last_at: int


def latest(
    db: Database,
    scopes: Mapping[str, Scope],
    before: int,
    limit: int,
    event: str | None,
    actor: str | None,
) -> tuple[list[EventRow], int]:
    """Events of some types before a position, newest first, and the position to go on from.

    There is no index on these filters, so it looks at a bounded stretch and may come back short.
    """
    params: dict[str, Any] = {"event": event, "actor": actor}
    kinds = []
    for number, scope in enumerate(set(scopes.values())):
        among, types = log.of_types(
            [type for type in scopes if scopes[type] == scope], f"t{number}_"
        )
        params |= types | {f"tenant{number}": scope.tenant, f"workspace{number}": scope.workspace}
        if not scope.everything:
            among += f" AND tenant = :tenant{number}"
        if scope.workspace:
            among += f" AND workspace IN ('', :workspace{number})"
        kinds.append(among)
    where = [f"({' OR '.join(kinds) or '1 = 0'})"]
    if actor:
        where.append("actor = :actor")
    if event:
        where.append(
            "(event = :event OR substr(event, 1, length(:event) + 1) = :event || '@' "
            "OR (type = 'case' AND target = :event))"
        )
    sql = (
        f"SELECT {EVENTS.names} FROM {EVENTS} WHERE position < :before AND position >= :start "
        f"AND {' AND '.join(where)} ORDER BY position DESC LIMIT :limit"
    )
    rows: list[EventRow] = []
    for size in _WINDOWS:
        start = max(1, before - size)
        window = {"before": before, "start": start, "limit": limit - len(rows)}
        rows += named(EventRow, db.read(sql, params | window))
        before = rows[-1].position if len(rows) == limit else start
        if len(rows) == limit or before == 1:
            break
    return rows, before


def moves(db: Database, type: str, scope: Scope) -> dict[tuple[str, str], Moves]:
    """The moves that records have made, by (source, target)."""
    rows = db.read(
        f"SELECT source, target, count(*), min(at), max(at) FROM {EVENTS} "
        f"WHERE {visible_events(scope)} AND source <> target GROUP BY source, target",
        scoped(type, scope),
    )
    return {(source, target): Moves(*made) for source, target, *made in rows}


def series(
    db: Database, type: str, scope: Scope, start: int, step: int, points: int
) -> Sequence[Counter[str]]:
    """The counts by state at the end of each step of time."""
    changes: list[Counter[str]] = [Counter() for _ in range(points)]
    for source, target, bucket, moved in db.read(
        f"SELECT source, target, (at - :start) / :step, count(*) FROM {EVENTS} WHERE "
        f"{visible_events(scope)} "
        "AND source <> target GROUP BY 1, 2, 3",
        scoped(type, scope) | {"start": start, "step": step},
    ):
        changes[max(0, min(bucket, points - 1))].update({source: -moved, target: moved})
    for earlier, later in pairwise(changes):
        later.update(earlier)
    return [+counts for counts in changes]


def has_records(db: Database, type: str, scope: Scope) -> bool:
    """Whether a scope sees any record of a type."""
    return bool(
        db.read(
            f"SELECT 1 FROM {EVENTS} WHERE {visible_events(scope)} LIMIT 1", scoped(type, scope)
        )
    )
