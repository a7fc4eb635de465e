"""Groups times by their day in a zone. The zone's rules are Python's, so both stores agree."""

from datetime import UTC, date, datetime, tzinfo
from functools import lru_cache
from typing import NamedTuple

from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.filters import Period
from erstwhile.domain.model.times import MICROSECOND, from_micros, to_micros
from erstwhile.infrastructure.codec.scalars import day_number, numbered_day
from erstwhile.projections.queries.terms import Ranked, Reading, Term

_SECOND = 1_000_000
_DAY = 86_400 * _SECOND
# The database finds the day of a time in these years. Any other comes back as it is.
_FIRST = to_micros(datetime(1971, 1, 1, tzinfo=UTC))
_LAST = to_micros(datetime(2100, 1, 1, tzinfo=UTC))
_STEP = 3 * _DAY  # No zone has changed its offset, and changed it back, any sooner.


class _Change(NamedTuple):
    at: int
    offset: int


def grouping(term: Term, period: Period, *, careful: bool) -> Reading:
    """As `Term.grouping`, with each time or date as the first day of its period."""

    def ranked(day: date) -> Ranked:
        start = period.start(day)
        return Ranked((day_number(start),), start)

    def of_value(value: object) -> Ranked:
        if isinstance(value, datetime):
            return ranked(_day(value, period.zone))
        if not isinstance(value, date):
            raise _no_time(term)
        return ranked(value)

    def of_micros(day: int | None, micros: int | None) -> list[Ranked | None]:
        if day is not None:
            return [ranked(numbered_day(day))]
        return [None if micros is None else of_value(from_micros(micros))]

    if time := term.micros:
        usual = f"{time} >= {_FIRST} AND {time} < {_LAST}"
        day = f"({time} + {_offset(period.zone).replace('{}', time)}) / {_DAY}"
        sql = [f"CASE WHEN {usual} THEN {day} END", f"CASE WHEN NOT ({usual}) THEN {time} END"]
        return Reading(sql, of_micros)
    if term.kind in ("text", "int", "decimal", "real", "bool"):
        raise _no_time(term)
    values = term.grouping(careful=careful)

    def read(*row: object) -> list[Ranked | None]:
        return list({each and of_value(each.value) for each in values.read(*row)})

    return Reading(values.sql, read)


def _no_time(term: Term) -> InvalidInput:
    return InvalidInput(f"{term.name!r} ({term.kind}) is no time or date, so it has no periods")


def _day(time: datetime, zone: tzinfo) -> date:
    try:
        return (time if time.tzinfo is None else time.astimezone(zone)).date()
    except OverflowError:
        return time.date()  # It is the first or the last day that there is.


@lru_cache(maxsize=64)
def _offset(zone: tzinfo) -> str:
    """SQL for a zone's offset at the time `{}`."""

    def at(micros: int) -> int:
        offset = from_micros(micros).astimezone(zone).utcoffset()
        return offset // MICROSECOND if offset else 0

    changes = [_Change(_FIRST, at(_FIRST))]
    for high in range(_FIRST + _STEP, _LAST + _STEP, _STEP):
        offset = changes[-1].offset
        low = high - _STEP
        if at(high) != offset:
            while high - low > _SECOND:
                middle = low + (high - low) // _SECOND // 2 * _SECOND
                low, high = (middle, high) if at(middle) == offset else (low, middle)
            changes.append(_Change(high, at(high)))
    return _search(changes)


def _search(changes: list[_Change]) -> str:
    """A search in four ways at each level, which keeps the SQL quick and not too deeply nested."""
    if len(changes) == 1:
        [(_, offset)] = changes
        return f"({offset})"
    size = -(-len(changes) // 4)
    first, *later = [changes[start : start + size] for start in range(0, len(changes), size)]
    arms = (f"WHEN {{}} >= {run[0].at} THEN {_search(run)}" for run in reversed(later))
    return f"CASE {' '.join(arms)} ELSE {_search(first)} END"
