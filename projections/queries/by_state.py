"""The questions that need nothing but records' states and times."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from erstwhile.domain.model.checks import label
from erstwhile.domain.model.identity import EVERYTHING, Scope
from erstwhile.domain.model.times import Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import Key
from erstwhile.infrastructure.store.schema import EVENTS, IS_TOMBSTONE
from erstwhile.infrastructure.store.state_tables import present_name
from erstwhile.projections.queries.question import Selection, scoped, visible_events, visible_states


def past_counts(
    db: Database, type: str, scope: Scope, moment: Moment, aliases: Mapping[str, str]
) -> dict[str, int]:
    """The number of records that were in each state, from the log alone."""
    totals: Counter[str] = Counter()
    seen = (
        f"FROM {EVENTS} WHERE {visible_events(scope)} AND source <> target AND {log.within(moment)}"
    )
    # Those of erased records are taken off again, so that the first part needs only its index.
    for left, entered, moves in db.read(
        f"SELECT source, target, count(*) {seen} GROUP BY source, target UNION ALL "
        f"SELECT source || '', target || '', -count(*) {seen} AND {IS_TOMBSTONE} GROUP BY 1, 2",
        scoped(type, scope, moment),
    ):
        totals[aliases.get(left, left)] -= moves
        totals[aliases.get(entered, entered)] += moves
    return +totals


def states_ever(db: Database, type: str) -> list[str]:
    """Every state that a record of this type has been in."""
    sql = f"SELECT DISTINCT target FROM {EVENTS} WHERE type = :type AND source <> target"
    return sorted(state for (state,) in db.read(sql, {"type": type}))


def in_unknown_states(
    db: Database, codec: Codec[Any], generation: int, limit: int
) -> list[tuple[Key, str]]:
    """The records that are in a state which the lifecycle lacks, each with that problem."""
    if codec.lifecycle.open_ended:
        return []
    names = {f"state{i}": name for i, name in enumerate(codec.lifecycle.states)}
    table = present_name(generation)
    # The states alone come from an index, and mostly there is nothing more to look for.
    unknown = f"s.state NOT IN ({', '.join(f':{name}' for name in names)}) AND {db.sql.indexable}"
    unknown += f" AND {visible_states(codec, EVERYTHING)}"
    if not db.read(f"SELECT 1 FROM {table} s WHERE {unknown} LIMIT 1", names):
        return []
    rows = db.read(
        f"SELECT tenant, id, state FROM {table} s WHERE {unknown} AND checksum IS NOT NULL "
        "ORDER BY tenant, id LIMIT :limit",
        {"limit": limit, **names},
    )
    return [
        (
            Key(codec.name, tenant, id),
            f"{label(codec.cls, id)} is in the state {state!r}, so it cannot be read",
        )
        for tenant, id, state in rows
    ]


def _stuck(
    db: Database, codec: Codec[Any], generation: int, chosen: Selection, since: int
) -> tuple[str, dict[str, Any]]:
    sql = db.sql.for_each(
        {"state": "text"},
        "s.tenant, s.id, s.version, s.workspace, s.since",
        f"{present_name(generation)} s",
        f"s.state = w.state AND {db.sql.indexable} AND s.since <= :since "
        f"AND {visible_states(codec, chosen.scope)}",
    )
    params = {"wanted": packed(list(zip(chosen.states or ()))), "since": since}
    return sql, params | scoped(codec.name, chosen.scope)


def active_between(
    db: Database, codec: Codec[Any], generation: int, scope: Scope, span: range, rows: range
) -> list[Key]:
    """Some of the records that began before a span's end, and last changed after its start."""
    sql = (
        f"SELECT s.tenant, s.id FROM {present_name(generation)} s WHERE s.at > :start AND "
        f"s.created_at <= :end AND {visible_states(codec, scope)} "
        "ORDER BY s.tenant, s.id LIMIT :limit OFFSET :offset"
    )
    params = {"start": span.start, "end": span.stop, "limit": len(rows), "offset": rows.start}
    return [Key(codec.name, *row) for row in db.read(sql, params | scoped(codec.name, scope))]


def count_stuck(
    db: Database, codec: Codec[Any], generation: int, chosen: Selection, since: int
) -> int:
    """How many `stuck` would give with no limit."""
    sql, params = _stuck(db, codec, generation, chosen, since)
    return int(db.value(f"SELECT count(*) FROM ({sql}) found", params))


def stuck(
    db: Database, codec: Codec[Any], generation: int, chosen: Selection, since: int, limit: int
) -> dict[Version, int]:
    """Records that entered a chosen state at `since` or before, and when, longest there first."""
    sql, params = _stuck(db, codec, generation, chosen, since)
    rows = db.read(f"{sql} ORDER BY since, id, tenant LIMIT :limit", params | {"limit": limit})
    return {
        Version(Key(codec.name, tenant, id), version, workspace): entered
        for tenant, id, version, workspace, entered in rows
    }
