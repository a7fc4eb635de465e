"""Queries over many records of one type, now or at a past moment."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import Key
from erstwhile.infrastructure.store.schema import EVENTS, STATE

_SAME_RECORD = "e.type = :type AND e.tenant = s.tenant AND e.id = s.id"


class After(NamedTuple):
    """The last record of the previous page. With no `tenant`, it is that id of every tenant."""

    id: str
    tenant: str | None


class Selection(NamedTuple):
    """Which records, and which page."""

    scope: Scope
    moment: Moment = NOW
    states: Sequence[str] | None = None
    after: After | None = None
    limit: int = 2**61
    offset: int = 0
    id: str | None = None
    descending: bool = False  # by id


class Narrowing(NamedTuple):
    """More SQL for `find`, about the record's row `s`."""

    params: Mapping[str, Any]
    driver: str | None = None  # a query for the only (tenant, id) that are worth trying
    where: str = "1 = 1"
    order: Sequence[str] = ()
    extra: Mapping[object, str] = {}  # more values to return for each record


class Source(NamedTuple):
    """A type, and the generation that holds its state for this code."""

    type: str
    generation: int


def _in_scope(scope: Scope, table: str) -> str:
    tenant = "" if scope.everything else f" AND {table}tenant = :tenant"
    workspace = f" AND {table}workspace IN ('', :workspace)" if scope.workspace else ""
    return tenant + workspace


def visible_events(scope: Scope) -> str:
    """SQL for the events of `:type` that `scope` sees. Its parameters come from `scoped`."""
    return f"type = :type{_in_scope(scope, '')}"


def visible_states(scope: Scope) -> str:
    """The same for the state rows `s` of `:generation`."""
    return f"s.generation = :generation{_in_scope(scope, 's.')}"


def scoped(source: Source, scope: Scope, moment: Moment = NOW) -> dict[str, Any]:
    """Parameters for those, and for `log.within`."""
    where = {"tenant": scope.tenant, "workspace": scope.workspace}
    return {**source._asdict(), **where, **moment.bounds()}


def counts(
    db: Database, source: Source, scope: Scope, moment: Moment, aliases: Mapping[str, str]
) -> dict[str, int]:
    """The number of records in each state, largest first. The past is read from the log alone."""
    totals: Counter[str] = Counter()
    if moment == NOW:
        sql = f"SELECT state, count(*) FROM {STATE} s WHERE {visible_states(scope)} AND state <> ''"
        totals.update(dict(db.read(f"{sql} GROUP BY state", scoped(source, scope))))
    else:
        for left, entered, moves in db.read(
            f"SELECT source, target, count(*) FROM {EVENTS} WHERE {visible_events(scope)} "
            f"AND source <> target AND {log.within(moment)} GROUP BY source, target",
            scoped(source, scope, moment),
        ):
            totals[left] -= moves
            totals[entered] += moves
    for old, new in aliases.items():
        totals[new] += totals.pop(old, 0)
    return {state: totals[state] for state in sorted(+totals, key=lambda s: (-totals[s], s))}


def states_ever(db: Database, type: str) -> list[str]:
    """Every state that a record of this type has been in."""
    sql = f"SELECT DISTINCT target FROM {EVENTS} WHERE type = :type AND source <> target"
    return sorted(state for (state,) in db.read(sql, {"type": type}))


def find(
    db: Database, source: Source, chosen: Selection, narrowing: Narrowing | None = None
) -> dict[Version, dict[object, Any]]:
    """Records by the narrowing's order and then by id, each with its extra values."""
    narrowing = narrowing or Narrowing({})
    params = {**narrowing.params, **scoped(source, chosen.scope, chosen.moment)}
    params |= {"limit": chosen.limit, "offset": chosen.offset}
    conditions = [visible_states(chosen.scope), narrowing.where]
    version, state = "s.version", "s.state"
    if chosen.moment != NOW:
        then = f"FROM {EVENTS} e WHERE {_SAME_RECORD} AND {log.within(chosen.moment, 'e.')}"
        version = f"(SELECT e.version {then} ORDER BY e.version DESC LIMIT 1)"
        state = f"(SELECT e.target {then} ORDER BY e.version DESC LIMIT 1)"
        if chosen.states is None:
            conditions.append(f"(SELECT 1 {then} AND e.version = 1) = 1")
    if chosen.states is not None:
        names = {f"state{i}": name for i, name in enumerate(chosen.states)}
        params |= names
        conditions.append(f"{state} IN ({', '.join(f':{name}' for name in names) or 'NULL'})")
        if chosen.moment == NOW and not narrowing.driver:
            conditions.append("s.state <> ''")  # This lets the planner use the index of states.
    if chosen.id is not None:
        params["id"] = chosen.id
        conditions.append("s.id = :id")
    beyond, direction = ("<", "DESC") if chosen.descending else (">", "ASC")
    if chosen.after is not None:
        params["after"], params["after_tenant"] = chosen.after
        if chosen.scope.everything and chosen.after.tenant is not None:
            conditions.append(f"(s.id, s.tenant) {beyond} (:after, :after_tenant)")
        else:
            conditions.append(f"s.id {beyond} :after")
    table = str(STATE)
    if narrowing.driver:
        by_id = "x.generation = :generation AND x.tenant = w.tenant AND x.id = w.id"
        table = f"({db.nested(narrowing.driver, 'x.*', f'{STATE} x', by_id)})"
    select = ", ".join(["s.tenant, s.id", version, "s.workspace", *narrowing.extra.values()])
    order = ", ".join([*narrowing.order, f"s.id {direction}, s.tenant"])
    rows = db.read(
        f"SELECT {select} FROM {table} s WHERE {' AND '.join(conditions)} ORDER BY {order} "
        "LIMIT :limit OFFSET :offset",
        params,
    )
    return {
        Version(Key(source.type, tenant, id), number, workspace): dict(
            zip(narrowing.extra, extra, strict=True)
        )
        for tenant, id, number, workspace, *extra in rows
    }


def outside(
    db: Database, source: Source, states: Sequence[str], limit: int
) -> list[tuple[Key, str]]:
    """The readable records that are in none of `states`, each with its state."""
    names = {f"state{i}": name for i, name in enumerate(states)}
    rows = db.read(
        f"SELECT tenant, id, state FROM {STATE} WHERE generation = :generation "
        f"AND state NOT IN ({', '.join(f':{name}' for name in names)}) AND checksum IS NOT NULL "
        "ORDER BY tenant, id LIMIT :limit",
        {"generation": source.generation, "limit": limit, **names},
    )
    return [(Key(source.type, tenant, id), state) for tenant, id, state in rows]


def stuck(
    db: Database, source: Source, scope: Scope, states: Sequence[str], since: int, limit: int
) -> dict[Version, int]:
    """Records that entered one of `states` at `since` or before, and when, longest there first."""
    sql = db.for_each(
        {"state": "text"},
        "s.tenant, s.id, s.version, s.workspace, s.since",
        f"{STATE} s",
        f"{visible_states(scope)} AND s.state = w.state AND s.state <> '' AND s.since <= :since",
    )
    params = {"wanted": packed([[state] for state in states]), "since": since, "limit": limit}
    rows = db.read(f"{sql} ORDER BY since, id, tenant LIMIT :limit", scoped(source, scope) | params)
    return {
        Version(Key(source.type, tenant, id), version, workspace): entered
        for tenant, id, version, workspace, entered in rows
    }
