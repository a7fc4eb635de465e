"""What has been happening in the log, each query of bounded cost or from an index alone."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from erstwhile.domain.model.identity import Scope
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.rows import EventRow, named
from erstwhile.infrastructure.store.schema import EVENTS, IS_TOMBSTONE
from erstwhile.projections.queries.question import scoped, visible_events

_LONGEST = 1000  # Of a longer record, only so many events go into the medians.
_MOST_COUNTED_APART = 100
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
    events: Sequence[str],
    actor: str | None,
) -> tuple[list[EventRow], int]:
    """Events of some types before a position, newest first, and the position to go on from.

    There is no index on these filters, so it looks at a bounded stretch and may come back short.
    """
    params: dict[str, Any] = {"actor": actor}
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
    params |= {f"event{number}": name for number, name in enumerate(events)}
    if events:
        named_so = (
            f"event = {name} OR substr(event, 1, length({name}) + 1) = {name} || '@' "
            f"OR (type = 'case' AND target = {name})"
            for name in (f":event{number}" for number in range(len(events)))
        )
        where.append(f"({' OR '.join(named_so)})")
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


_MOVE = "source <> target"


def _until(at: int | None) -> str:
    return "" if at is None else " AND at <= :until"


def moves(
    db: Database, type: str, scope: Scope, until: int | None = None, after: int | None = None
) -> dict[tuple[str, str], Moves]:
    """The moves that records have made in a span of time, by (source, target)."""
    span = _until(until) + ("" if after is None else " AND at > :after")
    scope = _narrowed(db, type, scope)
    events = f"{EVENTS} WHERE {visible_events(scope)} AND {_MOVE}{span}"
    params = scoped(type, scope) | {"until": until, "after": after}
    if scope.everything or (made := _kinds_of_move(db, type)) is None:
        figures = "source, target, count(*), min(at), max(at)"
        rows = db.read(f"SELECT {figures} FROM {events} GROUP BY source, target", params)
    else:
        # Within a tenant each move is a stretch of the index, which is quick to count.
        apart = ", ".join(
            f"(SELECT {figure} FROM {events} AND source = from_state AND target = to_state)"
            for figure in ("count(*)", "min(at)", "max(at)")
        )
        listed = db.sql.listed({"from_state": "text", "to_state": "text"}, ":wanted")
        sql = f"SELECT from_state, to_state, {apart} FROM ({listed}) w"
        rows = db.read(sql, params | {"wanted": packed(made)})
    # The index has those of erased records too, and another index has only those.
    sql = f"SELECT source, target, count(*) FROM {_erased(scope)}{span} GROUP BY 1, 2"
    erased = Counter({(source, target): n for source, target, n in db.read(sql, params)})
    return {
        (source, target): Moves(times - erased[source, target], first, last)
        for source, target, times, first, last in rows
        if times > erased[source, target]
    }


def _erased(scope: Scope) -> str:
    return f"{EVENTS} WHERE {visible_events(scope)} AND {IS_TOMBSTONE} AND {_MOVE}"


def _kinds_of_move(db: Database, type: str) -> list[tuple[str, str]] | None:
    """Each (source, target) of any tenant, found by leaps through the index. None if too many."""
    found: list[tuple[str, str]] = []
    first = f"SELECT source, target FROM {EVENTS} WHERE type = :type AND {_MOVE} AND {{}} "
    first += "ORDER BY source, target LIMIT 1"
    last = {"type": type, "source": "", "target": ""}
    while len(found) <= _MOST_COUNTED_APART:
        rows = db.read(first.format("source = :source AND target > :target"), last)
        rows = rows or db.read(first.format("source > :source"), last)
        if not rows:
            return found
        [(last["source"], last["target"])] = rows
        found.append((last["source"], last["target"]))
    return None


def _narrowed(db: Database, type: str, scope: Scope) -> Scope:
    """Where all of a type's events are one tenant's, naming it lets the index do more."""
    if not scope.everything:
        return scope
    ends = (f"(SELECT {end}(tenant) FROM {EVENTS} WHERE type = :type)" for end in ("min", "max"))
    [(first, last)] = db.read(f"SELECT {', '.join(ends)}", {"type": type})
    return Scope(first or "") if first == last else scope


def moved(
    db: Database, type: str, scope: Scope, move: tuple[str, str], until: int | None, rows: range
) -> list[EventRow]:
    """Some of the events that made one move. Each tenant's latest come first."""
    (source, target), scope = move, _narrowed(db, type, scope)
    params = {"source": source, "target": target, "until": until}
    params |= {"limit": len(rows), "offset": rows.start}
    order = "ORDER BY tenant DESC, at DESC, workspace DESC, position DESC"
    sql = (
        f"SELECT {EVENTS.names} FROM {EVENTS} WHERE position IN (SELECT position FROM {EVENTS} "
        f"WHERE {visible_events(scope)} AND {_MOVE} AND source = :source AND target = :target"
        f" AND NOT {IS_TOMBSTONE}{_until(until)} {order} LIMIT :limit OFFSET :offset) {order}"
    )
    return list(named(EventRow, db.read(sql, scoped(type, scope) | params)))


