"""Queries over many records of one type, now or at a past moment."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import orjson

from erstwhile.domain.scope import Scope
from erstwhile.domain.snapshots import Snapshot
from erstwhile.domain.times import NOW, Moment, from_micros
from erstwhile.infrastructure import log
from erstwhile.infrastructure.batch import Key, Row
from erstwhile.infrastructure.codec import Codec
from erstwhile.infrastructure.database import Database, packed
from erstwhile.infrastructure.schema import EVENTS, SNAPSHOTS, STATE

SAME_RECORD = "e.type = s.type AND e.tenant = s.tenant AND e.id = s.id"


class Match(NamedTuple):
    """A record that a query found, and its version at the query's moment."""

    key: Key
    version: int
    workspace: str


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
    return dict(sorted((+totals).items(), key=lambda item: (-item[1], item[0])))


def states_ever(db: Database, type: str) -> list[str]:
    """Every state that a record of this type has been in."""
    sql = f"SELECT DISTINCT target FROM {EVENTS} WHERE type = :type AND source <> target"
    return sorted(row[0] for row in db.read(sql, {"type": type}))


class Selection(NamedTuple):
    """Which records, and which page. `after` is an id, and perhaps its tenant."""

    scope: Scope
    moment: Moment
    states: Sequence[str] | None
    after: tuple[str, str | None] | None
    limit: int
    offset: int


def find(
    db: Database,
    type: str,
    chosen: Selection,
    *,
    params: Mapping[str, Any] | None = None,
    driver: str | None = None,
    where: str = "1 = 1",
    order: Sequence[str] = (),
    extra: Sequence[str] = (),
) -> list[tuple[Match, Row]]:
    """Records by `order` and then by id, each with the values of `extra`.

    The keywords are SQL about the record's row `s`. `driver` gives the (tenant, id) to try.
    """
    scope, moment, states, after, limit, offset = chosen
    params = {**(params or {}), **scoped(type, scope, moment), "limit": limit, "offset": offset}
    version, state, conditions = "s.version", "s.state", [visible(scope, "s."), where]
    if moment != NOW:
        then = f"FROM {EVENTS} e WHERE {SAME_RECORD} AND {log.within(moment, 'e.')}"
        version = f"(SELECT e.version {then} ORDER BY e.version DESC LIMIT 1)"
        state = f"(SELECT e.target {then} ORDER BY e.version DESC LIMIT 1)"
        if states is None:
            conditions.append(f"(SELECT 1 {then} AND e.version = 1) = 1")
    if states is not None:
        names = {f"state{i}": name for i, name in enumerate(states)}
        conditions.append(f"{state} IN ({', '.join(f':{name}' for name in names) or 'NULL'})")
        conditions += ["s.state <> ''"] * (moment == NOW and not driver)
        params |= names
    if after is not None:
        params["after"], params["after_tenant"] = after
        tied = scope.everything and after[1] is not None
        conditions.append("(s.id, s.tenant) > (:after, :after_tenant)" if tied else "s.id > :after")
    source = str(STATE)
    if driver:
        by_id = "x.type = :type AND x.tenant = w.tenant AND x.id = w.id"
        source = f"({db.nested(driver, 'x.*', f'{STATE} x', by_id)})"
    rows = db.read(
        f"SELECT {', '.join(['s.tenant, s.id', version, 's.workspace', *extra])} FROM {source} s "
        f"WHERE {' AND '.join(conditions)} ORDER BY {', '.join([*order, 's.id, s.tenant'])} "
        "LIMIT :limit OFFSET :offset",
        params,
    )
    return [(Match((type, row[0], row[1]), row[2], row[3]), row[4:]) for row in rows]


def snapshots(db: Database, key: Key) -> list[Snapshot]:
    """A record's snapshots, oldest first, with the observations that the log holds for them."""
    rows = db.read(
        f"SELECT version, reason, at, (SELECT extra FROM {EVENTS} e WHERE {SAME_RECORD} "
        f"AND e.version = s.version) FROM {SNAPSHOTS} s WHERE {log.OF_RECORD} ORDER BY version",
        log.params(key),
    )
    return [snapshot(*row) for row in rows]


def snapshot(version: int, reason: str, at: int, extra: str | None) -> Snapshot:
    """What a caller is told about a snapshot."""
    observations = orjson.loads(extra or "{}").get("observations", {})
    return Snapshot(version, reason, from_micros(at), observations)


def has_stale_state(db: Database, codec: Codec[Any]) -> bool:
    """Whether other code wrote any of a type's current state or snapshots."""
    where = "WHERE type = :type AND fingerprint <> :fingerprint LIMIT 1"
    params = {"type": codec.name, "fingerprint": codec.fingerprint}
    return any(db.read(f"SELECT 1 FROM {table} {where}", params) for table in (STATE, SNAPSHOTS))


def stuck(
    db: Database, type: str, scope: Scope, states: Sequence[str], since: int, limit: int
) -> list[tuple[Match, int]]:
    """Records that entered one of `states` at `since` or before, and when, longest there first."""
    sql = db.for_each(
        {"state": "text"},
        "s.tenant, s.id, s.version, s.workspace, s.since",
        f"{STATE} s",
        f"{visible(scope, 's.')} AND s.state = w.state AND s.state <> '' AND s.since <= :since",
    )
    params = {"wanted": packed([[state] for state in states]), "since": since, "limit": limit}
    rows = db.read(f"{sql} ORDER BY 5, 2, 1 LIMIT :limit", scoped(type, scope) | params)
    return [(Match((type, tenant, id), *rest), since) for tenant, id, *rest, since in rows]
