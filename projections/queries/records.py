"""Queries over many records of one type, now or at a past moment."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.log import Version
from erstwhile.infrastructure.store.rows import Key
from erstwhile.infrastructure.store.schema import EVENTS, SNAPSHOTS, STATE

_SAME_RECORD = "e.type = s.type AND e.tenant = s.tenant AND e.id = s.id"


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


def visible(scope: Scope, table: str = "") -> str:
    """SQL for the rows of `:type` that `scope` sees. Its parameters come from `scoped`."""
    tenant = "" if scope.everything else f" AND {table}tenant = :tenant"
    workspace = f" AND {table}workspace IN ('', :workspace)" if scope.workspace else ""
    return f"{table}type = :type{tenant}{workspace}"


def scoped(type: str, scope: Scope, moment: Moment = NOW) -> dict[str, Any]:
    """Parameters for `visible` and `log.within`."""
    return {"type": type, "tenant": scope.tenant, "workspace": scope.workspace, **moment.bounds()}


def counts(
    db: Database, type: str, scope: Scope, moment: Moment, aliases: Mapping[str, str]
) -> dict[str, int]:
    """The number of records in each state, largest first."""
    totals: Counter[str] = Counter()
    if moment == NOW:
        sql = f"SELECT state, count(*) FROM {STATE} WHERE {visible(scope)} AND state <> ''"
        totals.update(dict(db.read(f"{sql} GROUP BY state", scoped(type, scope))))
    else:
        for source, target, moves in db.read(
            f"SELECT source, target, count(*) FROM {EVENTS} WHERE {visible(scope)} "
            f"AND source <> target AND {log.within(moment)} GROUP BY source, target",
            scoped(type, scope, moment),
        ):
            totals[source] -= moves
            totals[target] += moves
    for old, new in aliases.items():
        totals[new] += totals.pop(old, 0)
    return {state: totals[state] for state in sorted(+totals, key=lambda s: (-totals[s], s))}


def states_ever(db: Database, type: str) -> list[str]:
    """Every state that a record of this type has been in."""
    sql = f"SELECT DISTINCT target FROM {EVENTS} WHERE type = :type AND source <> target"
    return sorted(state for (state,) in db.read(sql, {"type": type}))


def find(
    db: Database, type: str, chosen: Selection, narrowing: Narrowing | None = None
) -> dict[Version, dict[object, Any]]:
    """Records by the narrowing's order and then by id, each with its extra values."""
    narrowing = narrowing or Narrowing({})
    params = {**narrowing.params, **scoped(type, chosen.scope, chosen.moment)}
    params |= {"limit": chosen.limit, "offset": chosen.offset}
    conditions = [visible(chosen.scope, "s."), narrowing.where]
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
    source = str(STATE)
    if narrowing.driver:
        by_id = "x.type = :type AND x.tenant = w.tenant AND x.id = w.id"
        source = f"({db.nested(narrowing.driver, 'x.*', f'{STATE} x', by_id)})"
    select = ", ".join(["s.tenant, s.id", version, "s.workspace", *narrowing.extra.values()])
    order = ", ".join([*narrowing.order, f"s.id {direction}, s.tenant"])
    rows = db.read(
        f"SELECT {select} FROM {source} s WHERE {' AND '.join(conditions)} ORDER BY {order} "
        "LIMIT :limit OFFSET :offset",
        params,
    )
    return {
        Version(Key(type, tenant, id), number, workspace): dict(
            zip(narrowing.extra, extra, strict=True)
        )
        for tenant, id, number, workspace, *extra in rows
    }


def has_stale_state(db: Database, codec: Codec[Any]) -> bool:
    """Whether other code wrote any of a type's current state or snapshots."""
    where = "WHERE type = :type AND fingerprint <> :fingerprint LIMIT 1"
    params = {"type": codec.name, "fingerprint": codec.fingerprint}
    return any(db.read(f"SELECT 1 FROM {table} {where}", params) for table in (STATE, SNAPSHOTS))


def stuck(
    db: Database, type: str, scope: Scope, states: Sequence[str], since: int, limit: int
) -> dict[Version, int]:
    """Records that entered one of `states` at `since` or before, and when, longest there first."""
    sql = db.for_each(
        {"state": "text"},
        "s.tenant, s.id, s.version, s.workspace, s.since",
        f"{STATE} s",
        f"{visible(scope, 's.')} AND s.state = w.state AND s.state <> '' AND s.since <= :since",
    )
    params = {"wanted": packed([[state] for state in states]), "since": since, "limit": limit}
    rows = db.read(f"{sql} ORDER BY since, id, tenant LIMIT :limit", scoped(type, scope) | params)
    return {
        Version(Key(type, tenant, id), version, workspace): entered
        for tenant, id, version, workspace, entered in rows
    }