def stays(
    db: Database, type: str, scope: Scope, until: int | None, one_in: int
) -> dict[tuple[str, str], list[int]]:
    """For each move, how long records had been in its source. It reads one record in so many."""
    # Positions are scrambled, so that no rhythm in the log decides which records are read.
    is_drawn = f"position % 1000003 * 618033 % 1000003 % {one_in:d} = 0"
    scope = _narrowed(db, type, scope)
    drawn = f"{visible_events(scope)} AND {_MOVE} AND source = ''{_until(until)} AND {is_drawn}"
    params = scoped(type, scope) | {"until": until}
    records = db.read(f"SELECT tenant, id FROM {EVENTS} WHERE {drawn}", params)
    sql = db.sql.for_each(
        {"tenant": "text", "id": "text"},
        "e.tenant, e.id, e.version, e.source, e.target, e.at",
        f"{EVENTS} e",
        # Spelt so that no planner takes the index of moves, which cannot find a record.
        f"e.type = :type AND e.tenant = w.tenant AND e.id = w.id AND e.version <= {_LONGEST} "
        f"AND e.source || '' <> e.target AND NOT e.{IS_TOMBSTONE}",
    )
    found: dict[tuple[str, str], list[int]] = defaultdict(list)
    entered = 0
    for *_, source, target, at in sorted(db.read(sql, params | {"wanted": packed(records)})):
        if source and (until is None or at <= until):
            found[source, target].append(at - entered)
        entered = at
    return found


def series(
    db: Database, type: str, scope: Scope, made: Iterable[tuple[str, str]], ends: Sequence[int]
) -> Sequence[Counter[str]]:
    """The counts by state at each of some evenly spaced times, from the moves that were `made`."""
    changes: list[Counter[str]] = [Counter() for _ in ends]
    for source, target, step, times in _moves_by_step(db, type, scope, list(made), ends):
        changes[max(0, min(step, len(ends) - 1))].update({source: -times, target: times})
    for earlier, later in pairwise(changes):
        later.update(earlier)
    return [+counts for counts in changes]


def _moves_by_step(
    db: Database, type: str, scope: Scope, made: list[tuple[str, str]], ends: Sequence[int]
) -> Sequence[tuple[Any, ...]]:
    length = ends[1] - ends[0]
    scope = _narrowed(db, type, scope)
    params = scoped(type, scope) | {"start": ends[0] - length + 1, "length": length}
    by_step = "SELECT source, target, (at - :start) / :length, {}count(*) FROM {} GROUP BY 1, 2, 3"
    erased = db.read(by_step.format("-", _erased(scope)), params)
    if scope.everything or len(made) > _MOST_COUNTED_APART:
        events = f"{EVENTS} WHERE {visible_events(scope)} AND {_MOVE}"
        return [*db.read(by_step.format("", events), params), *erased]
    # A move that only erased records made is not among those that were `made`.
    erased = [row for row in erased if row[:2] in made]
    # Within a tenant each count is a stretch of the index, so nothing has to be sorted.
    wanted = [(*move, step) for move in made for step in range(len(ends))]
    listed = db.sql.listed({"from_state": "text", "to_state": "text", "step": "int"}, ":wanted")
    counted = db.read(
        f"SELECT from_state, to_state, step, (SELECT count(*) FROM {EVENTS} "
        f"WHERE {visible_events(scope)} AND {_MOVE} AND source = from_state AND target = to_state "
        "AND at >= :start + step * :length AND at < :start + (step + 1) * :length) "
        f"FROM ({listed}) w",
        params | {"wanted": packed(wanted)},
    )
    return [*counted, *erased]


def has_records(db: Database, type: str, scope: Scope) -> bool:
    """Whether a scope sees any record of a type."""
    # With the order, no planner reads the whole log in the hope of an early match.
    sql = f"SELECT 1 FROM {EVENTS} WHERE {visible_events(scope)} ORDER BY tenant, id LIMIT 1"
    return bool(db.read(sql, scoped(type, scope)))


def has_tenants(db: Database, type: str) -> bool:
    """Whether any record of a type belongs to a tenant."""
    sql = f"SELECT 1 FROM {EVENTS} WHERE type = :type AND tenant > '' ORDER BY tenant, id LIMIT 1"
    return bool(db.read(sql, {"type": type}))
