"""Starts a query from the few holders of some look-up keys, where its filter allows that.

The choice is made here, by counting, since neither planner can tell one field's keys from
another's.
"""

from erstwhile.domain.model.filters import Condition, Filter, Group
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.schema import LOOKUPS, columns_of
from erstwhile.projections.queries.names import Names
from erstwhile.projections.queries.records import Selection
from erstwhile.projections.queries.terms import Range
from erstwhile.projections.state.lookups import held

_FEW, _SELECTIVE = 500, 30_000
_MOST_OPTIONS = 8
_RANGE = columns_of(Range)


def driver(
    db: Database, names: Names, chosen: Selection, where: Filter, *, has_other_index: bool
) -> str | None:
    """SQL for few (tenant, id), among which are all the matches, if that can be had."""
    options = [_holders(db, names, chosen, each) for each in _covers(names, where)[:_MOST_OPTIONS]]
    for most in () if not options else (_FEW,) if has_other_index else (_FEW, _SELECTIVE):
        counts = (f"(SELECT count(*) FROM ({sql} LIMIT {most}) few)" for sql in options)
        [found] = db.read(f"SELECT {', '.join(counts)}", names.params)
        if min(found) < most:
            return f"SELECT DISTINCT tenant, id FROM ({options[found.index(min(found))]}) hits"
    return None


def _holders(db: Database, names: Names, chosen: Selection, ranges: list[Range]) -> str:
    tenant = "" if chosen.scope.everything else " AND l.tenant = :tenant"
    return db.sql.for_each(
        _RANGE,
        "l.tenant, substr(l.id, CAST(w.skip AS int) + 1) AS id",
        f"{LOOKUPS} l",
        f"l.generation = w.generation AND l.name = w.name AND {held(chosen.moment, 'l.')} "
        f"AND l.key >= w.low AND l.key < w.high{tenant}",
        names.params.add(packed(ranges)),
    )


def _covers(names: Names, where: Filter) -> list[list[Range]]:
    """Sets of ranges, each of which holds a key of every match."""
    if isinstance(where, Condition):
        ranges = names[where.name].ranges(where)
        return [] if ranges is None else [ranges]
    assert isinstance(where, Group)
    if where.kind == "not":
        return []
    inner = [_covers(names, part) for part in where.parts]
    if where.kind == "and":
        return [cover for covers in inner for cover in covers]
    return [[each for first, *_ in inner for each in first]] if all(inner) else []
